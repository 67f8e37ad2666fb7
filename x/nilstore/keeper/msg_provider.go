package keeper

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (m msgServer) RegisterProvider(ctx context.Context, msg *types.MsgRegisterProvider) (*types.MsgRegisterProviderResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	bond, err := types.AmountOf("the bond", msg.Bond)
	if err != nil {
		return nil, err
	}
	p, err := s.provider(msg.Provider)
	switch {
	case errors.Is(err, types.ErrProviderNotFound):
		number, err := s.nextProvider.Next(ctx)
		if err != nil {
			return nil, err
		}
		p = types.NewProvider(number, strings.ToLower(msg.Provider), "", "", 0, math.ZeroInt())
	case err != nil:
		return nil, err
	case p.Status != types.ProviderLeft:
		return nil, types.ErrProviderExists.Wrapf("%s is %s", p.Address, p.Status.Word())
	}
	p.Status, p.Paused = types.ProviderActive, false
	p.Endpoint, p.Moniker, p.Capacity = strings.TrimSpace(msg.Endpoint), strings.TrimSpace(msg.Moniker), msg.Capacity
	if err := p.ValidateTerms(); err != nil {
		return nil, err
	}
	if err := s.setBond(&p, bond); err != nil {
		return nil, err
	}
	return &types.MsgRegisterProviderResponse{}, errors.Join(s.saveProvider(&p), s.emitProvider(&p))
}

// changeProvider is the frame of a message in which a provider changes its own record.
func (m msgServer) changeProvider(ctx context.Context, address string, change func(step, *types.Provider) error) error {
	s, err := m.begin(ctx)
	if err != nil {
		return err
	}
	return s.updateProvider(address, func(p *types.Provider) error {
		if p.Status == types.ProviderLeft {
			return types.ErrProviderStatus.Wrap("the provider has left and must register again")
		}
		if err := change(s, p); err != nil {
			return err
		}
		return s.emitProvider(p)
	})
}

func (m msgServer) UpdateProvider(ctx context.Context, msg *types.MsgUpdateProvider) (*types.MsgUpdateProviderResponse, error) {
	return &types.MsgUpdateProviderResponse{}, m.changeProvider(ctx, msg.Provider, func(s step, p *types.Provider) (err error) {
		p.Endpoint = cmp.Or(strings.TrimSpace(msg.Endpoint), p.Endpoint)
		p.Moniker = cmp.Or(strings.TrimSpace(msg.Moniker), p.Moniker)
		p.Capacity = cmp.Or(msg.Capacity, p.Capacity)
		// A provider whose bond has fallen short can still move to a new endpoint.
		if err := p.ValidateTerms(); err != nil || msg.Bond == nil && msg.Capacity == 0 {
			return err
		}
		bond := p.Bond
		if msg.Bond != nil {
			if bond, err = types.AmountOf("the bond", *msg.Bond); err != nil {
				return err
			}
		}
		return s.setBond(p, bond)
	})
}

func (m msgServer) PauseProvider(ctx context.Context, msg *types.MsgPauseProvider) (*types.MsgPauseProviderResponse, error) {
	return &types.MsgPauseProviderResponse{}, m.changeProvider(ctx, msg.Provider, func(_ step, p *types.Provider) error {
		p.Paused = true
		return nil
	})
}

func (m msgServer) ResumeProvider(ctx context.Context, msg *types.MsgResumeProvider) (*types.MsgResumeProviderResponse, error) {
	return &types.MsgResumeProviderResponse{}, m.changeProvider(ctx, msg.Provider, func(s step, p *types.Provider) error {
		if p.Status == types.ProviderLeaving {
			return types.ErrProviderStatus.Wrap("the provider is leaving")
		}
		if p.Status == types.ProviderJailed {
			if s.now.Number < p.JailedUntilEpoch {
				return types.ErrProviderStatus.Wrapf("the provider is jailed until epoch %d", p.JailedUntilEpoch)
			}
			if err := s.requireEvicted(p); err != nil {
				return err
			}
		}
		p.Status, p.Paused = types.ProviderActive, false
		return s.requireBond(p.Bond, p.Capacity)
	})
}

func (m msgServer) Leave(ctx context.Context, msg *types.MsgLeave) (*types.MsgLeaveResponse, error) {
	return &types.MsgLeaveResponse{}, m.changeProvider(ctx, msg.Provider, func(s step, p *types.Provider) error {
		if p.Status == types.ProviderJailed {
			if err := s.requireEvicted(p); err != nil {
				return err
			}
		}
		switch {
		case p.Used == 0:
			return s.finishLeaving(p)
		case p.Status == types.ProviderLeaving:
			return nil
		default:
			p.Status = types.ProviderLeaving
			return s.evictions.Set(ctx, p.Address, 0)
		}
	})
}

func (m msgServer) Withdraw(ctx context.Context, msg *types.MsgWithdraw) (*types.MsgWithdrawResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	var response types.MsgWithdrawResponse
	return &response, s.updateProvider(msg.Provider, func(p *types.Provider) error {
		amount := p.Earnings.Add(s.takeUnbonded(p))
		if amount.IsZero() && p.Unbonding.IsPositive() {
			return types.ErrNothingOwed.Wrapf("%s is unbonding until epoch %d", types.Coin(p.Unbonding), p.UnbondingEpoch)
		} else if amount.IsZero() {
			return types.ErrNothingOwed.Wrap("the provider has no earnings")
		}
		p.Earnings, response.Amount = math.ZeroInt(), types.Coin(amount)
		return s.payOut(p, amount)
	})
}
