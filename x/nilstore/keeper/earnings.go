package keeper

import (
	"errors"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A proof touches no deal. It credits the provider's whole rate, which a schedule of changes
// keeps equal to the sum of its holdings' rates. A deal's escrow is debited later, once for each
// holding, by counting the epochs that its provider proved.

// changeRate adds change to the provider's pay from a future epoch on.
func (s step) changeRate(provider string, epoch types.Epoch, change math.Int) error {
	key := collections.Join(provider, epoch)
	switch sum, err := s.rateChanges.Get(s.ctx, key); {
	case err == nil:
		change = change.Add(sum)
	case !errors.Is(err, collections.ErrNotFound):
		return err
	}
	if change.IsZero() {
		return s.rateChanges.Remove(s.ctx, key)
	}
	return s.rateChanges.Set(s.ctx, key, change)
}

// payBetween adds rate to the provider's pay in the future epochs in [from, end).
func (s step) payBetween(provider string, from, end types.Epoch, rate math.Int) error {
	if from >= end {
		return nil
	}
	if err := errors.Join(s.changeRate(provider, from, rate), s.changeRate(provider, end, rate.Neg())); err != nil {
		return err
	}
	p, err := s.provider(provider)
	if err != nil || p.DueEpoch != 0 {
		return err
	}
	p.DueEpoch = from
	return s.saveProvider(&p)
}

// rollRate brings the provider's rate up to its due epoch. Every epoch with a change becomes the
// due epoch in its turn, so there is at most one to apply.
func (s step) rollRate(p *types.Provider) error {
	key := collections.Join(p.Address, p.DueEpoch)
	change, err := s.rateChanges.Get(s.ctx, key)
	if errors.Is(err, collections.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	p.Rate = p.Rate.Add(change)
	return s.rateChanges.Remove(s.ctx, key)
}

// advanceDue moves the provider on to the next epoch in which it may be challenged.
func (s step) advanceDue(p *types.Provider) error {
	if p.Rate.IsPositive() {
		p.DueEpoch++
		return nil
	}
	next, _, err := first(s.ctx, s.rateChanges, collections.NewPrefixedPairRange[string, types.Epoch](p.Address))
	p.DueEpoch = next.Key.K2()
	return err
}

// creditProof pays the provider for its due epoch.
func (s step) creditProof(p *types.Provider) error {
	if p.ProofsAccepted == 0 || p.LastProofEpoch+1 != p.DueEpoch {
		if err := s.streaks.Set(s.ctx, collections.Join(p.Address, p.DueEpoch), p.ProofsAccepted); err != nil {
			return err
		}
	}
	p.ProofsAccepted++
	p.LastProofEpoch, p.LastProofHeight = p.DueEpoch, s.height
	p.Earnings = p.Earnings.Add(p.Rate)
	return nil
}

// provedBefore counts the epochs before the one given that the provider has proved.
func (s step) provedBefore(p *types.Provider, epoch types.Epoch) (uint64, error) {
	if epoch > p.LastProofEpoch {
		return p.ProofsAccepted, nil
	}
	streaks := func() *collections.PairRange[string, types.Epoch] {
		return collections.NewPrefixedPairRange[string, types.Epoch](p.Address)
	}
	streak, found, err := first(s.ctx, s.streaks, streaks().EndExclusive(epoch).Descending())
	if err != nil || !found {
		return 0, err
	}
	next, found, err := first(s.ctx, s.streaks, streaks().StartInclusive(epoch))
	if !found {
		next.Value = p.ProofsAccepted
	}
	return min(streak.Value+uint64(epoch-streak.Key.K2()), next.Value), err
}

// earned is what the holding's provider has been credited for it so far.
func (s step) earned(d *types.Deal, h *types.Holding, p *types.Provider) (math.Int, error) {
	if h.FromEpoch == 0 {
		return math.ZeroInt(), nil
	}
	until := d.EndEpoch
	if h.State == types.HoldingReleasing {
		until = h.UntilEpoch
	}
	before, err := s.provedBefore(p, h.FromEpoch)
	if err != nil {
		return math.Int{}, err
	}
	after, err := s.provedBefore(p, until)
	return d.SlotRate.Mul(math.NewIntFromUint64(after - before)), err
}

// unearned is the deal's escrow less all that its providers have been credited from it.
func (s step) unearned(d *types.Deal) (math.Int, error) {
	claims := append([]types.Claim(nil), d.Claims...)
	for i, slot := range d.Slots {
		if slot.Attested {
			claims = append(claims, types.Claim{Provider: slot.Provider, Slot: uint32(i)})
		}
	}
	left := d.Escrow
	for _, claim := range claims {
		h, err := s.holdings.Get(s.ctx, collections.Join3(claim.Provider, d.Id, claim.Slot))
		if err != nil {
			return left, err
		}
		p, err := s.provider(claim.Provider)
		if err != nil {
			return left, err
		}
		earned, err := s.earned(d, &h, &p)
		if err != nil {
			return left, err
		}
		left = left.Sub(earned)
	}
	return left, nil
}
