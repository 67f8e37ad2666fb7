package ledger

import (
	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A proof touches no deal. It credits the provider's whole rate, which a schedule of changes
// keeps equal to the sum of its holdings' rates. A deal's escrow is debited later, once for each
// holding, by counting the epochs that its provider proved.

// changeRate adds a step to a provider's schedule.
func (l *Ledger) changeRate(s *step.Step, change types.RateChange) error {
	if change.Epoch == types.Never {
		return nil
	}
	key := collections.Join(change.Provider, change.Epoch)
	switch sum, err := l.rateChanges.Get(s, key); {
	case err == nil:
		change.Change, change.Pieces = change.Change.Add(sum.Change), change.Pieces+sum.Pieces
	case !records.Missing(err):
		return err
	}
	if change.Change.IsZero() && change.Pieces == 0 {
		return l.rateChanges.Remove(s, key)
	}
	return l.rateChanges.Set(s, key, change)
}

// Schedule adds one slot of the deal to the provider's pay in the future epochs [from, end), or
// takes one away if slots is -1.
func (l *Ledger) Schedule(s *step.Step, d *types.Deal, provider string, from, end types.Epoch, slots int64) error {
	if from >= end {
		return nil
	}
	change := func(epoch types.Epoch, slots int64) error {
		c := types.RateChange{Provider: provider, Epoch: epoch, Change: d.SlotRate.MulRaw(slots)}
		if d.History {
			c.Pieces = slots
		}
		return l.changeRate(s, c)
	}
	if err := change(from, slots); err != nil {
		return err
	}
	if err := change(end, -slots); err != nil {
		return err
	}
	if d.History {
		err := l.history.Update(s, func(h *types.HistoryState) error {
			h.Pieces = uint64(int64(h.Pieces) + slots)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return l.ExpectProof(s, provider, from)
}

// ExpectProof makes sure that the provider is challenged for the next epoch, which is given.
func (l *Ledger) ExpectProof(s *step.Step, provider string, next types.Epoch) error {
	p, err := l.providers.Load(s, provider)
	if err != nil || p.DueEpoch != 0 {
		return err
	}
	p.DueEpoch = next
	return l.providers.Save(s, &p)
}

// RollRate brings the provider's rate up to its due epoch. Every epoch with a change becomes the
// due epoch in its turn, so there is at most one to apply.
func (l *Ledger) RollRate(s *step.Step, p *types.Provider) error {
	key := collections.Join(p.Address, p.DueEpoch)
	change, err := l.rateChanges.Get(s, key)
	if records.Missing(err) {
		return nil
	} else if err != nil {
		return err
	}
	p.Rate, p.Pieces = p.Rate.Add(change.Change), uint64(int64(p.Pieces)+change.Pieces)
	return l.rateChanges.Remove(s, key)
}

// CreditProof pays the provider for its due epoch, and returns the amount.
func (l *Ledger) CreditProof(s *step.Step, p *types.Provider) (math.Int, error) {
	if p.ProofsAccepted == 0 || p.LastProofEpoch+1 != p.DueEpoch {
		if err := l.streaks.Set(s, collections.Join(p.Address, p.DueEpoch), p.ProofsAccepted); err != nil {
			return math.Int{}, err
		}
	}
	forHistory, err := l.drawHistoryPay(s, p.Pieces)
	earned := p.Rate.Add(forHistory)
	p.ProofsAccepted++
	p.LastProofEpoch, p.LastProofHeight = p.DueEpoch, s.Height
	p.Earnings, p.Unsettled = p.Earnings.Add(earned), p.Unsettled.Add(p.Rate)
	return earned, err
}

// provedBefore counts the epochs before the one given that the provider has proved.
func (l *Ledger) provedBefore(s *step.Step, p *types.Provider, epoch types.Epoch) (uint64, error) {
	if epoch > p.LastProofEpoch {
		return p.ProofsAccepted, nil
	}
	streak, found, err := records.First(s, l.streaks, allOf(p.Address).EndExclusive(epoch).Descending())
	if err != nil || !found {
		return 0, err
	}
	next, found, err := records.First(s, l.streaks, allOf(p.Address).StartInclusive(epoch))
	if !found {
		next.Value = p.ProofsAccepted
	}
	return min(streak.Value+uint64(epoch-streak.Key.K2()), next.Value), err
}

// Proved reports whether the provider's proof for an epoch was accepted.
func (l *Ledger) Proved(s *step.Step, provider string, epoch types.Epoch) (bool, error) {
	p, err := l.providers.Load(s, provider)
	if err != nil {
		return false, err
	}
	before, err := l.provedBefore(s, &p, epoch)
	if err != nil {
		return false, err
	}
	after, err := l.provedBefore(s, &p, epoch+1)
	return after > before, err
}

// earned is what the holding's provider has been credited for it so far.
func (l *Ledger) earned(s *step.Step, d *types.Deal, h *types.Holding, p *types.Provider) (math.Int, error) {
	if h.FromEpoch == 0 || d.History {
		return math.ZeroInt(), nil
	}
	until := d.EndEpoch
	if h.State == types.HoldingReleasing {
		until = h.UntilEpoch
	}
	before, err := l.provedBefore(s, p, h.FromEpoch)
	if err != nil {
		return math.Int{}, err
	}
	after, err := l.provedBefore(s, p, until)
	return d.SlotRate.Mul(math.NewIntFromUint64(after - before)), err
}

// Settle debits the escrow with what the holding has earned. The caller ends or restarts the holding.
func (l *Ledger) Settle(s *step.Step, d *types.Deal, h *types.Holding, p *types.Provider) error {
	earned, err := l.earned(s, d, h, p)
	if err == nil {
		d.Escrow, p.Unsettled = d.Escrow.Sub(earned), p.Unsettled.Sub(earned)
	}
	return err
}

// Unearned is the deal's escrow less all that its providers have been credited from it.
func (l *Ledger) Unearned(s *step.Step, d *types.Deal) (math.Int, error) {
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
		h, err := l.holdings.Load(s, claim.Provider, d.Id, claim.Slot)
		if err != nil {
			return left, err
		}
		p, err := l.providers.Load(s, claim.Provider)
		if err != nil {
			return left, err
		}
		earned, err := l.earned(s, d, &h, &p)
		if err != nil {
			return left, err
		}
		left = left.Sub(earned)
	}
	return left, nil
}

func allOf(provider string) *collections.PairRange[string, types.Epoch] {
	return collections.NewPrefixedPairRange[string, types.Epoch](provider)
}

// NextChange is the first epoch in which the provider's rate is to change, or 0.
func (l *Ledger) NextChange(s *step.Step, provider string) (types.Epoch, error) {
	next, _, err := records.First(s, l.rateChanges, allOf(provider))
	return next.Key.K2(), err
}

// Forget deletes up to limit of a provider's runs of proofs, and reports whether that was surely all.
func (l *Ledger) Forget(s *step.Step, provider string, limit int) (done bool, _ error) {
	streaks, err := records.Take(s, l.streaks, allOf(provider), limit)
	if err != nil {
		return false, err
	}
	return len(streaks) < limit, records.Each(streaks, func(streak collections.KeyValue[scheduleKey, uint64]) error {
		return l.streaks.Remove(s, streak.Key)
	})
}
