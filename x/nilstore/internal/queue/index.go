package queue

import (
	"context"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/internal/random"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// maxEffort is what one queue may spend in a block, as step.Step counts it.
const maxEffort = 2048

// Indexed is the due part of an index. Its records join and leave it as they are saved, so it cannot drift from them.
type Indexed[K, PK any] struct {
	Queue[collections.Pair[K, PK], collections.NoValue]
	entries collections.KeySet[collections.Pair[K, PK]]
}

// Of returns the queue of an index in which each party has one record at most.
func Of[PK, V any, K comparable](index records.Index[PK, V, K], limit int, due func(K) bool) (q Indexed[K, PK]) {
	q.Name, q.Source, q.Limit, q.entries = index.Name, index.KeySet, limit, index.KeySet
	q.Due = func(entry collections.Pair[K, PK]) bool { return due(entry.K1()) }
	return q
}

// SharedBy has parties take turns. The function returns a record's party, and the start of all that party's keys.
func (q Indexed[K, PK]) SharedBy(partyOf func(PK) (string, PK)) Indexed[K, PK] {
	q.Party = func(entry collections.Pair[K, PK]) (string, collections.Pair[K, PK]) {
		party, prefix := partyOf(entry.K2())
		return party, collections.Join(entry.K1(), prefix)
	}
	return q
}

// Run works on the next records. One that fails is undone. It is then, like any that keeps its place, tried again
// once the rest of the queue has had a turn.
func (q Indexed[K, PK]) Run(s *step.Step, cursors Cursors, work func(*step.Step, PK) error) error {
	s = s.WithoutEffort()
	_, err := q.Drain(s, cursors, func(entry collections.Pair[K, PK]) Outcome {
		outcome := q.attempt(s, entry, func(s *step.Step) error { return work(s, entry.K2()) })
		if outcome != Done {
			return outcome
		}
		if stays, err := q.entries.Has(s, entry); stays || err != nil {
			return Failed
		}
		return Done
	})
	return err
}

// attempt works on a record if the queue has effort left, and keeps the writes only if that succeeds.
func (q Queue[K, V]) attempt(s *step.Step, key K, work func(*step.Step) error) Outcome {
	switch {
	case *s.Effort >= maxEffort:
		return Untouched
	case s.Try("work on "+q.Name+" "+q.Source.KeyCodec().Stringify(key), work):
		return Done
	default:
		return Failed
	}
}

// Round is a collection of addresses that each get one turn after another, until they have left it.
type Round[K, V any] struct {
	all   Queue[K, V]
	keyOf func(address string) K
}

// NewRound returns a round with at most that many turns in a block.
func NewRound[K, V any](name string, source Source[K, V], turns int, keyOf func(address string) K) Round[K, V] {
	return Round[K, V]{Queue[K, V]{Name: name, Source: source, Limit: turns, Due: func(K) bool { return true }}, keyOf}
}

// Run goes round until no address or no turn is left. Each block starts at a random address, in case more are
// waiting than it can take.
func (r Round[K, V]) Run(s *step.Step, cursors Cursors, work func(*step.Step, K) error) (err error) {
	s = s.WithoutEffort()
	q := r.all
	address := random.New(q.Name, random.BigEndian(s.Height)).Next()
	first := r.keyOf(sdk.AccAddress(address[:]).String())
	q.Start, err = collections.EncodeKeyWithPrefix(nil, q.Source.KeyCodec(), first)
	for ; err == nil && q.Limit > 0; q.Start = nil {
		var taken int
		taken, err = q.Drain(s, cursors, func(key K) Outcome {
			return q.attempt(s, key, func(s *step.Step) error { return work(s, key) })
		})
		if taken == 0 && q.Start == nil {
			break
		}
		q.Limit -= taken
	}
	return err
}

// OwnedDeal is an owner and one of its deals.
type OwnedDeal = collections.Pair[string, types.DealID]

// Deals is an index that keeps each owner's deals under one key together, so that owners can take turns.
type Deals[K comparable] struct {
	records.Index[OwnedDeal, types.Deal, K]
}

// NewDeals adds such an index.
func NewDeals[K comparable](sc records.Schema, prefix int, name string, key collcodec.KeyCodec[K],
	derive func(types.Deal) (K, bool),
) Deals[K] {
	primary := collections.PairKeyCodec(collections.StringKey, records.DealKey)
	return Deals[K]{records.NewIndex(sc, prefix, name, key, primary, derive)}
}

// Reference follows a deal that is being written.
func (i Deals[K]) Reference(ctx context.Context, id types.DealID, d types.Deal, old func() (types.Deal, error)) error {
	return i.Index.Reference(ctx, collections.Join(d.Owner, id), d, old)
}

// Unreference follows a deal that is being removed.
func (i Deals[K]) Unreference(ctx context.Context, id types.DealID, old func() (types.Deal, error)) error {
	d, err := old()
	if err != nil {
		return err
	}
	return i.Index.Unreference(ctx, collections.Join(d.Owner, id), old)
}

// ByOwner returns the queue of the deals that are due, in which their owners take turns.
func (i Deals[K]) ByOwner(limit int, due func(K) bool) Indexed[K, OwnedDeal] {
	return Of(i.Index, limit, due).SharedBy(func(deal OwnedDeal) (string, OwnedDeal) {
		return deal.K1(), collections.PairPrefix[string, types.DealID](deal.K1())
	})
}
