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
		return s.renewalBalances.Set(s.ctx, owner, b)
	case existed:
		return s.renewalBalances.Remove(s.ctx, owner)
	default:
		return nil
	}
}

func (m msgServer) SetRenewal(ctx context.Context, msg *types.MsgSetRenewal) (*types.MsgSetRenewalResponse, error) {
	return &types.MsgSetRenewalResponse{}, m.changeOwnDeal(ctx, msg.Owner, msg.DealId, func(s step, d *types.Deal) (err error) {
		if d.Renewal = nil; msg.Epochs == 0 {
			return nil
		}
		if msg.Epochs > s.rules.MaxTermEpochs {
			return types.ErrInvalid.Wrapf("a renewal adds at most %d epochs, not %d", s.rules.MaxTermEpochs, msg.Epochs)
		}
		cost := d.Cost(msg.Epochs)
		d.Renewal = &types.Renewal{Epochs: msg.Epochs, MaxPrice: cost}
		if msg.MaxPrice != nil {
			if d.Renewal.MaxPrice, err = types.AmountOf("the highest price", *msg.MaxPrice); err != nil {
				return err
			}
		}
		if cost.GT(d.Renewal.MaxPrice) {
			return types.ErrPriceTooHigh.Wrapf("renewing deal %d costs %s, above the limit of %s", d.Id, types.Coin(cost), msg.MaxPrice)
		}
		return nil
	})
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

// renew extends a deal that is due. One that cannot be renewed leaves the queue, so that no number of
// such deals holds up the others.
func (s step) renew(id types.DealID) error {
	return s.updateDeal(id, func(d *types.Deal) error {
		return s.updateBalance(d.Owner, func(b *types.RenewalBalance) error {
			epochs, err := s.affordable(d, b.Balance)
			if err != nil {
				return err
			}
			if epochs == 0 {
				if d.Renewal.Dry = true; b.Balance.LT(d.Cost(1)) {
					b.Refilled = false
				} else {
					// No funding would help.
					d.Renewal = nil
				}
				return s.emit(&types.EventRenewalFailed{DealId: d.Id, Owner: d.Owner})
			}
			b.Balance = b.Balance.Sub(d.Cost(epochs))
			return s.lengthen(d, d.Owner, epochs)
		})
	})
}

// affordable is how many epochs to renew a deal for. A balance that is short of a whole renewal of all
// its owner's deals is shared, so that they end at about the same time.
func (s step) affordable(d *types.Deal, balance math.Int) (uint64, error) {
	if s.requireLive(d) != nil || balance.LT(d.Cost(1)) || d.Cost(d.Renewal.Epochs).GT(d.Renewal.MaxPrice) {
		return 0, nil
	}
	epochs := min(d.Renewal.Epochs, s.roomToExtend(d))
	rate, err := s.deals.Indexes.renewalRates.get(s.ctx, d.Owner)
	if err != nil || rate.IsZero() {
		return epochs, err
	}
	return math.MinInt(math.NewIntFromUint64(epochs), math.MaxInt(balance.Quo(rate), math.OneInt())).Uint64(), nil
}

// wake puts one of an owner's deals that ran dry back in the queue, and gives the next owner its turn.
// It is done once none is left, or the balance has run out again.
func (s step) wake(owner string) error {
	id, found, err := s.deals.Indexes.dry.lookUp(s.ctx, owner)
	if err != nil {
		return err
	}
	if found {
		return s.updateDeal(id, func(d *types.Deal) error { d.Renewal.Dry = false; return nil })
	}
	return s.updateBalance(owner, func(b *types.RenewalBalance) error { b.Refilled = false; return nil })
}

// drainRefills takes owners in turn, so that one with very many deals does not hold up the rest.
func (s step) drainRefills() error {
	refilled := s.renewalBalances.Indexes.refilled
	return inTurns(s, refilled.name, refilled.KeySet, wakesPerBlock,
		func(address string) collections.Pair[bool, string] { return collections.Join(true, address) },
		func(s step, entry collections.Pair[bool, string]) error { return s.wake(entry.K2()) })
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
