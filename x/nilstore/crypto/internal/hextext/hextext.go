// Package hextext reads the text form of fixed-size protocol values.
package hextext

import (
	"bytes"
	"encoding/hex"
	"fmt"
)

// Decode fills dst from hex in either case, with or without 0x and surrounding
// spaces. Errors call the value what, and leave dst as it was.
func Decode(dst, text []byte, what string) error {
	text = bytes.TrimSpace(text)
	if len(text) >= 2 && text[0] == '0' && (text[1] == 'x' || text[1] == 'X') {
		text = text[2:]
	}
	if len(text) != 2*len(dst) {
		return fmt.Errorf("%s has %d hex digits, want %d", what, len(text), 2*len(dst))
	}
	value, err := hex.AppendDecode(nil, text)
	if err != nil {
		return fmt.Errorf("%s is not hex: %w", what, err)
	}
	copy(dst, value)
	return nil
}
