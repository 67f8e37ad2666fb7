package xmldoc

import (
	"crypto/rand"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// mask gets references to forbidden characters past encoding/xml, so that a key that was listed with one can be
// deleted. Each becomes the mask, which no document can foresee, and four hex digits.
type mask string

func newMask() mask { return mask(rand.Text()) }

// references also matches the sections in which none counts, to step over them.
var references = regexp.MustCompile(`(?s)<!\[CDATA\[.*?(\]\]>|$)|<!--.*?(-->|$)|&#(x[[:xdigit:]]{1,8}|\d{1,8});`)

func (m mask) hide(data []byte) []byte {
	return references.ReplaceAllFunc(data, func(match []byte) []byte {
		if match[0] != '&' {
			return match
		}
		digits, base := string(match[len("&#"):len(match)-1]), 10
		if digits[0] == 'x' {
			digits, base = digits[1:], 16
		}
		code, err := strconv.ParseUint(digits, base, 16)
		if err != nil || !forbidden(rune(code)) {
			return match
		}
		return fmt.Appendf(nil, "%s%04x", m, code)
	})
}

func (m mask) reveal(text string) string {
	pieces := strings.Split(text, string(m))
	for i, piece := range pieces[1:] {
		code, _ := strconv.ParseUint(piece[:4], 16, 16) // hide wrote it.
		pieces[i+1] = string(rune(code)) + piece[4:]
	}
	return strings.Join(pieces, "")
}
