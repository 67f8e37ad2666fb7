package upload

import (
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
)

func TestOnlyParityShardsGoTogetherAndOnAQuickLink(t *testing.T) {
	quick := sender{slot: 9, took: time.Millisecond}
	require.EqualValues(t, maxTogether, quick.together(1, 100, nil))
	require.EqualValues(t, 2, quick.together(1, 3, nil), "the rest are not committed")
	require.EqualValues(t, 3, quick.together(1, 100, transfer.Held{1 << 4}), "the provider has the next")
	for name, s := range map[string]sender{
		"data":    {slot: 7, took: time.Millisecond},
		"untried": {slot: 9},
		"slow":    {slot: 9, took: quickSend},
		"failing": {slot: 9, took: time.Millisecond, err: io.EOF},
	} {
		require.EqualValues(t, 1, s.together(1, 100, nil), name)
	}
}
