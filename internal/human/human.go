// Package human reads values as people type them and prints them as people read them.
package human

import (
	"encoding/hex"
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"
)

// maxInput bounds a size or a duration, so that a pasted file is refused at once.
const maxInput = 64

var (
	quantity = regexp.MustCompile(`^(\d+(?:\.\d+)?|\.\d+)\s*(\pL*)\s*`)

	sizeUnits = map[string]int64{
		"": 1, "b": 1, "byte": 1, "bytes": 1,
		"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12, "pb": 1e15, "eb": 1e18,
		"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40, "pib": 1 << 50, "eib": 1 << 60,
		"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40, "pi": 1 << 50, "ei": 1 << 60,
		"k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40, "p": 1 << 50,
	}
	durationUnits = map[string]time.Duration{
		"ms": time.Millisecond,
		"s":  time.Second, "sec": time.Second, "second": time.Second, "seconds": time.Second,
		"m": time.Minute, "min": time.Minute, "minute": time.Minute, "minutes": time.Minute,
		"h": time.Hour, "hour": time.Hour, "hours": time.Hour,
		"d": day, "day": day, "days": day,
		"w": 7 * day, "week": 7 * day, "weeks": 7 * day,
		"mo": 30 * day, "month": 30 * day, "months": 30 * day,
		"y": 365 * day, "year": 365 * day, "years": 365 * day,
	}
)

const day = 24 * time.Hour

// ParseSize reads a byte count such as "8MiB", "1.5 GB" or "4096". A bare K, M, G, T or P is binary.
func ParseSize(s string) (uint64, error) {
	amount, unit, rest, ok := cutQuantity(normalise(s))
	scale, known := sizeUnits[unit]
	if !ok || !known || rest != "" {
		return 0, fmt.Errorf("%.64q is not a size: write it like 4096, 8MiB or 1.5GB", s)
	}
	size := scaled(amount, scale)
	if !size.IsUint64() {
		return 0, fmt.Errorf("size %q is too large: it must be under 16 EiB", s)
	}
	return size.Uint64(), nil
}

// ParseDuration reads a span such as "500ms", "30d", "2 weeks" or "1h30m". A month is 30 days and
// a year 365.
func ParseDuration(s string) (time.Duration, error) {
	rest := normalise(s)
	if rest == "0" {
		return 0, nil
	}
	total := new(big.Int)
	for first := true; first || rest != ""; first = false {
		amount, unit, tail, ok := cutQuantity(rest)
		scale, known := durationUnits[unit]
		if !ok || !known {
			return 0, fmt.Errorf("%.64q is not a duration: write it like 90s, 12h, 30d or 1y", s)
		}
		total.Add(total, scaled(amount, int64(scale)))
		rest = tail
	}
	if !total.IsInt64() {
		return 0, fmt.Errorf("duration %q is too long: it must be under 292 years", s)
	}
	return time.Duration(total.Int64()), nil
}

func normalise(s string) string {
	return strings.ToLower(strings.Join(strings.Fields(s), " "))
}

func cutQuantity(s string) (amount *big.Rat, unit, rest string, ok bool) {
	if len(s) > maxInput {
		return nil, "", "", false
	}
	match := quantity.FindStringSubmatch(s)
	if match == nil {
		return nil, "", "", false
	}
	amount, ok = new(big.Rat).SetString(match[1])
	return amount, match[2], s[len(match[0]):], ok
}

func scaled(amount *big.Rat, scale int64) *big.Int {
	n := new(big.Int).Mul(amount.Num(), big.NewInt(scale))
	return n.Quo(n, amount.Denom())
}

// ParseHex reads hexadecimal in either case, with or without 0x and surrounding space.
func ParseHex(s string) ([]byte, error) {
	b, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(s)), "0x"))
	if err != nil {
		return nil, fmt.Errorf("%.64q is not hexadecimal: %w", s, err)
	}
	return b, nil
}

// FormatSize prints a byte count in binary units, such as "8.0 MiB".
func FormatSize(size uint64) string { return humanize.IBytes(size) }

// FormatDuration prints a span to its two largest units, such as "29d23h" or "1m30s".
func FormatDuration(d time.Duration) string {
	pair := func(big, small time.Duration, bigName, smallName string) string {
		rounded := d.Round(small)
		if rounded%big == 0 {
			return fmt.Sprintf("%d%s", rounded/big, bigName)
		}
		return fmt.Sprintf("%d%s%d%s", rounded/big, bigName, rounded%big/small, smallName)
	}
	switch {
	case d >= day:
		return pair(day, time.Hour, "d", "h")
	case d >= time.Hour:
		return pair(time.Hour, time.Minute, "h", "m")
	case d >= time.Minute:
		return pair(time.Minute, time.Second, "m", "s")
	default:
		return d.Round(100 * time.Millisecond).String()
	}
}

// CleanText makes someone else's text safe for one line of a terminal or a log: control and
// direction characters, and invalid UTF-8, become U+FFFD; line breaks and tabs become spaces.
func CleanText(s string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case unicode.IsSpace(r):
			return ' '
		case unicode.IsControl(r), unicode.Is(unicode.Bidi_Control, r):
			return unicode.ReplacementChar
		default:
			return r
		}
	}, s)
}

// ParseBool reads true, yes, on or 1, and their opposites.
func ParseBool(text string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	default:
		return false, fmt.Errorf("%.64q is not true or false", text)
	}
}

// SplitList reads items with commas between, and any spaces around them.
func SplitList(text string) (items []string) {
	for item := range strings.SplitSeq(text, ",") {
		item = strings.TrimSpace(item)
		if item != "" {
			items = append(items, item)
		}
	}
	return items
}
