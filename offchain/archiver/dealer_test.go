package archiver

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTurnsDoubleAndShareTheWork(t *testing.T) {
	const validators, pieces = 8, 256
	for _, index := range []uint64{0, 5, math.MaxUint64} {
		firstToSend := make([]int, validators)
		for piece := range pieces {
			byTurn := make([]int, 4)
			for rank := range validators {
				turn := turnOf(rank, validators, index, piece)
				if byTurn[turn]++; turn == 0 {
					firstToSend[rank]++
				}
			}
			require.Equal(t, []int{1, 1, 2, 4}, byTurn)
		}
		require.Equal(t, slices.Repeat([]int{pieces / validators}, validators), firstToSend)
	}
}
