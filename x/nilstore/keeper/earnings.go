package keeper

import (
	"errors"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A proof touches no deal. It credits the provider's whole rate, which a schedule of changes
// keeps equal to the sum of its holdings' rates. A deal's escrow is debited later, once for each
// holding, by counting the epochs that its provider proved.

// changeRate adds a step to a provider's schedule.
func (s step) changeRate(change types.RateChange) error {
	if change.Epoch == types.Never {
		return nil
	}
	key := collections.Join(change.Provider, change.Epoch)
	switch sum, err := s.rateChanges.Get(s.ctx, key); {
	case err == nil:
		change.Change, change.Pieces = change.Change.Add(sum.Change), change.Pieces+sum.Pieces
	case !errors.Is(err, collections.ErrNotFound):
		return err
	}
	if change.Change.IsZero() && change.Pieces == 0 {
		return s.rateChanges.Remove(s.ctx, key)
	}
	return s.rateChanges.Set(s.ctx, key, change)
}

// schedule adds one slot of the deal to the provider's pay in the future epochs [from, end), or
// takes one away if slots is -1.
func (s step) schedule(d *types.Deal, provider string, from, end types.Epoch, slots int64) error {
	if from >= end {
		return nil
	}
	change := func(epoch types.Epoch, slots int64) error {
		c := types.RateChange{Provider: provider, Epoch: epoch, Change: d.SlotRate.MulRaw(slots)}
		if d.History {
			c.Pieces = slots
		}
		return s.changeRate(c)
	}
	if err := errors.Join(change(from, slots), change(end, -slots)); err != nil {
		return err
	}
	if d.History {
		if err := s.updateHistory(func(h *types.HistoryState) error {
			h.Pieces = uint64(int64(h.Pieces) + slots)
			return nil
		}); err != nil {
			return err
		}
	}
	return s.expectProof(provider, from)
}

// expectProof makes sure that the provider is challenged for the next epoch, which is given.
func (s step) expectProof(provider string, next types.Epoch) error {
	p, err := s.provider(provider)
	if err != nil || p.DueEpoch != 0 {
		return err
	}
	p.DueEpoch = next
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
	p.Rate, p.Pieces = p.Rate.Add(change.Change), uint64(int64(p.Pieces)+change.Pieces)
	return s.rateChanges.Remove(s.ctx, key)
}

// advanceDue moves the provider on to the next epoch in which it may be challenged.
func (s step) advanceDue(p *types.Provider) error {
	if p.Challenged() {
		p.DueEpoch++
		return nil
	}
	next, _, err := records.First(s.ctx, s.rateChanges, collections.NewPrefixedPairRange[string, types.Epoch](p.Address))
	if err != nil {
		return err
	}
	trial, err := s.nextTrial(p.Address, p.DueEpoch)
	if p.DueEpoch = next.Key.K2(); trial != 0 && (p.DueEpoch == 0 || trial < p.DueEpoch) {
		p.DueEpoch = trial
	}
	return err
}

// creditProof pays the provider for its due epoch, and returns the amount.
func (s step) creditProof(p *types.Provider) (math.Int, error) {
	if p.ProofsAccepted == 0 || p.LastProofEpoch+1 != p.DueEpoch {
		if err := s.streaks.Set(s.ctx, collections.Join(p.Address, p.DueEpoch), p.ProofsAccepted); err != nil {
			return math.Int{}, err
		}
	}
	forHistory, err := s.drawHistoryPay(p.Pieces)
	earned := p.Rate.Add(forHistory)
	p.ProofsAccepted++
	p.LastProofEpoch, p.LastProofHeight = p.DueEpoch, s.height
	p.Earnings, p.Unsettled = p.Earnings.Add(earned), p.Unsettled.Add(p.Rate)
	return earned, err
}

// provedBefore counts the epochs before the one given that the provider has proved.
func (s step) provedBefore(p *types.Provider, epoch types.Epoch) (uint64, error) {
	if epoch > p.LastProofEpoch {
		return p.ProofsAccepted, nil
	}
	streaks := func() *collections.PairRange[string, types.Epoch] {
		return collections.NewPrefixedPairRange[string, types.Epoch](p.Address)
	}
	streak, found, err := records.First(s.ctx, s.streaks, streaks().EndExclusive(epoch).Descending())
	if err != nil || !found {
		return 0, err
	}
	next, found, err := records.First(s.ctx, s.streaks, streaks().StartInclusive(epoch))
	if !found {
		next.Value = p.ProofsAccepted
	}
	return min(streak.Value+uint64(epoch-streak.Key.K2()), next.Value), err
}

// proved reports whether the provider's proof for an epoch was accepted.
func (s step) proved(provider string, epoch types.Epoch) (bool, error) {
	p, err := s.provider(provider)
	if err != nil {
		return false, err
	}
	before, err := s.provedBefore(&p, epoch)
	if err != nil {
		return false, err
	}
	after, err := s.provedBefore(&p, epoch+1)
	return after > before, err
}

// earned is what the holding's provider has been credited for it so far.
func (s step) earned(d *types.Deal, h *types.Holding, p *types.Provider) (math.Int, error) {
	if h.FromEpoch == 0 || d.History {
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

// settle debits the escrow with what the holding has earned. The caller ends or restarts the holding.
func (s step) settle(d *types.Deal, h *types.Holding, p *types.Provider) error {
	earned, err := s.earned(d, h, p)
	if err == nil {
		d.Escrow, p.Unsettled = d.Escrow.Sub(earned), p.Unsettled.Sub(earned)
	}
	return err
}

// unearned is the deal's escrow less all that its providers have been credited from it.
func (s step) unearned(d *types.Deal) (math.Int, error) {
	if d.History {
		return d.Escrow, nil
	}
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
