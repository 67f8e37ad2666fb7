package keeper

import (
	"errors"

	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// maxDoublings bounds how often the time to fill a slot doubles.
	maxDoublings = 6
	// maxFillTime, in blocks, keeps a deadline from overflowing under any parameters.
	maxFillTime = 1 << 40
)

// noteLag marks the slot's filler as lagging, if it is late. The mark runs out, so that a slot which
// nobody can fill does not keep it from the rest.
func (j *slots) noteLag(s *step.Step, d *types.Deal, index uint32) error {
	if !lifecycle.Late(&d.Slots[index], s.Height) || d.Doubtful(index) || !d.Challenged() {
		return nil
	}
	return j.providers.Edit(s, d.Slots[index].Filler(), func(p *types.Provider) {
		p.LaggingUntil = s.Height + int64(s.Rules.FillBlocks)
	})
}

// startClock sets the deadline of a filler that has none, and adds the slot to its backlog. Until 8
// of a new file's slots are attested nobody could fill it but the owner, whose deadline is the deal's.
func (j *slots) startClock(s *step.Step, d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	if slot.Filler() == "" || slot.Deadline != 0 || !d.Challenged() && d.Attested() < d.SlotsToRebuild() {
		return nil
	}
	p, err := j.providers.Load(s, slot.Filler())
	if err != nil {
		return err
	}
	*p.BacklogFor(d.Doubtful(index)) += d.FillWork()
	slot.Deadline = s.Height + fillTime(s, d, index, &p)
	if !d.Challenged() {
		return nil
	}
	return j.providers.Save(s, &p)
}

// countBacklogs adds the slots that have a deadline to their fillers' backlogs, once they count.
func (j *slots) countBacklogs(s *step.Step, d *types.Deal) error {
	for i, slot := range d.Slots {
		if slot.Deadline == 0 || !d.Challenged() {
			continue
		}
		err := j.providers.Edit(s, slot.Filler(), func(p *types.Provider) {
			*p.BacklogFor(d.Doubtful(uint32(i))) += d.FillWork()
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (j *slots) startClocks(s *step.Step, d *types.Deal) error {
	for i := range d.Slots {
		if err := j.startClock(s, d, uint32(i)); err != nil {
			return err
		}
	}
	return nil
}

// fillTime allows for all that the provider has to fill before the slot, and for the slot. That
// allowance doubles with each provider that was late, so that even a slot too large for every
// provider's link is finished in the end. In a stalled deal, whose slots probably cannot be filled
// at all, the whole time doubles, which spaces the attempts out.
func fillTime(s *step.Step, d *types.Deal, index uint32, p *types.Provider) int64 {
	backlog := p.Backlog
	if d.Doubtful(index) {
		backlog += p.DoubtfulBacklog
	}
	fixed, bySize := s.Rules.FillBlocks, min(s.Rules.BlocksPerMdu*min(backlog, maxFillTime), maxFillTime)
	if d.Stalled() {
		fixed, bySize = 0, fixed+bySize
	}
	return int64(fixed + bySize<<min(d.Slots[index].LateFillers, maxDoublings))
}

// stopClock undoes startClock. It must come before any change to whether the slot is doubtful.
func (j *slots) stopClock(s *step.Step, d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	if slot.Deadline == 0 {
		return nil
	}
	slot.Deadline = 0
	if !d.Challenged() {
		return nil
	}
	return j.providers.Update(s, slot.Filler(), func(p *types.Provider) error {
		backlog := p.BacklogFor(d.Doubtful(index))
		if *backlog < d.FillWork() {
			return errors.New("a provider's backlog is less than one of its slots")
		}
		*backlog -= d.FillWork()
		return nil
	})
}
