package keeper

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/ledger"
	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (m msgServer) RegisterProvider(ctx context.Context, msg *types.MsgRegisterProvider,
) (*types.MsgRegisterProviderResponse, error) {
	s, err := m.clock.Begin(ctx)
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
	p, err := m.providers.Load(s, msg.Provider)
	switch {
	case errors.Is(err, types.ErrProviderNotFound):
		address := strings.ToLower(msg.Provider)
		number, err := m.pool.Register(s, address)
		if err != nil {
			return nil, err
		}
		p = types.NewProvider(number, address, "", "", 0, math.ZeroInt())
		p.Domain = domain
	case err != nil:
		return nil, err
	case p.Status != types.ProviderLeft:
		return nil, types.ErrProviderExists.Wrapf("%s is %s", p.Address, p.Status.Word())
	default:
		if err := requireOutOfJail(s, &p); err != nil {
			return nil, err
		}
		if err := lifecycle.Register(&p); err != nil {
			return nil, err
		}
	}
	p.MoveDomain(domain, s.Now.Number)
	p.Endpoint, p.Moniker, p.Capacity = strings.TrimSpace(msg.Endpoint), strings.TrimSpace(msg.Moniker), msg.Capacity
	if err := p.ValidateTerms(); err != nil {
		return nil, err
	}
	if err := m.ledger.SetBond(s, &p, bond); err != nil {
		return nil, err
	}
	if err := answerCall(s, &p); err != nil {
		return nil, err
	}
	if err := m.pool.Relist(s, &p); err != nil {
		return nil, err
	}
	if err := m.providers.Save(s, &p); err != nil {
		return nil, err
	}
	return &types.MsgRegisterProviderResponse{}, emitProvider(s, &p)
}

// changeProvider is the frame of a message in which a provider changes its own record.
func (m msgServer) changeProvider(ctx context.Context, address string, change func(*step.Step, *types.Provider) error,
) error {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return err
	}
	return m.providers.Update(s, address, func(p *types.Provider) error {
		if p.Status == types.ProviderLeft {
			return types.ErrProviderStatus.Wrap("the provider has left and must register again")
		}
		if err := change(s, p); err != nil {
			return err
		}
		if err := m.pool.Relist(s, p); err != nil {
			return err
		}
		return emitProvider(s, p)
	})
}

func (m msgServer) UpdateProvider(ctx context.Context, msg *types.MsgUpdateProvider,
) (*types.MsgUpdateProviderResponse, error) {
	update := func(s *step.Step, p *types.Provider) (err error) {
		p.Endpoint = cmp.Or(strings.TrimSpace(msg.Endpoint), p.Endpoint)
		p.Moniker = cmp.Or(strings.TrimSpace(msg.Moniker), p.Moniker)
		p.Capacity = cmp.Or(msg.Capacity, p.Capacity)
		if strings.TrimSpace(msg.Domain) != "" {
			domain, err := types.ParseDomain(msg.Domain)
			if err != nil {
				return err
			}
			p.MoveDomain(domain, s.Now.Number)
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
		return m.ledger.SetBond(s, p, bond)
	}
	return &types.MsgUpdateProviderResponse{}, m.changeProvider(ctx, msg.Provider, update)
}

func (m msgServer) PauseProvider(ctx context.Context, msg *types.MsgPauseProvider,
) (*types.MsgPauseProviderResponse, error) {
	pause := func(_ *step.Step, p *types.Provider) error { return lifecycle.Pause(p) }
	return &types.MsgPauseProviderResponse{}, m.changeProvider(ctx, msg.Provider, pause)
}

func (m msgServer) ResumeProvider(ctx context.Context, msg *types.MsgResumeProvider,
) (*types.MsgResumeProviderResponse, error) {
	return &types.MsgResumeProviderResponse{}, m.changeProvider(ctx, msg.Provider, m.standing.resume)
}

func (m msgServer) Leave(ctx context.Context, msg *types.MsgLeave) (*types.MsgLeaveResponse, error) {
	return &types.MsgLeaveResponse{}, m.changeProvider(ctx, msg.Provider, func(s *step.Step, p *types.Provider) error {
		switch {
		case p.Used == 0:
			return m.standing.finishLeaving(s, p)
		case p.Status == types.ProviderLeaving:
			return nil
		default:
			if err := lifecycle.Leave(p); err != nil {
				return err
			}
			return m.standing.queueReview(s, p)
		}
	})
}

func (m msgServer) Withdraw(ctx context.Context, msg *types.MsgWithdraw) (*types.MsgWithdrawResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	var response types.MsgWithdrawResponse
	return &response, m.providers.Update(s, msg.Provider, func(p *types.Provider) error {
		amount := p.Earnings.Add(ledger.TakeUnbonded(s, p))
		switch {
		case amount.IsPositive():
		case p.Unbonding.IsPositive() && ledger.MayBeSlashed(p):
			return types.ErrNothingOwed.Wrapf("%s stays locked until the provider proves again",
				types.Coin(p.Unbonding))
		case p.Unbonding.IsPositive():
			return types.ErrNothingOwed.Wrapf("%s is unbonding until epoch %d",
				types.Coin(p.Unbonding), p.UnbondingEpoch)
		default:
			return types.ErrNothingOwed.Wrap("the provider has no earnings")
		}
		p.Earnings, response.Amount = math.ZeroInt(), types.Coin(amount)
		return m.ledger.PayOut(s, p, amount)
	})
}

func (m msgServer) FundWorker(ctx context.Context, msg *types.MsgFundWorker) (*types.MsgFundWorkerResponse, error) {
	s, err := m.clock.Begin(ctx)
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
	return &types.MsgFundWorkerResponse{}, m.providers.Update(s, msg.Provider, func(p *types.Provider) error {
		if amount.IsZero() || amount.GT(p.Earnings) {
			return types.ErrNothingOwed.Wrapf("cannot pay %s out of earnings of %s", msg.Amount, types.Coin(p.Earnings))
		}
		p.Earnings = p.Earnings.Sub(amount)
		if err := m.ledger.Pay(s, worker, amount); err != nil {
			return err
		}
		return s.Emit(&types.EventWithdrawn{Provider: p.Address, Amount: amount})
	})
}
