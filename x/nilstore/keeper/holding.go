package keeper

import (
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// openHolding reserves room for a slot at a provider.
func (j *slots) openHolding(s *step.Step, d *types.Deal, slot uint32, provider string) error {
	h := types.Holding{Provider: provider, DealId: d.Id, Slot: slot, Shards: d.Mdus, State: types.HoldingFilling}
	*s.Effort += openingEffort
	if err := j.holdings.save(s, &h); err != nil {
		return err
	}
	err := j.providers.Edit(s, provider, func(p *types.Provider) {
		p.Used += h.Shards * mdu.ShardSize
		p.Slots++
		lifecycle.Call(p, s.Now.Number)
	})
	if err != nil {
		return err
	}
	return s.Emit(&types.EventSlotAssigned{DealId: d.Id, Slot: slot, Provider: provider})
}

// hold marks an attested slot as held. It is challenged and paid from the next epoch, unless it is
// a file's and has to wait for the deal to become active.
func (j *slots) hold(s *step.Step, d *types.Deal, slot uint32) error {
	h, err := j.holdings.Load(s, d.Slots[slot].Provider, d.Id, slot)
	if err != nil {
		return err
	}
	h.State = types.HoldingHeld
	if !d.Challenged() {
		return j.holdings.save(s, &h)
	}
	h.FromEpoch = s.Now.Number + 1
	if err := j.inventories.shelve(s, &h); err != nil {
		return err
	}
	if err := j.ledger.Schedule(s, d, h.Provider, h.FromEpoch, d.EndEpoch, 1); err != nil {
		return err
	}
	if d.Slots[slot].Unproved {
		return j.putOnTrial(s, &h)
	}
	return j.holdings.save(s, &h)
}

// endHolding relieves a provider of a slot. A holding that no challenge can draw from goes at once;
// any other stays, as a claim on the escrow, until its last challenge has closed.
func (j *slots) endHolding(s *step.Step, d *types.Deal, slot uint32, provider string) error {
	h, err := j.holdings.Load(s, provider, d.Id, slot)
	if err != nil {
		return err
	}
	if err := j.makeUpFee(s, d, &h); err != nil {
		return err
	}
	if !h.Paid() && h.TrialEpoch == 0 {
		return j.removeHolding(s, &h)
	}
	if h.Paid() {
		h.UntilEpoch = min(d.EndEpoch, s.Now.Number+1)
		if err := j.inventories.unshelve(s, &h); err != nil {
			return err
		}
		if err := j.ledger.Schedule(s, d, provider, h.UntilEpoch, d.EndEpoch, -1); err != nil {
			return err
		}
	}
	h.State, h.Position = types.HoldingReleasing, 0
	h.ReleaseEpoch = max(s.Now.Number, h.TrialEpoch) + lifecycle.ReleaseDelay
	d.Claims = append(d.Claims, types.Claim{Provider: provider, Slot: slot})
	if err := j.holdings.save(s, &h); err != nil {
		return err
	}
	return j.providers.Edit(s, provider, func(p *types.Provider) { p.Slots-- })
}

func (j *slots) removeHolding(s *step.Step, h *types.Holding) error {
	if err := j.holdings.Remove(s, keyOf(h)); err != nil {
		return err
	}
	return j.providers.Update(s, h.Provider, func(p *types.Provider) error {
		p.Used -= h.Shards * mdu.ShardSize
		if h.State != types.HoldingReleasing {
			p.Slots--
		}
		switch {
		case p.Status == types.ProviderLeaving && p.Used == 0:
			return j.standing.finishLeaving(s, p)
		case h.State == types.HoldingFilling:
			return noteNoShow(s, p)
		default:
			return nil
		}
	})
}

// release debits the escrow with what a releasing holding earned, and removes the holding.
func (j *slots) release(s *step.Step, key holdingKey) error {
	h, err := j.holdings.Get(s, key)
	if err != nil {
		return err
	}
	p, err := j.providers.Load(s, h.Provider)
	if err != nil {
		return err
	}
	return j.deals.Update(s, h.DealId, func(d *types.Deal) error {
		if err := j.ledger.Settle(s, d, &h, &p); err != nil {
			return err
		}
		if err := j.providers.Save(s, &p); err != nil {
			return err
		}
		released := types.Claim{Provider: h.Provider, Slot: h.Slot}
		d.Claims = slices.DeleteFunc(d.Claims, func(c types.Claim) bool { return c == released })
		if !d.Status.Live() && len(d.Claims) == 0 {
			if err := j.ledger.Refund(s, d, d.Escrow); err != nil {
				return err
			}
		}
		return j.removeHolding(s, &h)
	})
}

// putOnTrial adds a holding to its provider's trial for the next epoch, and saves it.
func (j *slots) putOnTrial(s *step.Step, h *types.Holding) error {
	epoch := s.Now.Number + 1
	before, err := j.holdings.shardsOnTrial(s, h.Provider, epoch)
	if err != nil {
		return err
	}
	h.TrialEpoch, h.TrialShards = epoch, before+h.Shards
	if err := j.holdings.save(s, h); err != nil {
		return err
	}
	return j.ledger.ExpectProof(s, h.Provider, epoch)
}
