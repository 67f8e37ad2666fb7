package keeper

import (
	"cmp"
	"context"
	"strings"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// scheduleReturn starts or stops the time of a balance that is too small to be its own deposit.
func scheduleReturn(s *step.Step, b *types.RenewalBalance) {
	if b.Balance.GTE(s.Rules.DealDeposit) {
		b.ReturnEpoch = 0
	} else {
		b.ReturnEpoch = cmp.Or(b.ReturnEpoch, s.Now.Number+types.IdleEpochs)
	}
}

// returnSmallBalance pays such a balance back, or starts its time again if its owner has a deal.
func (j *renewals) returnSmallBalance(s *step.Step, owner string) error {
	inUse, err := j.deals.anyOf(s, owner)
	if err != nil {
		return err
	}
	return j.updateBalance(s, owner, func(b *types.RenewalBalance) error {
		b.ReturnEpoch = 0
		if inUse {
			return nil
		}
		amount := b.Balance
		b.Balance = amount.Sub(amount)
		return j.ledger.PayBack(s, owner, amount)
	})
}

func (j *renewals) balance(s *step.Step, owner string) (types.RenewalBalance, error) {
	b, err := j.balances.Get(s, owner)
	if records.Missing(err) {
		return types.RenewalBalance{Owner: owner, Balance: math.ZeroInt()}, nil
	}
	return b, err
}

// updateBalance keeps no record of an empty balance.
func (j *renewals) updateBalance(s *step.Step, owner string, change func(*types.RenewalBalance) error) error {
	b, err := j.balance(s, owner)
	if err != nil {
		return err
	}
	existed := b.Balance.IsPositive()
	switch err := change(&b); {
	case err != nil:
		return err
	case b.Balance.IsPositive():
		scheduleReturn(s, &b)
		return j.balances.Set(s, owner, b)
	case existed:
		return j.balances.Remove(s, owner)
	default:
		return nil
	}
}

func (m msgServer) FundRenewals(ctx context.Context, msg *types.MsgFundRenewals,
) (*types.MsgFundRenewalsResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	sender, senderErr := types.CanonicalAddress("sender", msg.Sender)
	owner, ownerErr := types.CanonicalAddress("owner", cmp.Or(msg.Owner, msg.Sender))
	amount, amountErr := types.AmountOf("the amount", msg.Amount)
	if err := cmp.Or(senderErr, ownerErr, amountErr); err != nil {
		return nil, err
	}
	if amount.IsZero() {
		return nil, types.ErrInvalid.Wrap("the amount must be more than zero")
	}
	return &types.MsgFundRenewalsResponse{}, m.renewals.updateBalance(s, owner, func(b *types.RenewalBalance) error {
		b.Balance, b.Refilled = b.Balance.Add(amount), true
		return m.ledger.Take(s, sender, amount, "into the renewal balance")
	})
}

func (m msgServer) WithdrawRenewals(ctx context.Context, msg *types.MsgWithdrawRenewals,
) (*types.MsgWithdrawRenewalsResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	owner, err := types.CanonicalAddress("owner", msg.Owner)
	if err != nil {
		return nil, err
	}
	var response types.MsgWithdrawRenewalsResponse
	return &response, m.renewals.updateBalance(s, owner, func(b *types.RenewalBalance) (err error) {
		amount := b.Balance
		if msg.Amount != nil {
			if amount, err = types.AmountOf("the amount", *msg.Amount); err != nil {
				return err
			}
		}
		if amount.IsZero() || amount.GT(b.Balance) {
			return types.ErrNothingOwed.Wrapf("the renewal balance has %s", types.Coin(b.Balance))
		}
		b.Balance = b.Balance.Sub(amount)
		return m.ledger.Pay(s, owner, amount)
	})
}

func (q queryServer) Renewals(ctx context.Context, req *types.QueryRenewalsRequest,
) (*types.QueryRenewalsResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryRenewalsResponse) error {
		owner, err := types.CanonicalAddress("owner", strings.TrimSpace(req.Owner))
		if err != nil {
			return err
		}
		b, balanceErr := q.renewals.balance(s, owner)
		rate, rateErr := q.deals.renewalRates.get(s, owner)
		if err := cmp.Or(balanceErr, rateErr); err != nil {
			return err
		}
		r.Balance, r.PerEpoch = types.Coin(b.Balance), types.Coin(rate)
		return nil
	})
}
