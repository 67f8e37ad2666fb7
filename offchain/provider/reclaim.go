package provider

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/offers"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// Collection runs twice an epoch, within these bounds.
	minCollectInterval = time.Second
	maxCollectInterval = 10 * time.Minute
	// reclaimSlots is how many slots one round compares with the chain, however many there are.
	reclaimSlots = 10_000
	reclaimNote  = "sweep"
)

// reclaimProgress is kept in the index, so that restarts do not keep the last deals from their turn.
type reclaimProgress struct {
	Next types.DealID `json:"next"`
}

// reclaimer gives back the disk of slots whose holdings are gone.
type reclaimer struct {
	address string
	node    connection
	view    *chainview.View
	store   *store
	offers  *offers.Store
	log     *slog.Logger

	deleted, failures prometheus.Counter
}

func (s *reclaimer) run(ctx context.Context) {
	var progress reclaimProgress
	_ = s.store.Notes().Read(reclaimNote, &progress) // Without it, the reclaiming starts at the first deal.
	for {
		next, err := s.reclaim(ctx, progress.Next, reclaimSlots)
		if err != nil && ctx.Err() == nil {
			s.failures.Inc()
			s.log.Warn("deletion is put off", "err", err)
		}
		if err == nil && next != progress.Next {
			progress.Next = next
			_ = s.store.Notes().Write(reclaimNote, progress) // A restart only repeats a round.
		}
		s.store.Collect()
		s.reclaimOffers(ctx)
		wait := min(max(s.view.Params().EpochDuration()/2, minCollectInterval), maxCollectInterval)
		if (next != 0 || errors.Is(err, pack.ErrNoSpace)) && s.store.isFull() {
			wait = minCollectInterval
		}
		if !s.store.reclaimSoon.Wait(ctx, wait) {
			return
		}
	}
}

// reclaim looks at up to limit slots, from those of a deal on, and deletes the ones for which the chain
// has no holding, and which cannot come back. Any doubt about the chain's answer deletes nothing. It
// returns the deal to go on from, which is zero after the last. No deal has as many slots as limit.
func (s *reclaimer) reclaim(ctx context.Context, from types.DealID, limit int) (next types.DealID, _ error) {
	s.store.BeginReclaim()
	stored, err := s.store.Slots(from, limit)
	if err != nil || len(stored) == 0 {
		return 0, err
	}
	last := stored[len(stored)-1].Deal
	if len(stored) == limit {
		next = last
	}
	keep, height, err := s.mustKeep(ctx, stored[0].Deal, last, s.store.Floor())
	if err != nil {
		return 0, err
	}
	for _, id := range stored {
		if keep[id] {
			continue
		}
		usable, err := s.mayComeBack(ctx, id, height)
		if err == nil && !usable {
			err = s.deleteSlot(ctx, id)
		}
		if err != nil {
			return 0, err
		}
	}
	return next, nil
}

// mayComeBack reports whether work on a slot that went to another provider is worth keeping: the slot
// comes back if that one is late too. A full disk has better uses.
func (s *reclaimer) mayComeBack(ctx context.Context, id disks.Slot, height int64) (bool, error) {
	if s.store.isFull() {
		return false, nil
	}
	v, err := s.view.Deal(ctx, id.Deal, height)
	if err != nil {
		return false, err
	}
	return v.Height < height || v.Seeks(id.Index), nil
}

// mustKeep returns the provider's holdings in a range of deals at one height, no lower than floor.
func (s *reclaimer) mustKeep(
	ctx context.Context, first, last types.DealID, floor int64,
) (keep map[disks.Slot]bool, height int64, err error) {
	if err := s.checkNode(ctx); err != nil {
		return nil, 0, err
	}
	keep = map[disks.Slot]bool{}
	filter := types.QueryHoldingsRequest{FirstDealId: uint64(first)}
	height, err = s.view.EachHolding(ctx, filter, func(h types.Holding) bool {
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
	return keep, height, s.checkNode(ctx)
}

func (s *reclaimer) checkNode(ctx context.Context) error {
	status, err := s.node.Status(ctx)
	switch {
	case err != nil:
		return err
	case status.ChainID != s.node.ChainID():
		return fmt.Errorf("the node is now on chain %q, not %q", status.ChainID, s.node.ChainID())
	case status.CatchingUp:
		return errors.New("the node is catching up")
	default:
		return nil
	}
}

func (s *reclaimer) deleteSlot(ctx context.Context, id disks.Slot) error {
	deleted, err := s.store.Drop(ctx, id)
	s.deleted.Add(float64(deleted))
	if err != nil {
		if errors.Is(err, pack.ErrNoSpace) {
			// Collecting what has been deleted so far makes room to delete more.
			s.store.noteFull()
		}
		return fmt.Errorf("delete slot %d of deal %d: %w", id.Index, id.Deal, err)
	}
	if deleted > 0 {
		s.log.Info("deleted a slot that is no longer held", "deal", id.Deal, "slot", id.Index, "shards", deleted)
	}
	return nil
}

// reclaimOffers drops the offered shards of slots that the provider is no longer filling.
func (s *reclaimer) reclaimOffers(ctx context.Context) {
	for _, slot := range s.offers.Slots() {
		v, err := s.view.Deal(ctx, slot.Deal, 0)
		if err == nil && (!v.Status.Live() || !slices.Contains(v.Filling(s.address), slot.Index)) {
			s.offers.RemoveSlot(slot)
		}
	}
}
