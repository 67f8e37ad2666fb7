package keeper

import (
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/internal/ledger"
	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// slots gives a slot to a provider or takes it away. With each change of the slot's state it opens or ends that
// provider's holding, and starts or stops its deadline.
type slots struct {
	tables
	ledger      *ledger.Ledger
	inventories *inventories
	standing    *standing
}

// assignDrawn gives the first of the slots to the providers that a draw has picked for them.
func (j *slots) assignDrawn(s *step.Step, d *types.Deal, indexes []uint32, picked []string) error {
	for i, provider := range picked {
		if err := j.assign(s, d, indexes[i], provider); err != nil {
			return err
		}
	}
	if len(picked) > 0 {
		d.Draws++
	}
	return nil
}

// assign makes a provider the slot's filler, in place of any other.
func (j *slots) assign(s *step.Step, d *types.Deal, index uint32, provider string) error {
	slot := &d.Slots[index]
	late := lifecycle.Late(slot, s.Height)
	if err := j.dropFiller(s, d, index); err != nil {
		return err
	}
	if err := lifecycle.Assign(slot, provider, late); err != nil {
		return err
	}
	if err := j.openHolding(s, d, index, provider); err != nil {
		return err
	}
	return j.startClock(s, d, index)
}

// dropFiller relieves the slot's filler, if it has one, at no cost to it.
func (j *slots) dropFiller(s *step.Step, d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	filler := slot.Filler()
	if filler == "" {
		return nil
	}
	if err := j.stopClock(s, d, index); err != nil {
		return err
	}
	if err := lifecycle.DropFiller(slot); err != nil {
		return err
	}
	return j.endHolding(s, d, index, filler)
}

// dropStandby relieves the slot's standby, if it has one, at no cost to it.
func (j *slots) dropStandby(s *step.Step, d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	standby := slot.Standby
	if standby == "" {
		return nil
	}
	if err := lifecycle.DropStandby(slot); err != nil {
		return err
	}
	return j.endHolding(s, d, index, standby)
}

// dropSuccessors relieves all who were to take over a slot that its holder keeps, and takes it out of the repair queue.
func (j *slots) dropSuccessors(s *step.Step, d *types.Deal, index uint32) error {
	if err := j.dropFiller(s, d, index); err != nil {
		return err
	}
	lifecycle.Want(&d.Slots[index], false)
	lifecycle.ForgetLateFillers(&d.Slots[index])
	return j.dropStandby(s, d, index)
}

// refuse bars a provider that the slot names from the deal. A holder keeps the slot until another has taken it over,
// so refusals cannot destroy a file. Any other is relieved at once, and forgoes the fee of its attestation.
func (j *slots) refuse(s *step.Step, d *types.Deal, index uint32, provider string) error {
	if !slices.Contains(d.Refusers, provider) {
		d.Refusers = append(d.Refusers[max(len(d.Refusers)+1-types.MaxRefusers, 0):], provider)
	}
	switch slot := &d.Slots[index]; provider {
	case slot.Filler():
		return j.dropFiller(s, d, index)
	case slot.Standby:
		h, err := j.holdings.Load(s, provider, d.Id, index)
		if err != nil {
			return err
		}
		h.AttestFee = 0
		if err := j.holdings.save(s, &h); err != nil {
			return err
		}
		return j.dropStandby(s, d, index)
	default:
		return lifecycle.Refuse(slot)
	}
}

// vacate relieves every provider of a slot.
func (j *slots) vacate(s *step.Step, d *types.Deal, index uint32) error {
	if err := j.dropSuccessors(s, d, index); err != nil || !d.Slots[index].Attested {
		return err
	}
	return j.dropHolder(s, d, index, lifecycle.DropHolder)
}

// handOver makes the slot's standby its holder.
func (j *slots) handOver(s *step.Step, d *types.Deal, index uint32) error {
	if err := j.dropFiller(s, d, index); err != nil {
		return err
	}
	if err := j.dropHolder(s, d, index, lifecycle.TakeOver); err != nil {
		return err
	}
	return j.hold(s, d, index)
}

// dropHolder relieves the holder, which an event takes off the slot, and forgets the demands that it let lapse.
func (j *slots) dropHolder(s *step.Step, d *types.Deal, index uint32, event func(*types.Slot) error) error {
	slot := &d.Slots[index]
	if slot.LapsedDemands > 0 {
		if err := j.dropLapsed(s, d, index); err != nil {
			return err
		}
	}
	holder := slot.Provider
	if err := event(slot); err != nil {
		return err
	}
	return j.endHolding(s, d, index, holder)
}

func (j *slots) dropLapsed(s *step.Step, d *types.Deal, index uint32) error {
	demands, err := j.demands.on(s, d, index)
	if err != nil {
		return err
	}
	return records.Each(demands, func(demand types.Demand) error {
		if !demand.Lapsed() {
			return nil
		}
		return j.demands.Remove(s, keyOfDemand(&demand))
	})
}

// standBy puts the slot's successor on trial, in place of a standby that has missed its own.
func (j *slots) standBy(s *step.Step, d *types.Deal, index uint32) error {
	if err := j.dropStandby(s, d, index); err != nil {
		return err
	}
	slot := &d.Slots[index]
	if err := lifecycle.Attest(slot, d.History); err != nil {
		return err
	}
	h, err := j.holdings.Load(s, slot.Standby, d.Id, index)
	if err != nil {
		return err
	}
	h.State = types.HoldingStandby
	return j.putOnTrial(s, &h)
}
