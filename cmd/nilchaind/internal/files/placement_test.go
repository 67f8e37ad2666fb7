package files

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSurvivalLine(t *testing.T) {
	for slots, want := range map[int]string{12: "any 4 providers.* is 37%", 16: "any 8 .* is 5%", 24: "any 16 .* is 1 in 5[0-9]00 ", 32: "any 24 .* is 1 in 3[0-9]00000 "} {
		require.Regexp(t, want, survival(slots))
	}
}
