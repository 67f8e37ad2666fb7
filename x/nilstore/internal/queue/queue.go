// Package queue works through an ordered collection a batch at a time, for both modules' block hooks.
package queue

import (
	"context"
	"errors"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"
)

// Outcome is what became of one record.
type Outcome int

const (
	// Done is a record that has been dealt with, whether or not it has left the queue.
	Done Outcome = iota
	// Failed is a record that stays, and must let those behind it go first.
	Failed
	// Untouched is a record for which the block had no effort left. It ends the batch.
	Untouched
)

// Source is the collection that holds a queue.
type Source[K, V any] interface {
	IterateRaw(ctx context.Context, start, end []byte, order collections.Order) (collections.Iterator[K, V], error)
	KeyCodec() collcodec.KeyCodec[K]
}

// Cursors has, for each queue in which a record has failed, the key from which the next batch goes
// on. The queue starts from its head again once it has reached the last record that is due. However
// many records always fail, the others thus get their turn, and a block's work stays bounded.
type Cursors struct {
	positions collections.Map[string, []byte]
}

// NewCursors adds the cursors to a module's store. They are not part of its genesis.
func NewCursors(sb *collections.SchemaBuilder, prefix int) Cursors {
	return Cursors{collections.NewMap(sb, collections.NewPrefix(prefix), "queue_cursors", collections.StringKey, collections.BytesValue)}
}

// Queue is the part of a collection from Start, or from its first key, up to the first key that is
// not Due.
type Queue[K, V any] struct {
	Name   string
	Source Source[K, V]
	Start  []byte
	Due    func(K) bool
	// Limit is the most records in a batch.
	Limit int
}

// Drain offers the next batch to work, in order, and returns how many records that took.
func (q Queue[K, V]) Drain(ctx context.Context, cursors Cursors, work func(K) Outcome) (taken int, err error) {
	start, err := cursors.positions.Get(ctx, q.Name)
	midway := err == nil
	if errors.Is(err, collections.ErrNotFound) {
		start = q.Start
	} else if err != nil {
		return 0, err
	}
	// One more than a batch shows whether the queue goes on after it.
	keys, err := q.read(ctx, start, q.Limit+1)
	if err != nil {
		return 0, err
	}
	failed := false
	for ; taken < min(len(keys), q.Limit); taken++ {
		outcome := work(keys[taken])
		if outcome == Untouched {
			break
		}
		failed = failed || outcome == Failed
	}
	switch {
	case taken < len(keys) && (failed || midway):
		next, err := collections.EncodeKeyWithPrefix(nil, q.Source.KeyCodec(), keys[taken])
		if err != nil {
			return taken, err
		}
		return taken, cursors.positions.Set(ctx, q.Name, next)
	case midway:
		return taken, cursors.positions.Remove(ctx, q.Name)
	default:
		return taken, nil
	}
}

func (q Queue[K, V]) read(ctx context.Context, start []byte, limit int) (keys []K, err error) {
	it, err := q.Source.IterateRaw(ctx, start, nil, collections.OrderAscending)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, it.Close()) }()
	for ; it.Valid() && len(keys) < limit; it.Next() {
		key, err := it.Key()
		if err != nil || !q.Due(key) {
			return keys, err
		}
		keys = append(keys, key)
	}
	return keys, nil
}
