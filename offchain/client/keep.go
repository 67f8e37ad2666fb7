package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Keep gives one of the signer's readable deals the Term and the Renew of the options, within their
// MaxPrice, and pins it under its own CID, as Put does with a deal that exists.
func (c *Client) Keep(ctx context.Context, signer *chain.Signer, deal Deal, options PutOptions) (Deal, error) {
	p, err := startPinning(ctx, c, signer, types.Name{}, deal.Cid)
	if err != nil {
		return deal, err
	}
	stored := &Stored{Deal: deal}
	err = p.keep(ctx, []*Stored{stored}, options, budgetOf(options.MaxPrice, math.ZeroInt()), nil)
	return stored.Deal, err
}

// keep ends a put whose data is all stored. It gives the deals the term and the renewal of the options,
// sends a folder's record if there is one, moves the name, and brings the deals' records up to date.
func (p *pinning) keep(
	ctx context.Context, deals []*Stored, options PutOptions, funds *budget, record *types.MsgRecordFolder,
) error {
	calendar, err := p.view.Calendar(ctx)
	if err != nil {
		return err
	}
	// A chain can be upgraded during a long upload.
	p.hasPins = calendar.HasPins
	s, err := p.settlementOf(ctx, calendar, deals, options, funds)
	if err != nil {
		return err
	}
	if record != nil && calendar.Upgraded {
		record.Pinned = p.hasPins
		s.further = append(s.further, record)
	}
	previous, err := p.previous(ctx)
	if err != nil {
		return err
	}
	settled, err := p.isSettled(ctx, s)
	if err == nil && !settled {
		err = p.settle(ctx, s)
	}
	if errors.Is(err, types.ErrNameChanged) {
		if record != nil {
			// The record only lets ls show the deals as one folder, so the put can do without it.
			_, _ = p.send(ctx, record)
		}
		return fmt.Errorf("it is stored as %s, without renewal, but the name was not set: %w", p.cid, err)
	}
	if err != nil {
		return fmt.Errorf("the data is not yet kept on the terms asked for; put it again: %w", err)
	}
	if previous.RenewedDeals > 0 {
		// The put has succeeded, whether or not this can be told.
		inv, err := p.client.Inventory(ctx, previous.Owner)
		if err == nil {
			deals[len(deals)-1].Retired = inv.retired(&previous)
		}
	}
	return p.refresh(ctx, calendar, deals, !settled && (s.epochs > 0 || p.name.Cid != ""))
}

// settlementOf checks the costs of the term and of the renewal against the options' MaxPrice. It sends
// the extensions of a folder that has too many for its last transaction.
func (p *pinning) settlementOf(
	ctx context.Context, calendar chainview.Calendar, deals []*Stored, options PutOptions, funds *budget,
) (settlement, error) {
	var s settlement
	for _, stored := range deals {
		s.deals = append(s.deals, stored.Deal)
	}
	term := cmp.Or(options.Term, DefaultTerm)
	if options.Renew {
		s.epochs = calendar.EpochsFor(term)
	}
	err := p.checkRenewalPrice(ctx, s, options.MaxPrice)
	if err != nil {
		return s, err
	}
	if len(deals) > BatchMessages {
		return s, p.extend(ctx, calendar, deals, term, funds)
	}
	s.further, err = extensions(calendar, deals, term, funds)
	return s, err
}

// checkRenewalPrice is all that a limit on renewals needs, since a deal keeps its rate for good.
func (p *pinning) checkRenewalPrice(ctx context.Context, s settlement, limit *sdk.Coin) error {
	if limit == nil {
		return nil
	}
	epochs, err := p.renewal(ctx, s.epochs)
	if err != nil || epochs == 0 {
		return err
	}
	for _, d := range s.deals {
		cost := types.Coin(d.Cost(epochs))
		if d.Renewal.GetEpochs() != epochs && (limit.Denom != types.Denom || limit.IsLT(cost)) {
			return types.ErrPriceTooHigh.Wrapf(
				"the data is stored, but renewing deal %d by %d epochs costs %s, above the limit of %s",
				d.Id, epochs, cost, limit)
		}
	}
	return nil
}

// extend brings readable deals up to a term now.
func (p *pinning) extend(
	ctx context.Context, calendar chainview.Calendar, deals []*Stored, term time.Duration, funds *budget,
) error {
	msgs, err := extensions(calendar, deals, term, funds)
	if err != nil || len(msgs) == 0 {
		return err
	}
	p.paid.Store(true)
	if err := p.sendAll(ctx, msgs); err != nil {
		return fmt.Errorf("cannot extend the deals that you have; put it again: %w", err)
	}
	return p.refresh(ctx, calendar, deals, false)
}

// previous returns the pin that the name is about to let go of, or the zero value.
func (p *pinning) previous(ctx context.Context) (Pin, error) {
	if !p.hasPins || p.name.Cid == "" || p.name.Cid == p.cid {
		return Pin{}, nil
	}
	return readPin(ctx, p.view, p.name.Owner, p.name.Label, p.name.Cid)
}

// refresh dates some deals, after reading again those that were extended, or all.
func (p *pinning) refresh(ctx context.Context, calendar chainview.Calendar, deals []*Stored, all bool) error {
	for _, stored := range deals {
		if all || stored.Extended > 0 {
			deal, err := p.view.Deal(ctx, stored.Deal.Id)
			if err != nil {
				return err
			}
			stored.Deal.Deal = deal
		}
		stored.Deal.Expires = time.Now().Add(calendar.Left(&stored.Deal.Deal))
	}
	return nil
}
