package keeper

import (
	"errors"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// evictNext visits the next deal of a provider that is jailed or leaving, or finishes its eviction.
func (s step) evictNext(provider string, from types.DealID) error {
	remaining := new(collections.Range[holdingKey]).
		StartInclusive(collections.Join3(provider, from, uint32(0))).
		EndInclusive(collections.Join3(provider, ^types.DealID(0), ^uint32(0)))
	next, found, err := first(s.ctx, s.holdings, remaining)
	if err != nil {
		return err
	}
	p, err := s.provider(provider)
	if err != nil {
		return err
	}
	// A provider can be back in service before a backlog reaches it.
	if found && p.Status != types.ProviderActive {
		id := next.Value.DealId
		return errors.Join(
			s.updateDeal(id, func(d *types.Deal) error { return s.evictFrom(d, provider, p.Status == types.ProviderJailed) }),
			s.evictions.Set(s.ctx, provider, uint64(id)+1),
		)
	}
	return errors.Join(
		s.evictions.Remove(s.ctx, provider),
		s.updateProvider(provider, func(p *types.Provider) error {
			unclaimed := p.Forfeited
			p.Forfeited = math.ZeroInt()
			return s.payAsFee(unclaimed)
		}),
	)
}

// evictFrom moves the provider's slots in one deal. A leaving provider keeps an attested slot
// until its successor has filled it; a jailed one loses it now.
func (s step) evictFrom(d *types.Deal, provider string, jailed bool) (err error) {
	var open []uint32
	for i := range d.Slots {
		index, slot := uint32(i), &d.Slots[i]
		switch {
		case slot.Filler() == provider:
			err = s.dropFiller(d, index)
		case slot.Provider != provider:
			continue
		case jailed:
			err = s.forfeitSlot(d, index)
		}
		if err != nil {
			return err
		}
		if slot.Filler() == "" {
			open = append(open, index)
		}
	}
	// History is never given up: an archive node can deal its pieces again.
	if d.Status.Readable() && !d.History && d.Attested() < d.SlotsToRebuild() {
		return s.endDeal(d, types.DealLost)
	}
	return s.restaff(d, open)
}

// forfeitSlot takes a slot from a jailed provider, with the slot's share by size of the slashed
// bond as a bounty.
func (s step) forfeitSlot(d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	provider := slot.Provider
	if d.Status.Readable() {
		inventory, err := s.inventory(provider)
		if err != nil {
			return err
		}
		if err := errors.Join(s.setStatus(d, types.DealDegraded), s.updateProvider(provider, func(p *types.Provider) error {
			share := p.Forfeited.Mul(math.NewIntFromUint64(d.Mdus)).Quo(math.NewIntFromUint64(totalShards(inventory)))
			p.Forfeited, slot.Bounty = p.Forfeited.Sub(share), slot.Bounty.Add(share)
			return nil
		})); err != nil {
			return err
		}
	}
	return errors.Join(s.dropHolder(d, index), s.emit(&types.EventSlotOpened{DealId: d.Id, Slot: index, Provider: provider}))
}
