package human

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestParseSize(t *testing.T) {
	for in, want := range map[string]uint64{
		"0": 0, "4096": 4096, "010": 10, " 8MiB\r\n": 8 << 20, "8 mib": 8 << 20, "8\u00a0MiB": 8 << 20,
		"1.5GB": 1_500_000_000, "2G": 2 << 30, ".5KiB": 512, "18446744073709551615": 1<<64 - 1,
	} {
		got, err := ParseSize(in)
		require.NoError(t, err, in)
		require.Equal(t, want, got, in)
	}
	for _, in := range []string{"", "-1", "MiB", "1,5GB", "8 MiB 3", "16EiB", "1e3", "3 cats", strings.Repeat("9", 1000)} {
		_, err := ParseSize(in)
		require.Error(t, err, in)
	}
}

func TestParseDuration(t *testing.T) {
	for in, want := range map[string]time.Duration{
		"0": 0, "500ms": 500 * time.Millisecond, " 30D ": 30 * day, "2 weeks": 14 * day,
		"1h 30m": 90 * time.Minute, "1.5y": 365 * 36 * time.Hour,
	} {
		got, err := ParseDuration(in)
		require.NoError(t, err, in)
		require.Equal(t, want, got, in)
	}
	for _, in := range []string{"", "30", "-1h", "1h30", "300y", "soon"} {
		_, err := ParseDuration(in)
		require.Error(t, err, in)
	}
}

func TestParseHex(t *testing.T) {
	for _, in := range []string{"abcd", "0xABcd", " 0XABCD\n"} {
		got, err := ParseHex(in)
		require.NoError(t, err)
		require.Equal(t, []byte{0xab, 0xcd}, got)
	}
	_, err := ParseHex("abc")
	require.ErrorContains(t, err, "odd length")
}

func TestFormatDuration(t *testing.T) {
	for want, d := range map[string]time.Duration{
		"30d": 30*day - time.Minute, "1d2h": 26 * time.Hour, "1h30m": 90 * time.Minute, "1m5s": 65 * time.Second, "1.5s": 1500 * time.Millisecond,
	} {
		require.Equal(t, want, FormatDuration(d))
	}
}

func TestCleanText(t *testing.T) {
	require.Equal(t, "é a\ufffd[2J\ufffd\ufffd", CleanText("é\na\x1b[2J\u202e\xff"))
}
