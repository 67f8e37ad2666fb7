package locate

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const timeout = 20 * time.Second

var errDead = errors.New("connection refused")

// world is a chain and its providers, whose endpoints are their numbers.
type world struct {
	*Locator
	providers     int
	height, asked atomic.Int64
	answer        func(ctx context.Context, provider int) (transfer.Places, error)
}

// inWorld runs a test in a bubble, which fails if any goroutine outlives it.
func inWorld(t *testing.T, providers int, wait time.Duration, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{providers: providers}
		w.Locator = New(w, w, timeout, wait)
		w.hang(0)
		test(t, w)
	})
}

func (w *world) Height(context.Context) (int64, error) { return w.height.Load(), nil }

// Providers gives the first the most slots, and adds one that has none.
func (w *world) Providers(context.Context) (providers []types.Provider, _ error) {
	for i := range w.providers + 1 {
		providers = append(providers, types.Provider{Endpoint: strconv.Itoa(i), Slots: uint64(w.providers - i)})
	}
	return providers, nil
}

func (w *world) Locate(ctx context.Context, endpoint string, _ piece.Name, _ int64) (transfer.Places, error) {
	w.asked.Add(1)
	provider, _ := strconv.Atoi(endpoint)
	return w.answer(ctx, provider)
}

// hang has the first providers never answer, and the others name some places.
func (w *world) hang(count int, places ...transfer.Place) {
	w.answer = func(ctx context.Context, provider int) (transfer.Places, error) {
		if provider < count {
			<-ctx.Done()
			return transfer.Places{}, context.Cause(ctx)
		}
		return transfer.Places{Places: places}, nil
	}
}

// seeker finds its file in one deal.
type seeker struct {
	deal  uint64
	tried []uint64
}

func (s *seeker) Try(_ context.Context, place transfer.Place) bool {
	s.tried = append(s.tried, place.Deal)
	return place.Deal == s.deal
}

func (s *seeker) FoundNothing() bool { return len(s.tried) == 0 }

func nameOf(size int) piece.Name { return piece.CID{Size: uint64(size)}.Name() }

func (w *world) search(t *testing.T, file int, s *seeker) (Tally, time.Duration) {
	began := time.Now()
	tally, err := w.Search(t.Context(), nameOf(file), s)
	require.NoError(t, err)
	return tally, time.Since(began)
}

func TestPlacesAreTriedByVotesAndThenByAge(t *testing.T) {
	inWorld(t, 12, 0, func(t *testing.T, w *world) {
		w.answer = func(_ context.Context, provider int) (transfer.Places, error) {
			if provider == 0 {
				// Saying a thing twice is still one vote.
				return transfer.Places{Places: slices.Repeat([]transfer.Place{{Deal: 1}}, 50)}, nil
			}
			return transfer.Places{Places: []transfer.Place{{Deal: 9}, {Deal: 7}}}, nil
		}
		all, early := new(seeker), &seeker{deal: 9}
		w.search(t, 1, all)
		require.Equal(t, []uint64{7, 9, 1}, all.tried)
		w.search(t, 1, early)
		require.Equal(t, []uint64{7, 9}, early.tried)
	})
}

func TestAFileIsFoundThoughMostProvidersHang(t *testing.T) {
	inWorld(t, 12, 0, func(t *testing.T, w *world) {
		w.hang(11, transfer.Place{Deal: 5})
		s := &seeker{deal: 5}
		_, took := w.search(t, 1, s)
		require.Equal(t, []uint64{5}, s.tried)
		require.Equal(t, gatherTime, took)
	})
}

func TestThreeHungProvidersHoldUpNoSearch(t *testing.T) {
	inWorld(t, 12, 0, func(t *testing.T, w *world) {
		w.hang(maxStragglers)
		tally, took := w.search(t, 1, new(seeker))
		require.Equal(t, gatherTime, took)
		require.Equal(t, Tally{Asked: 12, Silent: maxStragglers, Silence: transfer.ErrSlow}, tally)
		require.False(t, tally.Inconclusive())
	})
}

func TestMoreHungProvidersAreWaitedForOnceAMinute(t *testing.T) {
	inWorld(t, 12, 0, func(t *testing.T, w *world) {
		w.hang(maxStragglers + 1)
		for file, want := range []time.Duration{timeout, gatherTime, timeout} {
			tally, took := w.search(t, file, new(seeker))
			require.Equal(t, want, took)
			require.True(t, tally.Inconclusive())
			time.Sleep(silenceTime / 2)
		}
	})
}

func TestAProviderThatIsCatchingUpIsAskedAgain(t *testing.T) {
	inWorld(t, 1, 0, func(t *testing.T, w *world) {
		w.answer = func(context.Context, int) (transfer.Places, error) {
			if w.asked.Load() < 4 {
				return transfer.Places{Incomplete: true}, nil
			}
			return transfer.Places{Places: []transfer.Place{{Deal: 5}}}, nil
		}
		s := &seeker{deal: 5}
		_, took := w.search(t, 1, s)
		require.Equal(t, []uint64{5}, s.tried)
		require.Equal(t, 3*askAgain, took)
	})
}

func TestOnlyTheLargestProvidersAreAsked(t *testing.T) {
	inWorld(t, maxAsked+5, 0, func(t *testing.T, w *world) {
		w.answer = func(_ context.Context, provider int) (transfer.Places, error) {
			if provider >= maxAsked {
				return transfer.Places{}, errDead
			}
			return transfer.Places{}, nil
		}
		tally, _ := w.search(t, 1, new(seeker))
		require.Equal(t, Tally{Asked: maxAsked, Unasked: 5}, tally)
		require.True(t, tally.Inconclusive())
	})
}

func TestAMissIsRememberedForAFewBlocks(t *testing.T) {
	inWorld(t, 12, 0, func(t *testing.T, w *world) {
		asks := func() bool {
			w.asked.Store(0)
			tally, _ := w.search(t, 1, new(seeker))
			require.Equal(t, 12, tally.Asked)
			return w.asked.Load() > 0
		}
		require.True(t, asks())
		w.height.Add(missBlocks - 1)
		require.False(t, asks())
		w.height.Add(1)
		require.True(t, asks())
		time.Sleep(missTime)
		require.True(t, asks(), "the chain has halted")
	})
}

func TestSearchesTakeTurnsAndEndWithTheirContext(t *testing.T) {
	inWorld(t, 12, time.Second, func(t *testing.T, w *world) {
		w.hang(12)
		ctx, cancel := context.WithCancel(t.Context())
		var hung sync.WaitGroup
		for file := range maxSearches {
			hung.Go(func() {
				_, err := w.Search(ctx, nameOf(file), new(seeker))
				assert.ErrorIs(t, err, context.Canceled)
			})
		}
		synctest.Wait()
		_, err := w.Search(ctx, nameOf(100), new(seeker))
		require.ErrorIs(t, err, ErrBusy)
		cancel()
		hung.Wait()

		w.hang(0, transfer.Place{Deal: 5})
		s := &seeker{deal: 5}
		w.search(t, 0, s)
		require.NotEmpty(t, s.tried, "a search that was cancelled is no miss")
	})
}
