package keeper

import (
	"context"
	"errors"

	"cosmossdk.io/collections"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/nohalt"
	"github.com/nilchain/nilchain/x/nilstore/internal/queue"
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
	deals, holdings := s.deals.Indexes, s.holdings.Indexes
	err = errors.Join(
		drain(s, s.providers.Indexes.due, challengesPerBlock, func(t dueTime) bool { return s.overdue(t.epoch(), t.phase()) },
			func(s step, provider string) error { return s.updateProvider(provider, s.closeOverdue) }),
		s.drainRefills(),
		drain(s, deals.renewals, renewalsPerBlock, reached, step.renew),
		drain(s, deals.expiries, expiriesPerBlock, reached, step.expire),
		s.drainReviews(),
		drain(s, holdings.trials, trialsPerBlock, reached, step.settleTrial),
		drain(s, deals.stalls, lossesPerBlock, s.stalledTooLong, step.lose),
		drain(s, deals.timers, timersPerBlock, passed, step.enforceDeadlines),
		drain(s, s.demands.Indexes.deadlines, lapsesPerBlock, passed, step.lapse),
		drain(s, deals.repairs, repairsPerBlock, func(urgency) bool { return true }, step.staff),
		drain(s, holdings.releases, releasesPerBlock, reached, step.release),
		drain(s, deals.prunes, prunesPerBlock, reached, func(s step, id types.DealID) error { return s.prune(id, &pruneBudget) }),
		drain(s, s.providers.Indexes.relists, relistsPerBlock, func(bool) bool { return true },
			func(s step, provider string) error { return s.updateProvider(provider, s.relist) }),
	)
	s.try("collect history's fees", func(s step) error { return s.updateHistory(s.collectHistoryFees) })
	s.try("secure history", func(s step) error { return s.updateHistory(s.advanceSecured) })
	s.try("prune snapshots", func(s step) error {
		return errors.Join(s.inventories.prune(s.ctx, s.now.Number, snapshotsPerBlock), s.shelves.prune(s.ctx, s.now.Number, snapshotsPerBlock),
			s.pool.prune(s.ctx, s.now.Number, snapshotsPerBlock))
	})
	return err
}

// drain works on the next due records of a queue. One that fails is undone, and tried again once
// the rest of the queue has had a turn.
func drain[PK, V any, K comparable](s step, index sparseIndex[PK, V, K], limit int, due func(K) bool, work func(step, PK) error) error {
	s.effort = new(int)
	_, err := queue.Queue[collections.Pair[K, PK], collections.NoValue]{
		Name: index.name, Source: index.KeySet, Limit: limit,
		Due: func(entry collections.Pair[K, PK]) bool { return due(entry.K1()) },
	}.Drain(s.ctx, s.cursors, func(entry collections.Pair[K, PK]) queue.Outcome {
		return s.attempt("work on "+index.name+" "+index.primary.Stringify(entry.K2()), func(s step) error { return work(s, entry.K2()) })
	})
	return err
}

// drainReviews takes providers in turn, a deal at a time, so that a large one does not hold up the rest.
func (s step) drainReviews() error {
	return inTurns(s, "reviews", s.evictions, reviewsPerBlock, func(address string) string { return address }, step.reviewNext)
}

// inTurns goes round a queue of addresses until it is empty or the budget is spent. Each block starts
// at a random address, in case more are waiting than it can take.
func inTurns[K, V any](s step, name string, source queue.Source[K, V], budget int, keyOf func(address string) K, work func(step, K) error) error {
	s.effort = new(int)
	address := newStream(name, bigEndian(s.height)).next()
	start, err := collections.EncodeKeyWithPrefix(nil, source.KeyCodec(), keyOf(sdk.AccAddress(address[:]).String()))
	for ; err == nil && budget > 0; start = nil {
		var taken int
		waiting := queue.Queue[K, V]{Name: name, Source: source, Start: start, Limit: budget, Due: func(K) bool { return true }}
		taken, err = waiting.Drain(s.ctx, s.cursors, func(key K) queue.Outcome {
			return s.attempt("work on "+name+" "+source.KeyCodec().Stringify(key), func(s step) error { return work(s, key) })
		})
		if taken == 0 && start == nil {
			break
		}
		budget -= taken
	}
	return err
}

// attempt is try for a record of a queue.
func (s step) attempt(what string, work func(step) error) queue.Outcome {
	switch {
	case *s.effort >= effortPerQueue:
		return queue.Untouched
	case s.try(what, work):
		return queue.Done
	default:
		return queue.Failed
	}
}

// try keeps the writes of work only if it succeeds, and reports whether it did.
func (s step) try(what string, work func(step) error) bool {
	return nohalt.Try(s.ctx, what, func(ctx sdk.Context) error {
		s.ctx = ctx
		return work(s)
	})
}
