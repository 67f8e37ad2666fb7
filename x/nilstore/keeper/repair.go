package keeper

import (
	"errors"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Repair is a queue. Deals with wanted slots are served in order of urgency, and a provider is given
// a slot only while its backlog is under the limit. Doubtful slots have a backlog of their own, so
// that no number of them keeps a provider from those that can be filled. The slots of a pending file
// count in neither: nothing has shown that its data exists.

const (
	// maxDoublings bounds how often the time to fill a slot doubles.
	maxDoublings = 6
	// maxFillTime, in blocks, keeps a deadline from overflowing under any parameters.
	maxFillTime = 1 << 40
)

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
	slots, doubtful := wantedSlots(&d)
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

// wantedSlots returns the wanted slots that are not doubtful or, if there are none, those that are.
func wantedSlots(d *types.Deal) (slots []uint32, doubtful bool) {
	var rest []uint32
	for i := range uint32(len(d.Slots)) {
		if d.Slots[i].Wanted && d.Doubtful(i) {
			rest = append(rest, i)
		} else if d.Slots[i].Wanted {
			slots = append(slots, i)
		}
	}
	if len(slots) > 0 {
		return slots, false
	}
	return rest, true
}

// staff gives a deal's wanted slots to providers. If those that could take them are busy, the deal
// stays in the queue. If there are none, it steps out for a while, and lays claim to room.
func (s step) staff(id types.DealID) error {
	return s.updateDeal(id, func(d *types.Deal) error {
		if err := s.review(d); err != nil {
			return err
		}
		slots, doubtful := wantedSlots(d)
		if len(slots) == 0 {
			return nil
		}
		slices.SortStableFunc(slots, func(a, b uint32) int { return need(&d.Slots[a]) - need(&d.Slots[b]) })
		w := s.newDraw(d, slots, forRepair)
		w.doubtful = doubtful
		if err := w.run(); err != nil {
			return err
		}
		if !w.done() && w.busy == 0 {
			// All such deals come back together, so that the most urgent get a provider that has appeared.
			interval := int64(min(s.rules.FillBlocks, s.rules.EpochBlocks))
			d.RetryHeight = s.height + interval - s.height%interval
			d.LacksRoom = d.Challenged() && !doubtful
		} else if w.done() {
			d.LacksRoom = false
		}
		return w.assignPicked()
	})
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

// late reports whether the slot's filler is past its deadline.
func (s step) late(slot *types.Slot) bool { return slot.Deadline != 0 && slot.Deadline <= s.height }

// busy reports whether the provider has as much to fill as it can finish. One that lags has, whatever
// the limit: slow providers would otherwise keep taking late slots from each other, half done.
func (s step) busy(p *types.Provider, doubtful bool) bool {
	backlog := *p.BacklogFor(doubtful)
	return backlog >= s.rules.BacklogLimit() || !doubtful && backlog > 0 && s.height < p.LaggingUntil
}

// noteLag marks the slot's filler as lagging, if it is late. The mark runs out, so that a slot which
// nobody can fill does not keep it from the rest.
func (s step) noteLag(d *types.Deal, index uint32) error {
	if !s.late(&d.Slots[index]) || d.Doubtful(index) || !d.Challenged() {
		return nil
	}
	return s.updateProvider(d.Slots[index].Filler(), func(p *types.Provider) error {
		p.LaggingUntil = s.height + int64(s.rules.FillBlocks)
		return nil
	})
}

// startClock sets the deadline of a filler that has none, and adds the slot to its backlog. Until 8
// of a new file's slots are attested nobody could fill it but the owner, whose deadline is the deal's.
func (s step) startClock(d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	if slot.Filler() == "" || slot.Deadline != 0 || !d.Challenged() && d.Attested() < d.SlotsToRebuild() {
		return nil
	}
	p, err := s.provider(slot.Filler())
	if err != nil {
		return err
	}
	*p.BacklogFor(d.Doubtful(index)) += d.FillWork()
	slot.Deadline = s.height + s.fillTime(d, index, &p)
	if !d.Challenged() {
		return nil
	}
	return s.saveProvider(&p)
}

// countBacklogs adds the slots that have a deadline to their fillers' backlogs, once they count.
func (s step) countBacklogs(d *types.Deal) error {
	for i, slot := range d.Slots {
		if slot.Deadline == 0 || !d.Challenged() {
			continue
		}
		err := s.updateProvider(slot.Filler(), func(p *types.Provider) error {
			*p.BacklogFor(d.Doubtful(uint32(i))) += d.FillWork()
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (s step) startClocks(d *types.Deal) error {
	for i := range d.Slots {
		if err := s.startClock(d, uint32(i)); err != nil {
			return err
		}
	}
	return nil
}

// fillTime allows for all that the provider has to fill before the slot, and for the slot. That
// allowance doubles with each provider that was late, so that even a slot too large for every
// provider's link is finished in the end. In a stalled deal, whose slots probably cannot be filled
// at all, the whole time doubles, which spaces the attempts out.
func (s step) fillTime(d *types.Deal, index uint32, p *types.Provider) int64 {
	backlog := p.Backlog
	if d.Doubtful(index) {
		backlog += p.DoubtfulBacklog
	}
	fixed, bySize := s.rules.FillBlocks, min(s.rules.BlocksPerMdu*min(backlog, maxFillTime), maxFillTime)
	if d.Stalled() {
		fixed, bySize = 0, fixed+bySize
	}
	return int64(fixed + bySize<<min(d.Slots[index].LateFillers, maxDoublings))
}

// stopClock undoes startClock. It must come before any change to whether the slot is doubtful.
func (s step) stopClock(d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	if slot.Deadline == 0 {
		return nil
	}
	slot.Deadline = 0
	if !d.Challenged() {
		return nil
	}
	return s.updateProvider(slot.Filler(), func(p *types.Provider) error {
		backlog := p.BacklogFor(d.Doubtful(index))
		if *backlog < d.FillWork() {
			return errors.New("a provider's backlog is less than one of its slots")
		}
		*backlog -= d.FillWork()
		return nil
	})
}

// enforceDeadlines abandons a deal that is late to activate, or queues its late slots for repair.
func (s step) enforceDeadlines(id types.DealID) error {
	return s.updateDeal(id, func(d *types.Deal) error {
		if d.ActivationDeadline != 0 && d.ActivationDeadline <= s.height {
			return s.endDeal(d, types.DealAbandoned)
		}
		if d.RetryHeight <= s.height {
			d.RetryHeight = 0
		}
		return s.review(d)
	})
}
