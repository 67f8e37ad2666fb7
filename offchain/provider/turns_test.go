package provider

import (
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// lineUp has the errands join a line that is taken, and returns the order in which they are called.
func lineUp(t *testing.T, l *line, errands ...errand) (order func() []int) {
	require.NoError(t, l.join(t.Context(), errand{}))
	called := make(chan int)
	for i, e := range errands {
		e.deadline = time.Now().Add(time.Hour + time.Duration(i))
		go func() {
			if l.join(t.Context(), e) == nil {
				called <- i
			}
		}()
		synctest.Wait()
	}
	return func() (indexes []int) {
		for range errands {
			l.leave()
			indexes = append(indexes, <-called)
		}
		return indexes
	}
}

func TestRepairsComeBeforePendingDeals(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := new(line)
		pending := errand{good: 1, pending: true, deadline: time.Now().Add(time.Hour)}
		order := lineUp(t, l,
			errand{good: 1, pending: true, failing: true}, errand{good: 1, failing: true}, pending,
			errand{good: 1.375, doubtful: true}, errand{good: 1.375})
		require.True(t, l.outranks(pending, 1), "one that has begun gives way")
		require.Equal(t, []int{4, 3, 2, 1, 0}, order())
	})
}

func TestOwnersTakeTurnsInTheLine(t *testing.T) {
	for _, pending := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			l := new(line)
			of := func(owner string) errand {
				return errand{owner: owner, good: 1.25, pending: pending, deadline: time.Now().Add(time.Hour)}
			}
			order := lineUp(t, l, of("a"), of("a"), of("a"), of("b"), of("b"), of("c"))
			require.False(t, l.outranks(of("a"), shardsPerTurn-1))
			require.True(t, l.outranks(of("a"), shardsPerTurn))
			require.Equal(t, []int{0, 3, 5, 1, 4, 2}, order())
		})
	}
}

func TestErrandKnowsItsDeal(t *testing.T) {
	p := new(provider)
	p.params.Store(new(types.DefaultParams()))
	p.tasks = newTasks(p)
	task := &task{provider: p, missing: map[uint32]*shardSet{0: fullSet(1)}}
	for status, pending := range map[types.DealStatus]bool{types.DealPending: true, types.DealDegraded: false} {
		e := task.errand(&view{Deal: types.Deal{Owner: "a", Status: status, Slots: make([]types.Slot, 12)}}, 0)
		require.Equal(t, pending, e.pending)
		require.Equal(t, "a", e.owner)
	}
}

// The clock is simulated. The first hundred demands take a minute to fail.
func TestDemandsThatFailGoToTheBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const failing = 100
		var (
			mu       sync.Mutex
			tries    = map[types.DealID]int{}
			answered time.Time
		)
		round := func(failed failedDemands, count int) failedDemands {
			var demands []types.Demand
			for i := range count {
				demands = append(demands, types.Demand{DealId: types.DealID(i), Deadline: int64(i)})
			}
			return answerInOrder(demands, failed, maxDemandPause, func(d *types.Demand) error {
				if d.DealId == failing {
					answered = time.Now()
					return nil
				}
				time.Sleep(time.Minute)
				mu.Lock()
				defer mu.Unlock()
				tries[d.DealId]++
				return errors.New("the shard is lost")
			})
		}
		failed := round(nil, failing)
		began := time.Now()
		failed = round(failed, failing+1)
		require.Equal(t, began, answered)
		require.LessOrEqual(t, time.Since(began), 2*time.Minute)
		require.Len(t, failed, failing)

		for range failing / answersAtOnce {
			failed = round(failed, failing)
		}
		for deal := range types.DealID(failing) {
			require.Greater(t, tries[deal], 1, "each is tried again")
		}
		require.Empty(t, round(failed, 0))
	})
}
