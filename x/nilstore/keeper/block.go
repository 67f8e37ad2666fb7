package keeper

import (
	"context"
	"errors"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/nohalt"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The most that one block takes from each queue. What is left waits for the next block; pay and
// samples do not depend on when it is reached.
const (
	challengesPerBlock   = 256
	evictionsPerBlock    = 32
	timersPerBlock       = 32
	expiriesPerBlock     = 32
	releasesPerBlock     = 384
	prunesPerBlock       = 64
	recordPrunesPerBlock = 2048
	snapshotsPerBlock    = 1024
	securedPerBlock      = 8

	// A queue also stops for the block once it has spent effortPerQueue. Looking at a provider
	// costs 1 and opening a holding costs openingEffort.
	effortPerQueue = 2048
	openingEffort  = 8
)

// BeginBlock starts epochs and works through a bounded part of each queue. It must run before
// x/mint's, so that history takes its share of fees alone.
func (k Keeper) BeginBlock(ctx context.Context) error {
	s, err := k.begin(ctx)
	if err != nil {
		return err
	}
	if err := s.advanceEpoch(); err != nil {
		return err
	}
	reached := func(epoch types.Epoch) bool { return epoch <= s.now.Number }
	pruneBudget := uint64(recordPrunesPerBlock)
	return errors.Join(
		drain(s, s.providers.Indexes.due, challengesPerBlock, func(t dueTime) bool { return s.overdue(t.epoch(), t.phase()) },
			func(s step, provider string) error { return s.updateProvider(provider, s.closeOverdue) }),
		drain(s, s.deals.Indexes.expiries, expiriesPerBlock, reached, step.expire),
		s.drainEvictions(),
		drain(s, s.deals.Indexes.timers, timersPerBlock, func(height int64) bool { return height <= s.height }, step.enforceDeadlines),
		drain(s, s.holdings.Indexes.releases, releasesPerBlock, reached, step.release),
		drain(s, s.deals.Indexes.prunes, prunesPerBlock, reached, func(s step, id types.DealID) error { return s.prune(id, &pruneBudget) }),
		s.updateHistory(func(h *types.HistoryState) error { return errors.Join(s.collectHistoryFees(h), s.advanceSecured(h)) }),
		s.inventories.prune(ctx, s.now.Number, snapshotsPerBlock),
		s.shelves.prune(ctx, s.now.Number, snapshotsPerBlock),
	)
}

// drain works on the due records at the head of a queue.
func drain[PK, V any, K comparable](s step, queue sparseIndex[PK, V, K], limit int, due func(K) bool, work func(step, PK) error) error {
	s.effort = new(int)
	keys, err := queue.head(s.ctx, limit, due)
	for _, key := range keys {
		s.try(func(s step) error { return work(s, key) })
	}
	return err
}

// drainEvictions takes evicted providers in turn, so that a large one does not hold up the rest.
func (s step) drainEvictions() error {
	s.effort = new(int)
	for budget := evictionsPerBlock; budget > 0; {
		var waiting []types.Eviction
		err := s.evictions.Walk(s.ctx, nil, func(provider string, next uint64) (bool, error) {
			waiting = append(waiting, types.Eviction{Provider: provider, NextDealId: types.DealID(next)})
			return len(waiting) == budget, nil
		})
		if err != nil || len(waiting) == 0 {
			return err
		}
		for _, e := range waiting {
			s.try(func(s step) error { return s.evictNext(e.Provider, e.NextDealId) })
		}
		budget -= len(waiting)
	}
	return nil
}

// try runs one item of a queue. If it fails, its writes are dropped and the next block tries again.
func (s step) try(work func(step) error) {
	if *s.effort < effortPerQueue {
		nohalt.Try(s.ctx, "do x/nilstore's queued work", func(ctx sdk.Context) error {
			s.ctx = ctx
			return work(s)
		})
	}
}
