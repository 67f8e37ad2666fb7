package keeper

import (
	"errors"
	"slices"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// fillDeadline is the deadline for a slot assigned now. Until 8 of a file's slots are attested
// nobody could fill it but the owner, whose own deadline is the deal's. History needs no owner.
func (s step) fillDeadline(d *types.Deal) int64 {
	if d.History {
		return s.height + s.rules.FillTime(uint64(len(d.Slots)/mdu.DataSlots))
	}
	if d.Attested() < mdu.DataSlots {
		return 0
	}
	return s.height + s.rules.FillTime(d.Mdus)
}

// assign makes a provider the slot's filler, in place of any other.
func (s step) assign(d *types.Deal, index uint32, provider string) error {
	if err := s.dropFiller(d, index); err != nil {
		return err
	}
	slot := &d.Slots[index]
	if slot.Attested {
		slot.Successor = provider
	} else {
		slot.Provider = provider
	}
	slot.Deadline = s.fillDeadline(d)
	return s.openHolding(d, index, provider)
}

// dropFiller relieves the slot's filler, if it has one, at no cost to it.
func (s step) dropFiller(d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	filler := slot.Filler()
	if filler == "" {
		return nil
	}
	if slot.Attested {
		slot.Successor = ""
	} else {
		slot.Provider = ""
	}
	return s.endHolding(d, index, filler)
}

// dropHolder takes an attested slot from its provider. A successor becomes the slot's provider.
func (s step) dropHolder(d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	holder := slot.Provider
	slot.Provider, slot.Successor, slot.Attested = slot.Successor, "", false
	return s.endHolding(d, index, holder)
}

// restaff looks for new fillers for those slots. Where none is free, the slot keeps any filler
// that it has and is tried again soon.
func (s step) restaff(d *types.Deal, slots []uint32) error {
	if len(slots) == 0 {
		return nil
	}
	// Empty slots come first, then those with a late filler, then those that are only being moved.
	urgency := func(i uint32) int {
		switch slot := d.Slots[i]; {
		case slot.Attested:
			return 2
		case slot.Provider != "":
			return 1
		default:
			return 0
		}
	}
	slices.SortStableFunc(slots, func(a, b uint32) int { return urgency(a) - urgency(b) })
	late := make([]string, len(slots))
	for i, index := range slots {
		late[i] = d.Slots[index].Filler()
	}
	providers, err := s.pickProviders(d, len(slots), late)
	if err != nil {
		return err
	}
	for i, index := range slots {
		if !d.Slots[index].Attested && d.Status == types.DealActive {
			if err := s.setStatus(d, types.DealDegraded); err != nil {
				return err
			}
		}
		if i >= len(providers) {
			d.Slots[index].Deadline = s.height + int64(min(s.rules.FillBlocks, s.rules.EpochBlocks))
		} else if err := s.assign(d, index, providers[i]); err != nil {
			return err
		}
	}
	return nil
}

// enforceDeadlines abandons a deal that is late to activate, or replaces its late fillers.
func (s step) enforceDeadlines(id types.DealID) error {
	return s.updateDeal(id, func(d *types.Deal) error {
		if d.ActivationDeadline != 0 && d.ActivationDeadline <= s.height {
			return s.endDeal(d, types.DealAbandoned)
		}
		var late []uint32
		for i, slot := range d.Slots {
			if slot.Deadline != 0 && slot.Deadline <= s.height {
				late = append(late, uint32(i))
			}
		}
		return s.restaff(d, late)
	})
}

// attest records that the slot's filler holds it, and pays it the slot's bounty.
func (s step) attest(d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	if slot.Attested {
		if err := s.dropHolder(d, index); err != nil {
			return err
		}
	}
	bounty := slot.Bounty
	slot.Attested, slot.Deadline, slot.Bounty = true, 0, math.ZeroInt()
	if bounty.IsPositive() {
		if err := s.updateProvider(slot.Provider, func(p *types.Provider) error {
			p.Earnings = p.Earnings.Add(bounty)
			return nil
		}); err != nil {
			return err
		}
	}
	if err := errors.Join(s.hold(d, index), s.emit(&types.EventSlotAttested{DealId: d.Id, Slot: index, Provider: slot.Provider, Bounty: bounty})); err != nil {
		return err
	}

	for i := range d.Slots {
		if other := &d.Slots[i]; other.Filler() != "" && other.Deadline == 0 {
			other.Deadline = s.fillDeadline(d)
		}
	}
	switch attested := d.Attested(); {
	case d.Status == types.DealPending && attested >= d.SlotsToActivate():
		return s.activate(d)
	case d.Status == types.DealDegraded && attested == len(d.Slots):
		return s.setStatus(d, types.DealActive)
	default:
		return nil
	}
}
