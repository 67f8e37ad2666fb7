package repair

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func requireIdle(t *testing.T, r *Repairer) {
	t.Helper()
	r.locked(func() { assert.Empty(t, r.byDeal, "every task has retired") })
}

func TestSlotIsAttestedWhenItsLastShardComes(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r, slot := w.start(4), w.toFill(1, 3)
		for index := range uint64(3) {
			w.after(delay - time.Second)
			require.Empty(t, w.attested)
			w.upload(r, slot.Shard(index))
		}
		require.Equal(t, []types.DealID{1}, w.attested)
		require.Zero(t, w.rebuilds, "an owner that keeps sending is left to it")
		requireIdle(t, r)
	})
}

func TestOnlyWhatIsLackingIsFetchedOnceTheOwnerPauses(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r, slot := w.start(2), w.toFill(1, 6)
		w.set(slot.Shard(3), nil)
		r.Assigned(1, 1)
		w.after(delay - time.Millisecond)
		missing, _ := r.backlog()
		require.EqualValues(t, 5, missing)
		require.Zero(t, w.rebuilds)
		w.after(time.Millisecond + 3*fetchTime)
		require.Equal(t, []types.DealID{1}, w.attested)
		require.Equal(t, []int{5, 2}, []int{w.rebuilds, w.busiest})
		require.NotContains(t, w.fetched, slot.Shard(3))
	})
}

func TestUploadInterruptsAFill(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r, slot := w.start(1), w.toFill(1, 3)
		r.Assigned(1, 1)
		w.after(delay + fetchTime/2)
		require.Equal(t, 1, w.fetching)
		w.upload(r, slot.Shard(2))
		require.Zero(t, w.fetching)
		w.after(delay - time.Millisecond)
		require.Equal(t, 1, w.rebuilds)
	})
}

func TestFillStopsWhenTheSlotGoesToAnother(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r := w.start(1)
		w.toFill(1, 10, takenOver)
		r.Assigned(1, 1)
		w.after(fetchTime + fetchTime/2)
		w.toFill(1, 10, func(d *types.Deal) { d.Slots[ownSlot].Provider = "another" })
		w.after(time.Minute)
		require.Len(t, w.fetched, 2, "a successor starts at once")
		require.Zero(t, w.sends)
		requireIdle(t, r)
	})
}

func TestBacklogIsFinishedSlotBySlotTheWeakestFirst(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r := w.start(2)
		for id, suspects := range []int{0, 1, 3, 2} {
			w.toFill(types.DealID(id), 6, takenOver, func(d *types.Deal) {
				for i := range suspects {
					d.Slots[i].Suspect = true
				}
			})
			r.Assigned(types.DealID(id), 1)
			synctest.Wait()
		}
		w.after(4 * 6 * fetchTime / 2)
		require.Equal(t, []types.DealID{0, 2, 3, 1}, w.attested)
		require.Equal(t, 4*6, w.rebuilds, "nothing is fetched twice")
	})
}

func TestDealsThatKeepFailingHoldUpNoOther(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r := w.start(2)
		for id := range types.DealID(6) {
			w.locked(func() { w.unavailable[id] = true })
			w.toFill(id, 2, takenOver)
			r.Assigned(id, 1)
		}
		w.after(time.Hour)
		w.toFill(9, 3, takenOver)
		r.Assigned(9, 1)
		w.after(3 * fetchTime)
		require.Equal(t, []types.DealID{9}, w.attested)

		w.locked(func() { clear(w.unavailable) })
		w.after(time.Hour)
		require.Len(t, w.attested, 7)
	})
}

func TestStalledDealCostsNoDownloadUntilPeersAnswer(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r := w.start(2)
		w.unavailable[1] = true
		w.toFill(1, 2, takenOver, func(d *types.Deal) { d.StalledEpoch = 1 })
		r.Assigned(1, 1)
		w.after(time.Hour)
		require.Zero(t, w.rebuilds)
		w.locked(func() { clear(w.unavailable) })
		w.after(r.fillTime()/triesPerFill + fetchTime)
		require.Equal(t, []types.DealID{1}, w.attested)
	})
}

func TestAttestationBacksOffAndOutlivesARestart(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r, slot := w.start(4), w.toFill(1, 1)
		w.sendErr = errDown
		w.upload(r, slot.Shard(0))
		w.after((1 + 2 + 4) * firstBackOff)
		require.Equal(t, 4, w.sends)
		r.Stop()
		w.sendErr = nil
		r.Assigned(2, 1)
		w.after(time.Hour)
		require.Equal(t, 4, w.sends)

		w.start(4).Assigned(1, 1)
		synctest.Wait()
		require.Equal(t, []types.DealID{1}, w.attested)
		require.Zero(t, w.rebuilds)
	})
}

func TestShardThatGoesJustBeforeTheAttestationIsFetched(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r, slot := w.start(4), w.toFill(1, 1)
		w.onClaim = sync.OnceFunc(func() { clear(w.stored) })
		w.upload(r, slot.Shard(0))
		require.Zero(t, w.sends)
		w.after(delay + fetchTime)
		require.Equal(t, []types.DealID{1}, w.attested)
	})
}

