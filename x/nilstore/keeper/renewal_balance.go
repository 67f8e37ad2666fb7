package keeper

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// renewalRates has, for each owner, what an epoch of all its renewing deals costs. It is an index, so
// it cannot drift from them.
type renewalRates struct {
	byOwner collections.Map[string, math.Int]
}

func (r renewalRates) get(ctx context.Context, owner string) (math.Int, error) {
	rate, err := r.byOwner.Get(ctx, owner)
	if errors.Is(err, collections.ErrNotFound) {
		return math.ZeroInt(), nil
	}
	return rate, err
}

func (r renewalRates) Reference(ctx context.Context, _ types.DealID, d types.Deal, previous func() (types.Deal, error)) error {
	old, err := previous()
	if err != nil && !errors.Is(err, collections.ErrNotFound) {
		return err
	}
	change, owner := d.RenewalRate().Sub(old.RenewalRate()), cmp.Or(d.Owner, old.Owner)
	if change.IsZero() {
		return nil
	}
	rate, err := r.get(ctx, owner)
	if err != nil {
		return err
	}
	if rate = rate.Add(change); rate.IsZero() {
		return r.byOwner.Remove(ctx, owner)
	}
	return r.byOwner.Set(ctx, owner, rate)
}

func (r renewalRates) Unreference(ctx context.Context, id types.DealID, previous func() (types.Deal, error)) error {
	return r.Reference(ctx, id, types.Deal{}, previous)
}

func (s step) renewalBalance(owner string) (types.RenewalBalance, error) {
	b, err := s.renewalBalances.Get(s.ctx, owner)
	if errors.Is(err, collections.ErrNotFound) {
		return types.RenewalBalance{Owner: owner, Balance: math.ZeroInt()}, nil
	}
	return b, err
}

// updateBalance keeps no record of an empty balance.
func (s step) updateBalance(owner string, change func(*types.RenewalBalance) error) error {
	b, err := s.renewalBalance(owner)
	if err != nil {
		return err
	}
	existed := b.Balance.IsPositive()
	switch err := change(&b); {
	case err != nil:
		return err
	case b.Balance.IsPositive():
		s.scheduleReturn(&b)
		return s.renewalBalances.Set(s.ctx, owner, b)
	case existed:
		return s.renewalBalances.Remove(s.ctx, owner)
	default:
		return nil
	}
}

func (m msgServer) FundRenewals(ctx context.Context, msg *types.MsgFundRenewals) (*types.MsgFundRenewalsResponse, error) {
	s, err := m.begin(ctx)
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
	return &types.MsgFundRenewalsResponse{}, s.updateBalance(owner, func(b *types.RenewalBalance) error {
		b.Balance, b.Refilled = b.Balance.Add(amount), true
		return s.take(sender, amount, "into the renewal balance")
	})
}

func (m msgServer) WithdrawRenewals(ctx context.Context, msg *types.MsgWithdrawRenewals) (*types.MsgWithdrawRenewalsResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	owner, err := types.CanonicalAddress("owner", msg.Owner)
	if err != nil {
		return nil, err
	}
	return &types.MsgWithdrawRenewalsResponse{}, s.updateBalance(owner, func(b *types.RenewalBalance) (err error) {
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
		return s.pay(owner, amount)
	})
}

func (q queryServer) Renewals(ctx context.Context, req *types.QueryRenewalsRequest) (*types.QueryRenewalsResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryRenewalsResponse) error {
		owner, err := types.CanonicalAddress("owner", strings.TrimSpace(req.Owner))
		if err != nil {
			return err
		}
		b, balanceErr := s.renewalBalance(owner)
		rate, rateErr := s.deals.Indexes.renewalRates.get(s.ctx, owner)
		if err := errors.Join(balanceErr, rateErr); err != nil {
			return err
		}
		r.Balance, r.PerEpoch = types.Coin(b.Balance), types.Coin(rate)
		return nil
	})
}
