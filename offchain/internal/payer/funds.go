package payer

import (
	"context"
	"errors"
	"fmt"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// ErrBehind reports a node whose answers may be out of date, and so prove nothing.
var ErrBehind = errors.New("the node is behind")

// funds is an Account as of a block, in numbers that are easy to work with.
type funds struct {
	// link is the connection that they were read through.
	link                        Chain
	height                      int64
	balance, renewals, perEpoch int64
	params                      types.Params
	gasPrice                    math.LegacyDec
	granted                     bool
}

// Current returns a context whose queries all read one recent block. Its error matches ErrBehind if the node is
// catching up, or lacks a block that the worker has seen, even before a restart. Only an answer under such a
// context may be taken to show that something is absent.
func (p *Payer) Current(ctx context.Context) (context.Context, error) {
	_, height, err := p.tip(ctx)
	if err != nil {
		return nil, err
	}
	return chain.AtHeight(ctx, height), nil
}

// tip connects, and returns the block that Current would read.
func (p *Payer) tip(ctx context.Context) (Chain, int64, error) {
	link, err := p.config.Connect(ctx)
	if err != nil {
		return nil, 0, err
	}
	seenOn, seen := p.ledger.highest()
	chainID, height, err := link.Tip(ctx)
	if err != nil {
		return nil, 0, err
	}
	if chainID == seenOn && height < seen {
		return nil, 0, fmt.Errorf("%w: it is at block %d, and this worker has seen block %d", ErrBehind, height, seen)
	}
	p.ledger.see(chainID, height)
	return link, height, nil
}

// Look reads the balances now, and not at Run's next turn.
func (p *Payer) Look(ctx context.Context) error {
	_, err := p.look(ctx)
	return err
}

func (p *Payer) look(ctx context.Context) (*funds, error) {
	p.mu.Lock()
	p.looks++
	number := p.looks
	p.mu.Unlock()

	link, height, err := p.tip(ctx)
	if err != nil {
		return nil, err
	}
	a, err := link.Account(ctx, height)
	if err != nil {
		return nil, err
	}
	f := &funds{
		link: link, height: height, balance: unil(a.Balance), renewals: unil(a.Renewals), perEpoch: unil(a.PerEpoch),
		params: a.Params, gasPrice: a.GasPrice, granted: a.Granted,
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	if p.funds == nil || p.funds.height <= f.height {
		p.funds = f
	}
	for pay := range p.payments {
		pay.shown = pay.shown || pay.sent && pay.sentAt < number
		if pay.shown && pay.over {
			delete(p.payments, pay)
		}
	}
	return f, nil
}
