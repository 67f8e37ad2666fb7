package keeper

import (
	"errors"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (s step) emitProvider(p *types.Provider) error {
	return s.emit(&types.EventProviderUpdated{
		Provider: p.Address, Status: p.Status, Paused: p.Paused, Endpoint: p.Endpoint, Capacity: p.Capacity, Bond: p.Bond, Suspect: p.Suspect(),
	})
}

func (s step) requireBond(bond math.Int, capacity uint64) error {
	if required := s.rules.RequiredBond(capacity); bond.LT(required) {
		return types.ErrBondTooSmall.Wrapf("a capacity of %d bytes needs %s, not %s", capacity, types.Coin(required), types.Coin(bond))
	}
	return nil
}

// setBond takes more from the provider's account, or starts unbonding the excess.
func (s step) setBond(p *types.Provider, bond math.Int) error {
	if err := s.requireBond(bond, p.Capacity); err != nil {
		return err
	}
	if bond.LT(p.Bond) {
		return s.unbond(p, p.Bond.Sub(bond))
	}
	more := bond.Sub(p.Bond)
	p.Bond = bond
	return s.take(p.Address, more, "the bond")
}

// unbond restarts the delay for all that is still unbonding; what has finished is paid out.
func (s step) unbond(p *types.Provider, amount math.Int) error {
	finished := s.takeUnbonded(p)
	p.Bond, p.Unbonding = p.Bond.Sub(amount), p.Unbonding.Add(amount)
	p.UnbondingEpoch = s.now.Number + types.Epoch(s.rules.UnbondingEpochs)
	return s.payOut(p, finished)
}

// mayBeSlashed reports whether the provider has holdings that it has stopped proving. None of its
// bond is released meanwhile.
func mayBeSlashed(p *types.Provider) bool { return p.Slots > 0 && (p.Suspect() || p.LastMiss() != 0) }

// takeUnbonded removes from the record the bond whose delay is over, and returns it.
func (s step) takeUnbonded(p *types.Provider) math.Int {
	if s.now.Number < p.UnbondingEpoch || mayBeSlashed(p) {
		return math.ZeroInt()
	}
	amount := p.Unbonding
	p.Unbonding, p.UnbondingEpoch = math.ZeroInt(), 0
	return amount
}

func (s step) payOut(p *types.Provider, amount math.Int) error {
	if amount.IsZero() {
		return nil
	}
	return errors.Join(s.pay(p.Address, amount), s.emit(&types.EventWithdrawn{Provider: p.Address, Amount: amount}))
}

// finishLeaving unbonds a provider that holds nothing.
func (s step) finishLeaving(p *types.Provider) error {
	clearSuspicion(p)
	p.Status = types.ProviderLeft
	if err := s.unbond(p, p.Bond); err != nil {
		return err
	}
	return s.emitProvider(p)
}

func (s step) requireOutOfJail(p *types.Provider) error {
	if s.now.Number < p.JailedUntilEpoch {
		return types.ErrProviderStatus.Wrapf("the provider is jailed until epoch %d", p.JailedUntilEpoch)
	}
	return nil
}
