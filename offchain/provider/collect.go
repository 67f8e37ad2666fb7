package provider

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nilchain/nilchain/offchain/pack"
)

const (
	// Collection runs twice an epoch, within these bounds.
	minCollectInterval = time.Second
	maxCollectInterval = 10 * time.Minute
)

// collect gives back the disk of slots whose holdings are gone.
func (p *provider) collect(ctx context.Context) {
	for {
		if err := p.sweep(ctx); err != nil && ctx.Err() == nil {
			p.metrics.sweepFailures.Inc()
			p.log.Warn("deletion is put off", "err", err)
		}
		if err := p.compact(ctx); err != nil && ctx.Err() == nil {
			p.log.Error("cannot collect the store", "err", err)
		}
		if !p.collectSoon.wait(ctx, min(max(p.params.Load().EpochDuration()/2, minCollectInterval), maxCollectInterval)) {
			return
		}
	}
}

// sweep deletes the slots for which the chain has no holding, and which cannot come back. Any doubt
// about the chain's answer deletes nothing.
func (p *provider) sweep(ctx context.Context) error {
	floor := p.store.beginSweep()
	stored, err := p.store.slots([]byte(shardPrefix))
	if err != nil || len(stored) == 0 {
		return err
	}
	keep, height, err := p.mustKeep(ctx, floor)
	if err != nil {
		return err
	}
	for _, id := range stored {
		if keep[id] {
			continue
		}
		usable, err := p.mayComeBack(ctx, id, height)
		if err == nil && !usable {
			err = p.deleteSlot(ctx, id)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// mayComeBack reports whether work on a slot that went to another provider is worth keeping: the slot
// comes back if that one is late too. A full disk has better uses.
func (p *provider) mayComeBack(ctx context.Context, id slotID, height int64) (bool, error) {
	if p.health.diskIsFull() {
		return false, nil
	}
	v, err := p.deals.view(ctx, id.deal, height)
	if err != nil {
		return false, err
	}
	return v.height < height || v.seeks(id.slot), nil
}

// mustKeep returns all of the provider's holdings at one height, no lower than floor.
func (p *provider) mustKeep(ctx context.Context, floor int64) (keep map[slotID]bool, height int64, err error) {
	if err := p.checkNode(ctx); err != nil {
		return nil, 0, err
	}
	holdings, height, err := listHoldings(ctx, p.chain, p.address, false)
	if err != nil {
		return nil, 0, err
	}
	if height < floor {
		return nil, 0, fmt.Errorf("the node is at height %d, and data was accepted at %d", height, floor)
	}
	keep = make(map[slotID]bool, len(holdings))
	for _, h := range holdings {
		keep[slotID{h.DealId, h.Slot}] = true
	}
	// Another node may have taken the address while the list was being read.
	return keep, height, p.checkNode(ctx)
}

func (p *provider) checkNode(ctx context.Context) error {
	status, err := p.chain.Status(ctx)
	switch {
	case err != nil:
		return err
	case status.ChainID != p.chain.ChainID():
		return fmt.Errorf("the node is now on chain %q, not %q", status.ChainID, p.chain.ChainID())
	case status.CatchingUp:
		return errors.New("the node is catching up")
	default:
		return nil
	}
}

func (p *provider) deleteSlot(ctx context.Context, id slotID) error {
	total := 0
	for ctx.Err() == nil {
		n, err := p.store.drop(id)
		if errors.Is(err, pack.ErrNoSpace) {
			// Collecting what has been deleted so far makes room to delete more.
			if err = p.compact(ctx); err == nil {
				n, err = p.store.drop(id)
			}
		}
		if err != nil {
			return fmt.Errorf("delete slot %d of deal %d: %w", id.slot, id.deal, err)
		}
		if n == 0 {
			break
		}
		total += n
		p.metrics.deleted.Add(float64(n))
	}
	if total > 0 {
		p.log.Info("deleted a slot that is no longer held", "deal", id.deal, "slot", id.slot, "shards", total)
	}
	return ctx.Err()
}

func (p *provider) compact(ctx context.Context) error {
	stats, err := p.store.Collect(ctx)
	if stats.BytesFreed > 0 {
		p.metrics.freed.Add(float64(stats.BytesFreed))
		p.log.Info("collected", "bytes_freed", stats.BytesFreed, "bytes_copied", stats.BytesCopied)
	}
	if stats.ChunksSkipped > 0 {
		p.log.Warn("damage keeps some files from being collected until it is healed", "chunks", stats.ChunksSkipped)
	}
	return err
}
