package ledger

import (
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// RequireBond refuses a bond that is too small for a capacity.
func RequireBond(s *step.Step, bond math.Int, capacity uint64) error {
	if required := s.Rules.RequiredBond(capacity); bond.LT(required) {
		return types.ErrBondTooSmall.Wrapf("a capacity of %d bytes needs %s, not %s",
			capacity, types.Coin(required), types.Coin(bond))
	}
	return nil
}

// SetBond takes more from the provider's account, or starts unbonding the excess.
func (l *Ledger) SetBond(s *step.Step, p *types.Provider, bond math.Int) error {
	if err := RequireBond(s, bond, p.Capacity); err != nil {
		return err
	}
	if bond.LT(p.Bond) {
		return l.Unbond(s, p, p.Bond.Sub(bond))
	}
	more := bond.Sub(p.Bond)
	p.Bond = bond
	return l.Take(s, p.Address, more, "the bond")
}

// Unbond restarts the delay for all that is still unbonding; what has finished is paid out.
func (l *Ledger) Unbond(s *step.Step, p *types.Provider, amount math.Int) error {
	finished := TakeUnbonded(s, p)
	p.Bond, p.Unbonding = p.Bond.Sub(amount), p.Unbonding.Add(amount)
	p.UnbondingEpoch = s.Now.Number + types.Epoch(s.Rules.UnbondingEpochs)
	return l.PayOut(s, p, finished)
}

// MayBeSlashed reports whether the provider has holdings that it has stopped proving. None of its
// bond is released meanwhile.
func MayBeSlashed(p *types.Provider) bool { return p.Slots > 0 && (p.Suspect() || p.LastMiss() != 0) }

// TakeUnbonded removes from the record the bond whose delay is over, and returns it.
func TakeUnbonded(s *step.Step, p *types.Provider) math.Int {
	if s.Now.Number < p.UnbondingEpoch || MayBeSlashed(p) {
		return math.ZeroInt()
	}
	amount := p.Unbonding
	p.Unbonding, p.UnbondingEpoch = math.ZeroInt(), 0
	return amount
}

// PayOut pays a provider an amount that the caller has taken off its record.
func (l *Ledger) PayOut(s *step.Step, p *types.Provider, amount math.Int) error {
	if amount.IsZero() {
		return nil
	}
	if err := l.Pay(s, p.Address, amount); err != nil {
		return err
	}
	return s.Emit(&types.EventWithdrawn{Provider: p.Address, Amount: amount})
}
