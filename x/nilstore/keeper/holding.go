package keeper

import (
	"cmp"
	"errors"
	"slices"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// releaseDelay is the number of epochs after a holding ends in which it may still be challenged:
// the running epoch is proved in the next.
const releaseDelay = 2

// openHolding reserves room for a slot at a provider.
func (s step) openHolding(d *types.Deal, slot uint32, provider string) error {
	h := types.Holding{Provider: provider, DealId: d.Id, Slot: slot, Shards: d.Mdus, State: types.HoldingFilling}
	*s.effort += openingEffort
	return errors.Join(
		s.saveHolding(&h),
		s.updateProvider(provider, func(p *types.Provider) error {
			p.Used += h.Shards * mdu.ShardSize
			p.Slots++
			p.CalledEpoch = cmp.Or(p.CalledEpoch, s.now.Number)
			return nil
		}),
		s.emit(&types.EventSlotAssigned{DealId: d.Id, Slot: slot, Provider: provider}),
	)
}

// hold marks an attested slot as held. It is challenged and paid from the next epoch, unless it is
// a file's and has to wait for the deal to become active.
func (s step) hold(d *types.Deal, slot uint32) error {
	h, err := s.holdings.Get(s.ctx, collections.Join3(d.Slots[slot].Provider, d.Id, slot))
	if err != nil {
		return err
	}
	h.State = types.HoldingHeld
	if !d.Challenged() {
		return s.saveHolding(&h)
	}
	h.FromEpoch = s.now.Number + 1
	if err := errors.Join(s.shelve(&h), s.schedule(d, h.Provider, h.FromEpoch, d.EndEpoch, 1)); err != nil {
		return err
	}
	if d.Slots[slot].Unproved {
		return s.putOnTrial(&h)
	}
	return s.saveHolding(&h)
}

// endHolding relieves a provider of a slot. A holding that no challenge can draw from goes at once;
// any other stays, as a claim on the escrow, until its last challenge has closed.
func (s step) endHolding(d *types.Deal, slot uint32, provider string) error {
	h, err := s.holdings.Get(s.ctx, collections.Join3(provider, d.Id, slot))
	if err != nil {
		return err
	}
	if !h.Paid() && h.TrialEpoch == 0 {
		return s.removeHolding(&h)
	}
	if h.Paid() {
		h.UntilEpoch = min(d.EndEpoch, s.now.Number+1)
		if err := errors.Join(s.unshelve(&h), s.schedule(d, provider, h.UntilEpoch, d.EndEpoch, -1)); err != nil {
			return err
		}
	}
	h.State, h.Position, h.ReleaseEpoch = types.HoldingReleasing, 0, max(s.now.Number, h.TrialEpoch)+releaseDelay
	d.Claims = append(d.Claims, types.Claim{Provider: provider, Slot: slot})
	return errors.Join(
		s.saveHolding(&h),
		s.updateProvider(provider, func(p *types.Provider) error {
			p.Slots--
			return nil
		}),
	)
}

func (s step) removeHolding(h *types.Holding) error {
	if err := s.holdings.Remove(s.ctx, keyOf(h)); err != nil {
		return err
	}
	return s.updateProvider(h.Provider, func(p *types.Provider) error {
		p.Used -= h.Shards * mdu.ShardSize
		if h.State != types.HoldingReleasing {
			p.Slots--
		}
		switch {
		case p.Status == types.ProviderLeaving && p.Used == 0:
			return s.finishLeaving(p)
		case h.State == types.HoldingFilling:
			return s.noteNoShow(p)
		default:
			return nil
		}
	})
}

// release debits the escrow with what a releasing holding earned, and removes the holding.
func (s step) release(key holdingKey) error {
	h, err := s.holdings.Get(s.ctx, key)
	if err != nil {
		return err
	}
	p, err := s.provider(h.Provider)
	if err != nil {
		return err
	}
	return s.updateDeal(h.DealId, func(d *types.Deal) error {
		if err := s.settle(d, &h, &p); err != nil {
			return err
		}
		if err := s.saveProvider(&p); err != nil {
			return err
		}
		d.Claims = slices.DeleteFunc(d.Claims, func(c types.Claim) bool { return c.Provider == h.Provider && c.Slot == h.Slot })
		if !d.Status.Live() && len(d.Claims) == 0 {
			if err := s.refund(d, d.Escrow); err != nil {
				return err
			}
		}
		return s.removeHolding(&h)
	})
}
