package keeper

import (
	"context"
	"errors"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The most that one block takes from each queue. What is left waits for the next block; pay and
// samples do not depend on when it is reached.
const (
	challengesPerBlock   = 256
	reviewsPerBlock      = 32
	lapsesPerBlock       = 32
	relistsPerBlock      = 64
	trialsPerBlock       = 64
	timersPerBlock       = 32
	repairsPerBlock      = 32
	wakesPerBlock        = 32
	pinTurnsPerBlock     = 32
	forgetsPerBlock      = 8
	renewalsPerBlock     = 64
	expiriesPerBlock     = 32
	lossesPerBlock       = 16
	releasesPerBlock     = 384
	prunesPerBlock       = 64
	recordPrunesPerBlock = 2048
	snapshotsPerBlock    = 1024
	securedPerBlock      = 8

	// A queue also stops for the block once it has spent effortPerQueue. Looking at a provider
	// or a node of the pool costs 1 and opening a holding costs openingEffort.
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
	passed := func(height int64) bool { return height <= s.height }
	pruneBudget := uint64(recordPrunesPerBlock)
	providers, deals, holdings := s.providers.Indexes, s.deals.Indexes, s.holdings.Indexes
	err = errors.Join(
		drain(s, queueOf(providers.due, challengesPerBlock, func(t dueTime) bool { return s.overdue(t.epoch(), t.phase()) }),
			func(s step, provider string) error { return s.updateProvider(provider, s.closeOverdue) }),
		s.drainPins(),
		s.drainRefills(),
		drainDeals(s, byOwner(deals.renewals, renewalsPerBlock, reached), step.renew),
		drainDeals(s, byOwner(deals.expiries, expiriesPerBlock, reached), step.expire),
		s.drainReviews(),
		drain(s, byProvider(holdings.trials, trialsPerBlock, reached), step.settleTrial),
		drainDeals(s, byOwner(deals.stalls, lossesPerBlock, s.stalledTooLong), step.lose),
		drainDeals(s, byOwner(deals.timers, timersPerBlock, passed), step.enforceDeadlines),
		drain(s, s.lapses(passed), step.lapse),
		drainDeals(s, s.repairs(), step.staff),
		drain(s, byProvider(holdings.releases, releasesPerBlock, reached), step.release),
		drainDeals(s, byOwner(deals.prunes, prunesPerBlock, reached),
			func(s step, id types.DealID) error { return s.prune(id, &pruneBudget) }),
		drain(s, queueOf(providers.relists, relistsPerBlock, func(bool) bool { return true }),
			func(s step, provider string) error { return s.updateProvider(provider, s.relist) }),
		drain(s, queueOf(providers.gone, forgetsPerBlock, reached), step.forgetProvider),
		drain(s, queueOf(s.renewalBalances.Indexes.small, forgetsPerBlock, reached), step.returnSmallBalance),
	)
	s.try("collect history's fees", func(s step) error { return s.updateHistory(s.collectHistoryFees) })
	s.try("secure history", func(s step) error { return s.updateHistory(s.advanceSecured) })
	s.try("prune snapshots", func(s step) error {
		return errors.Join(s.inventories.prune(s.ctx, s.now.Number, snapshotsPerBlock), s.shelves.prune(s.ctx, s.now.Number, snapshotsPerBlock),
			s.pool.prune(s.ctx, s.now.Number, snapshotsPerBlock))
	})
	return err
}

// drainReviews takes providers in turn, a deal at a time, so that a large one does not hold up the rest.
func (s step) drainReviews() error {
	return inTurns(s, "reviews", s.evictions, reviewsPerBlock, func(address string) string { return address }, step.reviewNext)
}
