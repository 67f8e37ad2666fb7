package s3

import (
	"context"
	"errors"
	"fmt"
	stdmath "math"
	"time"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// funds is what the worker's key had when it last looked, in unil.
type funds struct {
	balance, renewals float64
	// problem is set if the renewal balance is too low, and cannot be filled.
	problem error
}

func (n *network) funds() funds { return *n.money.Load() }

// unil cuts an amount down to what any budget can hold.
func unil(amount math.Int) uint64 {
	if !amount.IsUint64() {
		return stdmath.MaxUint64
	}
	return amount.Uint64()
}

// spend takes an amount from today's budget for a payment, which says whether it may have been made.
func (n *network) spend(amount uint64, pay func() (spent bool, _ error)) error {
	now := time.Now()
	if amount > 0 {
		if reserved, err := n.budget.Reserve(now, amount); err != nil {
			return err
		} else if !reserved {
			return fmt.Errorf("a deal costs %d%s, and daily-budget has %d%[2]s left today", amount, types.Denom, n.budget.Left(now))
		}
	}
	spent, err := pay()
	if !spent && amount > 0 {
		err = errors.Join(err, n.budget.Release(now, amount))
	}
	return err
}

// fundRenewals keeps enough in the renewal balance for one more term of every deal, so that the data
// outlasts the worker. It looks at the balances even if it is not to pay.
func (n *network) fundRenewals(ctx context.Context, pay bool) {
	l, err := n.connect(ctx)
	if err != nil {
		return // The sealer reports a node that does not answer.
	}
	renewals, renewalsErr := l.node.Nilstore().Renewals(ctx, &types.QueryRenewalsRequest{Owner: n.owner})
	params, paramsErr := l.node.Nilstore().Params(ctx, &types.QueryParamsRequest{})
	balance, balanceErr := worker.Balance(ctx, l.node, n.owner)
	if errors.Join(renewalsErr, paramsErr, balanceErr) != nil {
		return
	}
	var f funds
	f.balance, _ = balance.BigInt().Float64()
	f.renewals, _ = renewals.Balance.Amount.BigInt().Float64()
	defer func() { n.money.Store(&f) }()

	// It is filled when a quarter is missing, and not for every new deal.
	has, wanted := renewals.Balance.Amount, renewals.PerEpoch.Amount.Mul(math.NewIntFromUint64(params.Params.EpochsFor(time.Duration(n.config.Term))))
	if !pay || has.GTE(wanted.MulRaw(3).QuoRaw(4)) {
		return
	}
	// Half of the key's money stays for new deals and fees. A sum too small to matter is not worth a fee.
	amount := min(unil(wanted.Sub(has)), unil(balance.QuoRaw(2)), n.budget.Left(time.Now()))
	err = errors.New("the key's balance or daily-budget is too small")
	if amount > unil(wanted.QuoRaw(1000)) {
		err = n.spend(amount, func() (spent bool, _ error) {
			err := l.send(ctx, &types.MsgFundRenewals{Sender: n.owner, Amount: types.Coin(math.NewIntFromUint64(amount))})
			return err == nil || errors.Is(err, chain.ErrUnconfirmed) || ctx.Err() != nil, err
		})
	}
	if err != nil {
		f.problem = fmt.Errorf("its renewal balance has %s of the %s for another term: %w", renewals.Balance, types.Coin(wanted), err)
	}
}
