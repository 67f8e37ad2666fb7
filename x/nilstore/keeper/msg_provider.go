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
	domain, err := types.ParseDomain(msg.Domain)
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
		if number >= types.MaxProviders {
			return nil, types.ErrInvalid.Wrapf("at most %d addresses can ever register", types.MaxProviders)
		}
		p = types.NewProvider(number, strings.ToLower(msg.Provider), "", "", 0, math.ZeroInt())
		p.Domain = domain
		if err := s.numbered.Set(ctx, number, p.Address); err != nil {
			return nil, err
		}
	case err != nil:
		return nil, err
	case p.Status != types.ProviderLeft:
		return nil, types.ErrProviderExists.Wrapf("%s is %s", p.Address, p.Status.Word())
	}
	if err := s.requireOutOfJail(&p); err != nil {
		return nil, err
	}
	p.Status, p.Paused = types.ProviderActive, false
	p.MoveDomain(domain, s.now.Number)
	p.Endpoint, p.Moniker, p.Capacity = strings.TrimSpace(msg.Endpoint), strings.TrimSpace(msg.Moniker), msg.Capacity
	if err := p.ValidateTerms(); err != nil {
		return nil, err
	}
	if err := s.setBond(&p, bond); err != nil {
		return nil, err
	}
	return &types.MsgRegisterProviderResponse{}, errors.Join(s.showLife(&p), s.relist(&p), s.saveProvider(&p), s.emitProvider(&p))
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
		return errors.Join(s.relist(p), s.emitProvider(p))
	})
}

func (m msgServer) UpdateProvider(ctx context.Context, msg *types.MsgUpdateProvider) (*types.MsgUpdateProviderResponse, error) {
	return &types.MsgUpdateProviderResponse{}, m.changeProvider(ctx, msg.Provider, func(s step, p *types.Provider) (err error) {
		p.Endpoint = cmp.Or(strings.TrimSpace(msg.Endpoint), p.Endpoint)
		p.Moniker = cmp.Or(strings.TrimSpace(msg.Moniker), p.Moniker)
		p.Capacity = cmp.Or(msg.Capacity, p.Capacity)
		if strings.TrimSpace(msg.Domain) != "" {
			domain, err := types.ParseDomain(msg.Domain)
			if err != nil {
				return err
			}
			p.MoveDomain(domain, s.now.Number)
		}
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
		if err := s.requireOutOfJail(p); err != nil {
			return err
		}
		if p.Suspect() {
			if empty, err := s.holdsNothing(p); err != nil || !empty {
				return cmp.Or(err, types.ErrProviderStatus.Wrap("the provider is suspect until it proves its slots again; start its worker"))
			}
			if err := s.reinstate(p); err != nil {
				return err
			}
		}
		p.Status, p.Paused = types.ProviderActive, false
		return cmp.Or(s.requireBond(p.Bond, p.Capacity), s.showLife(p))
	})
}

func (m msgServer) Leave(ctx context.Context, msg *types.MsgLeave) (*types.MsgLeaveResponse, error) {
	return &types.MsgLeaveResponse{}, m.changeProvider(ctx, msg.Provider, func(s step, p *types.Provider) error {
		switch {
		case p.Used == 0:
			return s.finishLeaving(p)
		case p.Status == types.ProviderLeaving:
			return nil
		default:
			p.Status = types.ProviderLeaving
			return s.queueReview(p)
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
		switch {
		case amount.IsPositive():
		case p.Unbonding.IsPositive() && mayBeSlashed(p):
			return types.ErrNothingOwed.Wrapf("%s stays locked until the provider proves again", types.Coin(p.Unbonding))
		case p.Unbonding.IsPositive():
			return types.ErrNothingOwed.Wrapf("%s is unbonding until epoch %d", types.Coin(p.Unbonding), p.UnbondingEpoch)
		default:
			return types.ErrNothingOwed.Wrap("the provider has no earnings")
		}
		p.Earnings, response.Amount = math.ZeroInt(), types.Coin(amount)
		return s.payOut(p, amount)
	})
}

func (m msgServer) FundWorker(ctx context.Context, msg *types.MsgFundWorker) (*types.MsgFundWorkerResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	worker, err := types.CanonicalAddress("worker", msg.Worker)
	if err != nil {
		return nil, err
	}
	amount, err := types.AmountOf("the amount", msg.Amount)
	if err != nil {
		return nil, err
	}
	return &types.MsgFundWorkerResponse{}, s.updateProvider(msg.Provider, func(p *types.Provider) error {
		if amount.IsZero() || amount.GT(p.Earnings) {
			return types.ErrNothingOwed.Wrapf("cannot pay %s out of earnings of %s", msg.Amount, types.Coin(p.Earnings))
		}
		p.Earnings = p.Earnings.Sub(amount)
		return errors.Join(s.pay(worker, amount), s.emit(&types.EventWithdrawn{Provider: p.Address, Amount: amount}))
	})
}
