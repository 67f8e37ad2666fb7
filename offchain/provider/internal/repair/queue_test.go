package repair

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// queueUp has the jobs join a queue that is taken, and returns the order in which they are called.
func queueUp(t *testing.T, q *queue, jobs ...job) (order func() []int) {
	require.NoError(t, q.join(t.Context(), job{}))
	called := make(chan int)
	for i, j := range jobs {
		j.deadline = time.Now().Add(time.Hour + time.Duration(i))
		go func() {
			if q.join(t.Context(), j) == nil {
				called <- i
			}
		}()
		synctest.Wait()
	}
	return func() (indexes []int) {
		for range jobs {
			q.leave()
			indexes = append(indexes, <-called)
		}
		return indexes
	}
}

func TestRepairsComeBeforePendingDeals(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := new(queue)
		pending := job{good: 1, pending: true, deadline: time.Now().Add(time.Hour)}
		order := queueUp(t, q,
			job{good: 1, pending: true, failing: true}, job{good: 1, failing: true}, pending,
			job{good: 1.375, doubtful: true}, job{good: 1.375})
		require.True(t, q.outranks(pending, 1), "one that has begun gives way")
		require.Equal(t, []int{4, 3, 2, 1, 0}, order())
	})
}

func TestOwnersTakeTurnsInTheQueue(t *testing.T) {
	for _, pending := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			q := new(queue)
			of := func(owner string) job {
				return job{owner: owner, good: 1.25, pending: pending, deadline: time.Now().Add(time.Hour)}
			}
			order := queueUp(t, q, of("a"), of("a"), of("a"), of("b"), of("b"), of("c"))
			require.False(t, q.outranks(of("a"), shardsPerTurn-1))
			require.True(t, q.outranks(of("a"), shardsPerTurn))
			require.Equal(t, []int{0, 3, 5, 1, 4, 2}, order())
		})
	}
}

func TestJobKnowsItsDeal(t *testing.T) {
	task := &task{Repairer: New(Config{Chain: new(world)}), missing: map[uint32]*shardSet{0: fullSet(1)}}
	for status, pending := range map[types.DealStatus]bool{types.DealPending: true, types.DealDegraded: false} {
		j := task.job(&chainview.Deal{Deal: types.Deal{Owner: "a", Status: status, Slots: make([]types.Slot, 12)}}, 0)
		require.Equal(t, pending, j.pending)
		require.Equal(t, "a", j.owner)
	}
}

func TestQueueCallsTheSlotThatCanBeSavedFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, soon := new(queue), time.Now().Add(time.Hour)
		q.observe(time.Minute)
		want := []job{
			{shards: 1, good: 1, deadline: soon.Add(time.Hour)},
			{shards: 1, good: 1.25, deadline: soon},
			{shards: 1, good: 1.25, deadline: soon.Add(time.Hour)},
			{shards: 1000, good: 1, deadline: soon.Add(time.Hour)},
			{shards: 1000, good: 1, deadline: soon},
			{shards: 1, good: 0.5, deadline: soon, doubtful: true},
			{shards: 1, good: 0.5, deadline: soon, failing: true},
		}
		require.NoError(t, q.join(t.Context(), want[5]))
		called := make(chan job)
		for _, j := range slices.Backward(want) {
			go func() {
				if q.join(t.Context(), j) == nil {
					called <- j
				}
			}()
		}
		synctest.Wait()
		require.True(t, q.outranks(want[5], 1))
		require.False(t, q.outranks(want[2], shardsPerTurn), "a slot that is in time is finished first")

		gone, cancel := context.WithCancel(t.Context())
		cancel()
		require.Error(t, q.join(gone, want[0]))
		for _, j := range want {
			q.leave()
			require.Equal(t, j, <-called)
		}
	})
}

func TestShardSetRotates(t *testing.T) {
	set := fullSet(130)
	for index := range uint64(200) {
		if index != 0 && index != 63 && index != 129 {
			set.remove(index)
		}
	}
	require.EqualValues(t, 3, set.size)
	require.Equal(t, []uint64{0, 63, 129, 0}, []uint64{set.rotate(), set.rotate(), set.rotate(), set.rotate()})
}
