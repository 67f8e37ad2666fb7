package keeper

import (
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/internal/ledger"
	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/pool"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Repair is a queue. Deals with wanted slots are served in order of urgency, and a provider is given
// a slot only while its backlog is under the limit. Doubtful slots have a backlog of their own, so
// that no number of them keeps a provider from those that can be filled. The slots of a pending file
// count in neither: nothing has shown that its data exists.

// repair reviews deals, finds providers for their slots, and settles trials.
type repair struct {
	tables
	ledger   *ledger.Ledger
	pool     *pool.Pool
	standing *standing
	slots    *slots
	sweeps   *sweeps
}

// urgency is a deal's place in the repair queue, from 0.
type urgency uint32

const (
	// lastResort is the place of the deals whose wanted slots are all doubtful.
	lastResort urgency = 1 << 16
	// neverProved is the place of the files that are still pending.
	neverProved = lastResort + 1
)

// urgencyOf is the number of good slots that a deal has to spare. A segment's are scaled to a
// file's, which needs 8.
func urgencyOf(d types.Deal) (urgency, bool) {
	slots, doubtful := lifecycle.WantedSlots(&d)
	switch {
	case len(slots) == 0 || d.RetryHeight != 0:
		return 0, false
	case !d.Challenged():
		return neverProved, true
	case doubtful:
		return lastResort, true
	default:
		return urgency(max(d.Good()-d.SlotsToRebuild(), 0) * mdu.DataSlots / d.SlotsToRebuild()), true
	}
}

// staff gives a deal's wanted slots to providers. If those that could take them are busy, the deal
// stays in the queue. If there are none, it steps out for a while, and lays claim to room.
func (j *repair) staff(s *step.Step, d *types.Deal) error {
	if err := j.review(s, d); err != nil {
		return err
	}
	wanted, doubtful := lifecycle.WantedSlots(d)
	if len(wanted) == 0 {
		return nil
	}
	slices.SortStableFunc(wanted, func(a, b uint32) int { return need(&d.Slots[a]) - need(&d.Slots[b]) })
	drawn, err := j.pool.Draw(s, pool.Request{Deal: d, Slots: wanted, Occasion: pool.ForRepair, Doubtful: doubtful})
	if err != nil {
		return err
	}
	if len(drawn.Picked) == len(wanted) {
		d.LacksRoom = false
	} else if drawn.Busy == 0 {
		// All such deals come back together, so that the most urgent get a provider that has appeared.
		interval := int64(min(s.Rules.FillBlocks, s.Rules.EpochBlocks))
		d.RetryHeight = s.Height + interval - s.Height%interval
		d.LacksRoom = d.Challenged() && !doubtful
	}
	return j.slots.assignDrawn(s, d, wanted, drawn.Picked)
}

// staffNew gives a provider to each of the deal's slots from the one given, which are new.
func (j *repair) staffNew(s *step.Step, d *types.Deal, from int) error {
	var wanted []uint32
	for i := from; i < len(d.Slots); i++ {
		wanted = append(wanted, uint32(i))
	}
	drawn, err := j.pool.Draw(s, pool.Request{Deal: d, Slots: wanted, Occasion: pool.ForNewSlots})
	if err != nil {
		return err
	}
	if len(drawn.Picked) == len(wanted) {
		return j.slots.assignDrawn(s, d, wanted, drawn.Picked)
	}
	note := ""
	if drawn.HeldBack {
		note = "; others have room that repairs are waiting for"
	}
	return types.ErrTooFewProviders.Wrapf("a deal needs %d providers with %d MiB free each, and %d were found%s",
		len(d.Slots), d.Mdus, from+len(drawn.Picked), note)
}

// need orders a deal's wanted slots: those that nobody is filling come first, and among either kind
// those whose data is in doubt come before those that are only being moved.
func need(slot *types.Slot) (rank int) {
	if slot.Filler() != "" {
		rank += 2
	}
	if slot.Good() {
		rank++
	}
	return rank
}
