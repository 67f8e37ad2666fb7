package payer

import (
	"context"
	"errors"
	"fmt"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The urgent renewals are a thirtieth of a term, which is a day by default, and at least a few epochs.
const urgentDivisor, urgentEpochs = 30, 4

// renewalTargets returns what the renewal balance needs for the near future, and for one more term of every deal.
func (c Config) renewalTargets(f *funds) (urgent, wanted int64) {
	if f.granted {
		return 0, 0
	}
	cost := func(epochs uint64) int64 { return unil(math.NewInt(f.perEpoch).Mul(math.NewIntFromUint64(epochs))) }
	term := f.params.EpochsFor(c.Term)
	return cost(min(term, max(term/urgentDivisor, urgentEpochs))), cost(term)
}

// lacks is what it takes to bring the renewal balance up to a target.
func (f *funds) lacks(target int64) sum {
	if f.renewals >= target {
		return sum{}
	}
	return sum{money: target - f.renewals + f.fee(gasPerTransfer), budget: target - f.renewals}
}

func (f *funds) withdrawable() int64 {
	if f.granted {
		return 0
	}
	return max(f.renewals-f.fee(gasPerTransfer), 0)
}

// refill returns what to pay into the renewal balance now, and as which use. It is called with mu held.
func (p *Payer) refill() (amount int64, use Use) {
	f := p.funds
	within := func(use Use, target int64) int64 {
		spare := p.spare(use, p.backlog)
		spare.money -= f.fee(gasPerTransfer)
		return min(target-f.renewals, spare.least())
	}
	// It is filled when a good part is missing, and not for every new deal or by sums too small to matter.
	urgent, wanted := p.config.renewalTargets(f)
	if low(f.renewals, wanted) && within(renewals, wanted) > wanted/1000 {
		amount, use = within(renewals, wanted), renewals
	}
	if low(f.renewals+amount, urgent) && within(urgentRenewals, urgent) > amount {
		amount, use = within(urgentRenewals, urgent), urgentRenewals
	}
	return amount, use
}

func low(balance, target int64) bool { return balance < target-target/4 }

// fundRenewals keeps enough in the renewal balance for one more term of every deal, so that the data outlasts the
// worker. It returns an error if the balance stays low.
func (p *Payer) fundRenewals(ctx context.Context) error {
	p.mu.Lock()
	f := p.funds
	amount, use := p.refill()
	p.mu.Unlock()

	cause := errors.New("the key's balance or daily-budget is too small")
	if amount > 0 {
		msg := &types.MsgFundRenewals{Sender: f.link.Owner(), Amount: types.Coin(math.NewInt(amount))}
		err := p.spend(ctx, use, p.config.bill(f, amount, 0, gasPerTransfer), func() (spent bool, _ error) {
			err := f.link.Send(ctx, msg)
			return err == nil || errors.Is(err, chain.ErrUnconfirmed), err
		})
		if err != nil {
			amount, cause = 0, err
		}
	}
	_, wanted := p.config.renewalTargets(f)
	if !low(f.renewals+amount, wanted) {
		return nil
	}
	return fmt.Errorf("its renewal balance has %d%s of the %d%[2]s for another term: %[4]w",
		f.renewals+amount, types.Denom, wanted, cause)
}

// Provide has the key hold the Deposits and Gas of a transaction that the worker is about to send itself, for data
// that it has acknowledged. It takes what it can of any lack from the renewal balance.
func (p *Payer) Provide(ctx context.Context, load Load) error {
	if err := p.Look(ctx); err != nil {
		return err
	}
	return p.withdraw(ctx, load)
}

// withdraw takes from the renewal balance what the key lacks for the payments under way, and for the Deposits and Gas
// of the backlog or of another load.
func (p *Payer) withdraw(ctx context.Context, other Load) error {
	p.withdrawing.Lock()
	defer p.withdrawing.Unlock()
	p.mu.Lock()
	f := p.funds
	extras := Load{Deposits: max(p.backlog.Deposits, other.Deposits), Gas: max(p.backlog.Gas, other.Gas)}
	lacking := p.config.price(f, extras).money + f.withdrawable() - p.spare(Acknowledged, Load{}).money
	p.mu.Unlock()
	if lacking <= 0 || f.withdrawable() == 0 {
		return nil
	}
	amount := types.Coin(math.NewInt(min(lacking+f.fee(gasPerTransfer), f.renewals)))
	if err := f.link.Send(ctx, &types.MsgWithdrawRenewals{Owner: f.link.Owner(), Amount: &amount}); err != nil {
		return fmt.Errorf("cannot take %s from the renewal balance: %w", amount, err)
	}
	p.config.Log.Warn("took money from the renewal balance for acknowledged data", "amount", amount.String())
	return p.Look(ctx)
}
