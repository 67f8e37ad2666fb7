package reading

import (
	"errors"

	"cosmossdk.io/collections"
	errorsmod "cosmossdk.io/errors"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Redeem adds to the provider's earnings what the vouchers owe it, and returns that. The caller saves the provider.
func (a *Accounts) Redeem(s *step.Step, p *types.Provider, vouchers []types.Voucher) (math.Int, error) {
	earned := math.ZeroInt()
	if len(vouchers) == 0 || len(vouchers) > types.MaxVouchersPerMessage {
		return earned, types.ErrInvalid.Wrapf("a message redeems from 1 to %d vouchers, not %d",
			types.MaxVouchersPerMessage, len(vouchers))
	}
	s.GasMeter().ConsumeGas(uint64(len(vouchers))*types.GasVerifyVoucher, "vouchers")
	for i := range vouchers {
		paid, err := a.redeem(s, p.Address, &vouchers[i])
		if err != nil {
			return earned, errorsmod.Wrapf(err, "voucher %d", i)
		}
		earned = earned.Add(math.NewIntFromUint64(paid))
		p.ReadEarnings += min(paid, ^p.ReadEarnings)
	}
	p.Earnings = p.Earnings.Add(earned)
	return earned, nil
}

// redeem fails for nothing that the reader can bring about, so that no reader can spoil a provider's batch.
func (a *Accounts) redeem(s *step.Step, provider string, v *types.Voucher) (paid uint64, _ error) {
	key, err := a.Key(s, v.KeyId)
	if errors.Is(err, types.ErrNotFound) || err == nil && ended(s, &key) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	if err := key.Verify(v, s.ChainID(), provider); err != nil {
		return 0, err
	}
	total, err := a.Total(s, key.Id, provider)
	if err != nil || v.Total <= total {
		return 0, err
	}
	balance, err := a.Balance(s, key.Owner)
	if err != nil {
		return 0, err
	}
	due := v.Total - total
	paid = min(due, key.Available(balance))
	key.Spent += min(paid, ^key.Spent)
	if err := a.setBalance(s, key.Owner, balance-paid); err != nil {
		return 0, err
	}
	covered, err := a.overdraw(s, &key, due-paid)
	if err != nil {
		return 0, err
	}
	if err := a.totals.Set(s, collections.Join(key.Id, provider), v.Total); err != nil {
		return 0, err
	}
	return paid + covered, a.keys.Set(s, key.Id, key)
}

// overdraw covers what it can of a shortfall from the key's deposit, and gives the stakers as much again. A reader that
// empties its balance through a provider of its own, to cheat the others, thus loses half of the deposit at least.
func (a *Accounts) overdraw(s *step.Step, key *types.ReadingKey, shortfall uint64) (covered uint64, _ error) {
	if shortfall == 0 {
		return 0, nil
	}
	taken := min(2*shortfall, key.Deposit)
	key.Deposit -= taken
	if key.Deposit == 0 {
		expire(s, key, s.Now.Number)
	}
	return taken / 2, a.ledger.PayAsFee(s, math.NewIntFromUint64(taken-taken/2))
}
