package archiver

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestArchiversShareTheDealingAndDropTheirCopies(t *testing.T) {
	simulate(t, 4, func(t *testing.T, w *world) {
		all := []*validator{w.start(0, false), w.start(1, true), w.start(2, true), w.start(3, true)}
		w.runTo(firstStored + segmentBlocks + 3*blocksPerTurn)
		require.Len(t, w.segments, 2)
		require.EqualValues(t, segmentBlocks+1, w.segments[1].Segment.Header.FirstHeight)
		sent := make([]int, len(all))
		for _, u := range w.uploads {
			sent[u.validator]++
		}
		require.Equal(t, []int{2, 2, 2, 2}, sent, "each piece is sent once")
		require.Equal(t, []uint64{0, 1}, all[0].copies(), "one that does not roll keeps them")
		for _, v := range all[1:] {
			require.Empty(t, v.copies())
			require.NoError(t, v.archiver.Health())
		}
	})
}

func TestAnotherDealsForAnAbsentArchiverAfterATurn(t *testing.T) {
	simulate(t, 4, func(t *testing.T, w *world) {
		all := []*validator{w.start(1, true), w.start(2, true), w.start(3, true)}
		w.runTo(firstStored)
		require.Len(t, w.uploads, segmentPieces-1)
		for _, v := range all {
			require.Equal(t, []uint64{0}, v.copies(), "a piece is still to be dealt")
		}
		w.runTo(firstStored + 4*blocksPerTurn)
		require.Len(t, w.uploads, segmentPieces)
		last := w.uploads[segmentPieces-1]
		require.Equal(t, []int{1, 0}, []int{last.validator, last.piece})
		require.InDelta(t, w.uploads[0].height+blocksPerTurn, last.height, stride)
	})
}

func TestEachFaultIsNamedAndOutlived(t *testing.T) {
	for problem, fault := range map[error]func(*validator) *bool{
		errNode:   func(v *validator) *bool { return &v.nodeDown },
		errBlocks: func(v *validator) *bool { return &v.pruned },
		errStore:  func(v *validator) *bool { return &v.diskFull },
	} {
		simulate(t, 1, func(t *testing.T, w *world) {
			v := w.start(0, true)
			w.edit(func() { *fault(v) = true })
			w.runTo(firstStored)
			require.EqualError(t, v.archiver.Health(), problem.Error())
			require.Empty(t, v.votedAt)
			w.edit(func() { *fault(v) = false })
			w.runTo(firstStored + 20)
			require.NoError(t, v.archiver.Health())
			require.Len(t, w.uploads, segmentPieces)
		})
	}
}

func TestAVoteIsRepeatedUntilItCounts(t *testing.T) {
	simulate(t, 2, func(t *testing.T, w *world) {
		v := w.start(0, true)
		w.runTo(firstStored + revoteBlocks)
		require.Len(t, v.votedAt, 2)
		require.InDelta(t, revoteBlocks, v.votedAt[1]-v.votedAt[0], 1)
		w.edit(func() { w.votes = nil })
		w.runTo(w.height() + 1)
		require.Len(t, v.votedAt, 3, "the chain has forgotten it")
	})
}

func TestADissenterSaysSoAndDealsNothing(t *testing.T) {
	simulate(t, 3, func(t *testing.T, w *world) {
		dissenter := w.start(0, true)
		w.edit(func() { dissenter.forked = true })
		w.start(1, true)
		w.start(2, true)
		w.runTo(firstStored + 4*blocksPerTurn)
		require.EqualError(t, dissenter.archiver.Health(), errDissent.Error())
		require.Len(t, w.uploads, segmentPieces)
		require.False(t, slices.ContainsFunc(w.uploads, func(u upload) bool { return u.validator == 0 }))
	})
}

func TestAnArchiverThatHasLostItsDiskDealsTheSamePieces(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		first := w.start(0, true)
		w.runTo(firstStored)
		first.stop()
		dealt := w.uploads[slices.IndexFunc(w.uploads, func(u upload) bool { return u.piece == 3 })]

		w.segments[0].Deal.Slots[3] = types.Slot{Provider: "successor"}
		second := w.start(0, true)
		w.edit(func() { second.offline = true })
		w.runTo(w.height() + 2*blocksPerTurn)
		w.edit(func() { second.offline = false })
		w.runTo(w.height() + 2*blocksPerTurn)
		require.Len(t, w.uploads, segmentPieces+1)
		again := w.uploads[segmentPieces]
		again.height = dealt.height
		require.Equal(t, dealt, again)
	})
}

func TestThePatrolFindsAnOldSegmentThatHasStalled(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		v := w.start(0, true)
		w.runTo(firstStored + 2*blocksPerTurn)
		require.Empty(t, v.copies())
		// It stays secured, as the slot's holder is only being replaced.
		w.edit(func() { w.segments[0].Deal.StalledEpoch, w.segments[0].Deal.Slots[1].Successor = 1, "provider-1" })
		w.runTo(w.height() + patrolBlocks + stride)
		require.Greater(t, len(w.uploads), segmentPieces)
		require.Equal(t, 1, w.uploads[segmentPieces].piece)
	})
}
