package payer

import (
	"context"
	"fmt"
	"time"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// orderLifetime is well beyond the time for which an order that was sent can still reach a block.
const orderLifetime = 30 * time.Minute

// among returns the deal that the order made, or nil. Any later deal for the same bytes is somebody else's order.
func (b begunDeal) among(deals []types.Deal) *types.Deal {
	for i := range deals {
		if deals[i].Id > b.After {
			return &deals[i]
		}
	}
	return nil
}

// unspent is the part of the charge that has come back from a deal that has ended. It counts the most that the
// chain can have kept.
func (b begunDeal) unspent(f *funds, ended *types.Deal) charge {
	waited := uint64(max(f.height-b.Height, 0))/f.params.EpochBlocks + 1
	kept := uint64(unil(ended.Cost(f.params.AbandonFeeEpochs + waited)))
	return charge{Day: b.Charge.Day, Amount: b.Charge.Amount - min(kept, b.Charge.Amount)}
}

// sweep cancels the pending deals that the worker has begun and given up, and forgets those that need nothing more.
// One that fails holds up no other.
func (p *Payer) sweep(ctx context.Context, f *funds) (cancelled bool, failure error) {
	for _, begun := range p.ledger.deals() {
		if !p.claims.takeIdle(begun.CID) {
			continue
		}
		ended, err := p.giveUp(ctx, f, begun.CID)
		p.claims.release(begun.CID, 0)
		cancelled = cancelled || ended
		if err != nil {
			failure = err
		}
	}
	return cancelled, failure
}

// find returns the deal that an order has made, or nil, as of the newest block.
func (p *Payer) find(ctx context.Context, begun begunDeal) (_ *types.Deal, height int64, _ error) {
	link, height, err := p.tip(ctx)
	if err != nil {
		return nil, 0, err
	}
	deals, err := link.Deals(ctx, height, begun.CID)
	return begun.among(deals), height, err
}

// giveUp is called with the CID's claim held.
func (p *Payer) giveUp(ctx context.Context, f *funds, cid piece.CID) (cancelled bool, _ error) {
	begun, found := p.ledger.deal(cid)
	if !found {
		return false, nil
	}
	// A Put may have finished the deal since the funds were read.
	deal, height, err := p.find(ctx, begun)
	if err != nil {
		return false, err
	}
	switch {
	case deal == nil && time.Duration(height-begun.Height) < orderLifetime/f.params.BlockTime:
		return false, nil
	case deal == nil:
		return false, p.ledger.forget(cid, begun.Charge)
	case !deal.Status.Live():
		return false, p.ledger.forget(cid, begun.unspent(f, deal))
	case begun.Cancelling != 0: // It is too late to keep the deal.
	case deal.Status != types.DealPending:
		return false, p.ledger.forget(cid, charge{})
	case p.config.Resumes != nil && p.config.Resumes(cid):
		return false, nil
	}
	err = p.cancel(ctx, f, begun, deal)
	return err == nil, err
}

// cancel first syncs its intent. An order that was sent before a crash may run after it, and must not find that the
// deal has meanwhile been finished and acknowledged.
func (p *Payer) cancel(ctx context.Context, f *funds, begun begunDeal, deal *types.Deal) error {
	begun.Cancelling = deal.Id
	if err := p.ledger.update(begun, 0); err != nil {
		return err
	}
	link, height, err := p.tip(ctx)
	if err != nil {
		return err
	}
	if err := link.Cancel(chain.AtHeight(ctx, height), *deal); err != nil {
		return fmt.Errorf("cannot cancel deal %d, which it left pending: %w", deal.Id, err)
	}
	p.config.Log.Info("gave up a deal that it had left pending", "deal", deal.Id, "cid", begun.CID)
	after, _, err := p.find(ctx, begun)
	if err != nil {
		return err
	}
	if after != nil && after.Status.Live() {
		// Another pin keeps it, so nothing has come back.
		return p.ledger.forget(begun.CID, charge{})
	}
	return p.ledger.forget(begun.CID, begun.unspent(f, deal))
}
