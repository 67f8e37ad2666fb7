package keeper

import (
	"errors"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// assign makes a provider the slot's filler, in place of any other.
func (s step) assign(d *types.Deal, index uint32, provider string) error {
	slot := &d.Slots[index]
	late := s.late(slot)
	if err := s.dropFiller(d, index); err != nil {
		return err
	}
	if late {
		slot.LateFillers++
	}
	if slot.Wanted = false; slot.Attested {
		slot.Successor = provider
	} else {
		slot.Provider = provider
	}
	return errors.Join(s.openHolding(d, index, provider), s.startClock(d, index))
}

// dropFiller relieves the slot's filler, if it has one, at no cost to it.
func (s step) dropFiller(d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	filler := slot.Filler()
	if filler == "" {
		return nil
	}
	if err := s.stopClock(d, index); err != nil {
		return err
	}
	if slot.Attested {
		slot.Successor = ""
	} else {
		slot.Provider = ""
	}
	return s.endHolding(d, index, filler)
}

// dropStandby relieves the slot's standby, if it has one, at no cost to it.
func (s step) dropStandby(d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	standby := slot.Standby
	if standby == "" {
		return nil
	}
	slot.Standby, slot.StandbyMissed = "", false
	return s.endHolding(d, index, standby)
}

// dropHolder takes an attested slot that has no filler from its provider.
func (s step) dropHolder(d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	if !slot.Attested {
		return nil
	}
	if err := s.dropLapsed(d, index); err != nil {
		return err
	}
	holder := slot.Provider
	slot.Provider, slot.Attested, slot.Suspect, slot.Unproved = "", false, false, false
	return s.endHolding(d, index, holder)
}

// attest records that the slot's filler has its data.
func (s step) attest(d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	filler := slot.Filler()
	if err := errors.Join(s.noteLag(d, index), s.stopClock(d, index), s.emit(&types.EventSlotAttested{DealId: d.Id, Slot: index, Provider: filler, Bounty: math.ZeroInt()})); err != nil {
		return err
	}
	if slot.Wanted = false; slot.Attested {
		return s.standBy(d, index)
	}

	// Nobody else has the slot, so it is the filler's at once.
	slot.Attested, slot.LateFillers, slot.Unproved = true, 0, d.History || slot.Bounty.IsPositive()
	if err := errors.Join(s.hold(d, index), s.startClocks(d)); err != nil {
		return err
	}
	holder, err := s.provider(filler)
	if err != nil {
		return err
	}
	if d.Stalled() || mustMove(d, slot, &holder) {
		s.reviewSoon(d)
	}
	if d.Attested() == len(d.Slots) {
		d.PassedOver = nil
	}
	if d.Status == types.DealPending && d.Attested() >= d.SlotsToActivate() {
		return s.activate(d)
	}
	return s.restoreIfWhole(d)
}

// standBy puts the slot's successor on trial, in place of a standby that has missed its own.
func (s step) standBy(d *types.Deal, index uint32) error {
	if err := s.dropStandby(d, index); err != nil {
		return err
	}
	slot := &d.Slots[index]
	slot.Standby, slot.Successor = slot.Successor, ""
	h, err := s.holdings.Get(s.ctx, collections.Join3(slot.Standby, d.Id, index))
	if err != nil {
		return err
	}
	h.State = types.HoldingStandby
	return s.putOnTrial(&h)
}
