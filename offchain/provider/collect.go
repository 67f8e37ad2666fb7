package provider

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// Collection runs twice an epoch, within these bounds.
	minCollectInterval = time.Second
	maxCollectInterval = 10 * time.Minute
	// sweepSlots is how many slots one round compares with the chain, however many there are.
	sweepSlots = 10_000
	sweepNote  = "sweep"
)

// sweepProgress is kept in the index, so that restarts do not keep the last deals from their turn.
type sweepProgress struct {
	Next types.DealID `json:"next"`
}

// collect gives back the disk of slots whose holdings are gone.
func (p *provider) collect(ctx context.Context) {
	var progress sweepProgress
	_ = disks.ReadNote(p.disks, sweepNote, &progress) // Without it, the sweep starts at the first deal.
	for {
		next, err := p.sweep(ctx, progress.Next, sweepSlots)
		if err != nil && ctx.Err() == nil {
			p.metrics.sweepFailures.Inc()
			p.log.Warn("deletion is put off", "err", err)
		}
		if err == nil && next != progress.Next {
			progress.Next = next
			_ = disks.WriteNote(p.disks, sweepNote, progress) // A restart only repeats a round.
		}
		p.disks.Collect()
		p.sweepOffers(ctx)
		wait := min(max(p.params.Load().EpochDuration()/2, minCollectInterval), maxCollectInterval)
		if (next != 0 || errors.Is(err, pack.ErrNoSpace)) && p.health.diskIsFull() {
			wait = minCollectInterval
		}
		if !p.collectSoon.wait(ctx, wait) {
			return
		}
	}
}

// sweep looks at up to limit slots, from those of a deal on, and deletes the ones for which the chain
// has no holding, and which cannot come back. Any doubt about the chain's answer deletes nothing. It
// returns the deal to go on from, which is zero after the last. No deal has as many slots as limit.
func (p *provider) sweep(ctx context.Context, from types.DealID, limit int) (next types.DealID, _ error) {
	p.disks.BeginSweep()
	stored, err := p.disks.Slots(from, limit)
	if err != nil || len(stored) == 0 {
		return 0, err
	}
	last := stored[len(stored)-1].Deal
	if len(stored) == limit {
		next = last
	}
	keep, height, err := p.mustKeep(ctx, stored[0].Deal, last, p.disks.Floor())
	if err != nil {
		return 0, err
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
			return 0, err
		}
	}
	return next, nil
}

// mayComeBack reports whether work on a slot that went to another provider is worth keeping: the slot
// comes back if that one is late too. A full disk has better uses.
func (p *provider) mayComeBack(ctx context.Context, id disks.Slot, height int64) (bool, error) {
	if p.health.diskIsFull() {
		return false, nil
	}
	v, err := p.deals.view(ctx, id.Deal, height)
	if err != nil {
		return false, err
	}
	return v.height < height || v.seeks(id.Index), nil
}

// mustKeep returns the provider's holdings in a range of deals at one height, no lower than floor.
func (p *provider) mustKeep(ctx context.Context, first, last types.DealID, floor int64) (keep map[disks.Slot]bool, height int64, err error) {
	if err := p.checkNode(ctx); err != nil {
		return nil, 0, err
	}
	keep = map[disks.Slot]bool{}
	height, err = eachHolding(ctx, p.chain, types.QueryHoldingsRequest{Address: p.address, FirstDealId: uint64(first)}, func(h types.Holding) bool {
		keep[disks.NewSlot(h.DealId, h.Slot)] = true
		return h.DealId <= last
	})
	if err != nil {
		return nil, 0, err
	}
	if height < floor {
		return nil, 0, fmt.Errorf("the node is at height %d, and data was accepted at %d", height, floor)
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

func (p *provider) deleteSlot(ctx context.Context, id disks.Slot) error {
	deleted, err := p.disks.Drop(ctx, id)
	if p.metrics.deleted.Add(float64(deleted)); err != nil {
		if errors.Is(err, pack.ErrNoSpace) {
			// Collecting what has been deleted so far makes room to delete more.
			p.health.diskFilled()
		}
		return fmt.Errorf("delete slot %d of deal %d: %w", id.Index, id.Deal, err)
	}
	if deleted > 0 {
		p.log.Info("deleted a slot that is no longer held", "deal", id.Deal, "slot", id.Index, "shards", deleted)
	}
	return nil
}
