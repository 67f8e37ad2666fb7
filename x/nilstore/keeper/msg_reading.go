package keeper

import (
	"cmp"
	"context"
	"strings"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (m msgServer) FundReads(ctx context.Context, msg *types.MsgFundReads) (*types.MsgFundReadsResponse, error) {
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
	return &types.MsgFundReadsResponse{}, m.reading.Fund(s, sender, owner, amount)
}

func (m msgServer) SetReadingKey(ctx context.Context, msg *types.MsgSetReadingKey,
) (*types.MsgSetReadingKeyResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	owner, err := types.CanonicalAddress("owner", msg.Owner)
	if err != nil {
		return nil, err
	}
	key, err := m.reading.SetKey(s, owner, msg)
	return &types.MsgSetReadingKeyResponse{Key: key}, err
}

func (m msgServer) WithdrawReads(ctx context.Context, msg *types.MsgWithdrawReads,
) (*types.MsgWithdrawReadsResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	owner, err := types.CanonicalAddress("owner", msg.Owner)
	if err != nil {
		return nil, err
	}
	epoch, err := m.reading.Withdraw(s, owner)
	return &types.MsgWithdrawReadsResponse{Epoch: epoch}, err
}

func (m msgServer) RedeemVouchers(ctx context.Context, msg *types.MsgRedeemVouchers,
) (*types.MsgRedeemVouchersResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	response := types.MsgRedeemVouchersResponse{Earned: types.Coin(math.ZeroInt())}
	return &response, m.providers.Update(s, msg.Provider, func(p *types.Provider) error {
		before := p.ReadEarnings
		earned, err := m.reading.Redeem(s, p, msg.Vouchers)
		if err != nil {
			return err
		}
		response.Earned = types.Coin(earned)
		return s.Emit(&types.EventVouchersRedeemed{Provider: p.Address, Earned: p.ReadEarnings - before})
	})
}

func (q queryServer) Reads(ctx context.Context, req *types.QueryReadsRequest) (*types.QueryReadsResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryReadsResponse) error {
		owner, err := types.CanonicalAddress("owner", strings.TrimSpace(req.Owner))
		if err != nil {
			return err
		}
		balance, err := q.reading.Balance(s, owner)
		if err != nil {
			return err
		}
		r.Balance, r.Epoch, r.Price = types.Coin(math.NewIntFromUint64(balance)), s.Now.Number, s.Rules.ReadPrice
		r.Keys, err = q.reading.KeysOf(s, owner)
		return err
	})
}

func (q queryServer) ReadingKey(ctx context.Context, req *types.QueryReadingKeyRequest,
) (*types.QueryReadingKeyResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryReadingKeyResponse) (err error) {
		if r.Key, err = q.reading.Key(s, types.ReadingKeyID(req.KeyId)); err != nil {
			return err
		}
		r.Epoch = s.Now.Number
		if r.Balance, err = q.reading.Balance(s, r.Key.Owner); err != nil || req.Provider == "" {
			return err
		}
		provider, err := types.CanonicalAddress("provider", strings.TrimSpace(req.Provider))
		if err != nil {
			return err
		}
		r.Total, err = q.reading.Total(s, r.Key.Id, provider)
		return err
	})
}
