package archiver

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
)

// The clock is simulated. Those that stall come first, and are as many as are served at once.
func TestProvidersThatStallHoldUpOnlyOneSegment(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const refuser, honest = providersAtOnce, providersAtOnce + 1
		d := newDealer(&archiver{log: slog.New(slog.DiscardHandler)})
		sources := make([]transfer.Source, honest+1)
		for i := range sources {
			sources[i].Provider = fmt.Sprint(i)
		}
		tries := make([]int, len(sources))
		deal := func() time.Duration {
			began := time.Now()
			d.forEach(t.Context(), sources, func(ctx context.Context, i int) error {
				tries[i]++
				switch i {
				case honest:
					return nil
				case refuser:
					return errors.New("connection refused")
				}
				<-ctx.Done()
				return ctx.Err()
			})
			return time.Since(began)
		}
		require.Equal(t, sendLimit, deal())
		require.Zero(t, deal())
		time.Sleep(firstRest * sendLimit)
		require.Equal(t, sendLimit, deal())
		time.Sleep(firstRest * sendLimit)
		require.Zero(t, deal(), "the second rest is longer")
		require.Equal(t, []int{2, 4, 4}, tries[refuser-1:])
	})
}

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
