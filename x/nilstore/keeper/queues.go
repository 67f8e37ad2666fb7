package keeper

import (
	"cosmossdk.io/collections"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/nohalt"
	"github.com/nilchain/nilchain/x/nilstore/internal/queue"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// indexQueue is a queue of the block hook, which is the due part of an index.
type indexQueue[K, PK any] struct {
	queue.Queue[collections.Pair[K, PK], collections.NoValue]
	entries collections.KeySet[collections.Pair[K, PK]]
}

// queueOf is for an index in which each party has one record at most.
func queueOf[PK, V any, K comparable](index sparseIndex[PK, V, K], limit int, due func(K) bool) (q indexQueue[K, PK]) {
	q.Name, q.Source, q.Limit, q.entries = index.name, index.KeySet, limit, index.KeySet
	q.Due = func(entry collections.Pair[K, PK]) bool { return due(entry.K1()) }
	return q
}

// byOwner is a queue of deals in which their owners take turns.
func byOwner[K comparable](index dealQueue[K], limit int, due func(K) bool) indexQueue[K, ownedDeal] {
	q := queueOf(index.sparseIndex, limit, due)
	q.Party = func(entry collections.Pair[K, ownedDeal]) (string, collections.Pair[K, ownedDeal]) {
		owner := entry.K2().K1()
		return owner, collections.Join(entry.K1(), collections.PairPrefix[string, types.DealID](owner))
	}
	return q
}

// byProvider is a queue of holdings in which their providers take turns.
func byProvider(index sparseIndex[holdingKey, types.Holding, types.Epoch], limit int, due func(types.Epoch) bool,
) indexQueue[types.Epoch, holdingKey] {
	type entry = collections.Pair[types.Epoch, holdingKey]
	q := queueOf(index, limit, due)
	q.Party = func(e entry) (string, entry) {
		provider := e.K2().K1()
		return provider, collections.Join(e.K1(), collections.TriplePrefix[string, types.DealID, uint32](provider))
	}
	return q
}

// lapses is the queue of demands, in which their providers take turns.
func (s step) lapses(due func(int64) bool) indexQueue[int64, demandKey] {
	type entry = collections.Pair[int64, demandKey]
	q := queueOf(s.demands.Indexes.deadlines, lapsesPerBlock, due)
	q.Party = func(e entry) (string, entry) {
		provider := e.K2().K1()
		return provider, collections.Join(e.K1(), collections.QuadPrefix[string, types.DealID, uint32, string](provider))
	}
	return q
}

// repairs is the repair queue. Its most urgent deals have the first pick of providers in every block.
func (s step) repairs() indexQueue[urgency, ownedDeal] {
	q := byOwner(s.deals.Indexes.repairs, repairsPerBlock, func(urgency) bool { return true })
	q.Urgent = repairsPerBlock / 2
	return q
}

// drain works on the next records of a queue. One that fails is undone. It is then, like any that keeps
// its place, tried again once the rest of the queue has had a turn.
func drain[K, PK any](s step, q indexQueue[K, PK], work func(step, PK) error) error {
	s.effort = new(int)
	_, err := q.Drain(s.ctx, s.cursors, func(entry collections.Pair[K, PK]) queue.Outcome {
		what := "work on " + q.Name + " " + q.Source.KeyCodec().Stringify(entry)
		outcome := s.attempt(what, func(s step) error { return work(s, entry.K2()) })
		if outcome != queue.Done {
			return outcome
		}
		if stays, err := q.entries.Has(s.ctx, entry); stays || err != nil {
			return queue.Failed
		}
		return queue.Done
	})
	return err
}

func drainDeals[K any](s step, q indexQueue[K, ownedDeal], work func(step, types.DealID) error) error {
	return drain(s, q, func(s step, deal ownedDeal) error { return work(s, deal.K2()) })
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