func TestTaskWaitsForANodeThatIsBehind(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r := w.start(4)
		r.Assigned(1, 5)
		w.after(time.Minute)
		w.toFill(1, 1, takenOver)
		w.after(time.Minute)
		require.Zero(t, w.rebuilds)
		w.locked(func() { w.height = 5 })
		w.after(time.Hour)
		require.Equal(t, []types.DealID{1}, w.attested)
	})
}

func TestDamageGoesAheadOfTheQueue(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r, id := w.start(1), w.held(1, 2).Shard(1)
		w.toFill(2, 50, takenOver)
		r.Assigned(2, 1)
		w.after(fetchTime / 2)
		w.set(id, pack.ErrCorrupt)
		r.Damaged(id)
		r.Damaged(disks.NewSlot(1, 0).Shard(0))
		w.after(3 * fetchTime)
		require.True(t, w.intact(id))
		require.False(t, w.intact(disks.NewSlot(1, 0).Shard(0)), "that slot is another's")
	})
}

func TestChallengedShardWaitsForNoPlaceAndNoRoom(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r, id := w.start(1), w.held(1, 1).Shard(0)
		w.set(id, pack.ErrCorrupt)
		w.putErr = pack.ErrNoSpace
		require.NoError(t, r.places.Acquire(t.Context(), 1))
		began := time.Now()
		require.NoError(t, r.HealNow(t.Context(), id, new(shard.Buffer), pack.ErrCorrupt))
		require.Equal(t, fetchTime, time.Since(began))
		require.Len(t, r.scrubSoon, 1)

		w.after(time.Minute)
		require.False(t, w.intact(id))
		w.locked(func() { w.putErr = nil })
		r.places.Release(1)
		w.after(fetchTime)
		require.True(t, w.intact(id))
	})
}

func TestOneRebuildServesAllPiecesOfASegment(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r := w.start(4)
		slot := w.toFill(1, 1, func(d *types.Deal) { d.History, d.Slots[3] = true, d.Slots[ownSlot] })
		r.Assigned(1, 1)
		w.after(delay + fetchTime/2)
		require.NoError(t, r.HealNow(t.Context(), slot.Shard(0), new(shard.Buffer), pack.ErrNotFound))
		w.after(time.Minute)
		require.True(t, w.intact(slot.Shard(0)) && w.intact(disks.NewSlot(1, 3).Shard(0)))
		require.Equal(t, 1, w.busiest, "a challenge waits for the rebuild that is under way")
		require.Equal(t, mdu.Slots, w.deals[1].Attested())

		before := w.rebuilds
		w.toFill(2, 1, func(d *types.Deal) { d.History, d.Slots[3] = true, d.Slots[ownSlot] })
		r.Assigned(2, 1)
		w.after(time.Minute)
		require.Equal(t, mdu.Slots, w.deals[2].Attested())
		require.Equal(t, before+1, w.rebuilds)
	})
}

const shardPerSecond = uint64(len(shard.Buffer{}))

func TestScrubKeepsToItsRateAndResumes(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r, slot := w.start(1), w.held(1, 5)
		stop := w.run(NewScrubber(r, w.notes, shardPerSecond, time.Hour).Run)
		w.after(2500 * time.Millisecond)
		stop()
		require.Len(t, w.scrubbed, 3)

		defer w.run(NewScrubber(r, w.notes, shardPerSecond, time.Hour).Run)()
		w.after(time.Hour - 3*time.Second)
		require.Equal(t, []disks.Shard{slot.Shard(3), slot.Shard(4)}, w.scrubbed[3:])
		w.after(time.Minute)
		require.Len(t, w.scrubbed, 10)
		r.ScrubSoon()
		w.after(time.Minute)
		require.Len(t, w.scrubbed, 15)
	})
}

func TestScrubHealsOnlyWhatIsKnownToBeLost(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r, slot := w.start(1), w.held(1, 5)
		w.toFill(2, 5)
		w.set(slot.Shard(0), pack.ErrCorrupt)
		w.set(slot.Shard(1), disks.ErrAway)
		w.set(slot.Shard(2), pack.ErrMapDamaged)
		delete(w.stored, slot.Shard(3))
		defer w.run(NewScrubber(r, w.notes, shardPerSecond, time.Hour).Run)()
		w.after(time.Minute)
		require.ElementsMatch(t, []disks.Shard{slot.Shard(0), slot.Shard(3)}, w.fetched)
	})
}

func TestLostDiskIsRebuiltAFewDealsAtATime(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		const deals = 2 * maxHealing
		r := w.start(1)
		for id := range types.DealID(deals) {
			w.lost[disks.Extent{Slot: w.held(id, 1)}] = true
		}
		w.lost[disks.Extent{Slot: disks.NewSlot(deals, 0)}] = true
		clear(w.stored)
		defer w.run(r.RebuildLost)()
		w.after(lostInterval + fetchTime/2)
		_, damaged := r.backlog()
		require.EqualValues(t, maxHealing, damaged)
		w.after(5 * time.Minute)
		require.Len(t, w.fetched, deals)
		require.Empty(t, w.lost)
	})
}
