// Package queue works through an ordered collection a batch at a time, for both modules' block hooks.
//
// A queue that fits in one batch is taken in its own order. A longer one is shared out: its parties
// take turns with half of the batch, so that nobody waits behind another's backlog, and the rest is
// taken in order. A record that stays lets all those behind it go first before it is tried again.
package queue

import (
	"context"
	"errors"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"
	storetypes "cosmossdk.io/store/types"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Outcome is what became of one record.
type Outcome int

const (
	// Done is a record that has been dealt with, whether or not it has left the queue.
	Done Outcome = iota
	// Failed is a record that has made no progress. It stays, and must let those behind it go first.
	Failed
	// Untouched is a record for which the block had no effort left. It ends the batch.
	Untouched
)

// seeksPerTurn bounds the search for the next party, since one party can have many runs of records.
const seeksPerTurn = 4

// Source is the collection that holds a queue.
type Source[K, V any] interface {
	IterateRaw(ctx context.Context, start, end []byte, order collections.Order) (collections.Iterator[K, V], error)
	KeyCodec() collcodec.KeyCodec[K]
}

// Cursors has the keys from which queues go on in the next block: after a record got stuck, and in the
// round of their parties. Each starts from its head again once it has reached the last record that is
// due. However many records are always stuck, the others thus get their turn, and a block's work stays
// bounded.
type Cursors struct {
	positions collections.Map[string, []byte]
}

// NewCursors adds the cursors to a module's store.
func NewCursors(sb *collections.SchemaBuilder, prefix int) Cursors {
	name, position := collections.StringKey, collections.BytesValue
	return Cursors{collections.NewMap(sb, collections.NewPrefix(prefix), "queue_cursors", name, position)}
}

// Export adds the cursors to a genesis. Without them a chain that starts from it would serve long queues in another
// order, and so draw other providers.
func (c Cursors) Export(ctx context.Context, g *types.GenesisState) error {
	return records.Export(ctx, c.positions, &g.QueueCursors, func(name string, position []byte) types.QueueCursor {
		return types.QueueCursor{Name: name, Position: position}
	})
}

// Import undoes Export.
func (c Cursors) Import(ctx context.Context, g *types.GenesisState) error {
	return records.Each(g.QueueCursors, func(cursor types.QueueCursor) error {
		return c.positions.Set(ctx, cursor.Name, cursor.Position)
	})
}

// Reset sends every queue back to its head.
func (c Cursors) Reset(ctx context.Context) error { return c.positions.Clear(ctx, nil) }

// get returns a cursor, or nil.
func (c Cursors) get(ctx context.Context, name string) ([]byte, error) {
	return records.OrZero(c.positions.Get(ctx, name))
}

// move changes a cursor that get has returned. It writes nothing if there was and is none.
func (c Cursors) move(ctx context.Context, name string, from, to []byte) error {
	switch {
	case to != nil:
		return c.positions.Set(ctx, name, to)
	case from != nil:
		return c.positions.Remove(ctx, name)
	default:
		return nil
	}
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
	// Urgent is how many of those are always taken from the head, stuck or not.
	Urgent int
	// Party, if not nil, says whose a record is. It also returns the start of the key that the record
	// shares with that party's records next to it.
	Party func(K) (party string, run K)
}

// Drain offers the next batch to work, and returns how many records that took.
func (q Queue[K, V]) Drain(ctx context.Context, cursors Cursors, work func(K) Outcome) (taken int, _ error) {
	b := &batch[K, V]{Queue: q, ctx: ctx, cursors: cursors, work: work, tried: map[string]Outcome{}}
	for _, part := range []func() error{b.takeUrgent, b.takeTurns, b.takeInOrder} {
		if err := part(); err != nil || b.spent {
			return len(b.tried), err
		}
	}
	return len(b.tried), nil
}

// batch is one call of Drain.
type batch[K, V any] struct {
	Queue[K, V]
	ctx     context.Context
	cursors Cursors
	work    func(K) Outcome
	// tried has the outcome of each record so far, by its encoded key.
	tried map[string]Outcome
	// spent is set once the block has no effort left.
	spent bool
}

type record[K any] struct {
	key     K
	encoded []byte
}

// offer works on a record, once in a batch.
func (b *batch[K, V]) offer(r record[K]) Outcome {
	if outcome, again := b.tried[string(r.encoded)]; again {
		return outcome
	}
	if len(b.tried) == b.Limit {
		return Untouched
	}
	outcome := b.work(r.key)
	if outcome == Untouched {
		b.spent = true
	} else {
		b.tried[string(r.encoded)] = outcome
	}
	return outcome
}

func (b *batch[K, V]) takeUrgent() error {
	if b.Urgent == 0 {
		return nil
	}
	records, err := b.read(b.Start, b.Urgent)
	for _, r := range records {
		if b.offer(r) == Untouched {
			break
		}
	}
	return err
}

// takeTurns takes one record from each of the next parties.
func (b *batch[K, V]) takeTurns() error {
	if b.Party == nil {
		return nil
	}
	name := b.Name + "/turns"
	cursor, err := b.cursors.get(b.ctx, name)
	if err != nil {
		return err
	}
	waiting, err := b.read(b.Start, b.Limit+1)
	if err != nil {
		return err
	}
	var next []byte
	if len(waiting) > b.Limit {
		if next, err = b.goRound(cursor, (b.Limit-len(b.tried))/2); err != nil {
			return err
		}
	}
	return b.cursors.move(b.ctx, name, cursor, next)
}

// goRound gives up to that many parties a turn, and returns where to go on, or nil at the queue's end.
func (b *batch[K, V]) goRound(position []byte, turns int) ([]byte, error) {
	if position == nil {
		position = b.Start
	}
	served := map[string]bool{}
	for seeks := 0; len(served) < turns && seeks < turns*seeksPerTurn; seeks++ {
		records, err := b.read(position, 1)
		if err != nil || len(records) == 0 {
			return nil, err
		}
		party, run := b.Party(records[0].key)
		if !served[party] && b.offer(records[0]) == Untouched {
			break
		}
		served[party] = true
		prefix, err := collections.EncodeKeyWithPrefix(nil, b.Source.KeyCodec(), run)
		if err != nil {
			return nil, err
		}
		position = storetypes.PrefixEndBytes(prefix)
	}
	return position, nil
}

func (b *batch[K, V]) takeInOrder() error {
	cursor, err := b.cursors.get(b.ctx, b.Name)
	if err != nil {
		return err
	}
	start, goOn := cursor, cursor != nil
	if !goOn {
		start = b.Start
	}
	// One more than a batch shows whether the queue goes on after it.
	records, err := b.read(start, b.Limit+1)
	if err != nil {
		return err
	}
	var next []byte
	for _, r := range records {
		outcome := b.offer(r)
		if outcome == Untouched {
			if goOn {
				next = r.encoded
			}
			break
		}
		goOn = goOn || outcome == Failed
	}
	return b.cursors.move(b.ctx, b.Name, cursor, next)
}

// read returns up to limit of the records that are due, from a position.
func (b *batch[K, V]) read(start []byte, limit int) (records []record[K], err error) {
	it, err := b.Source.IterateRaw(b.ctx, start, nil, collections.OrderAscending)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, it.Close()) }()
	for ; it.Valid() && len(records) < limit; it.Next() {
		key, err := it.Key()
		if err != nil || !b.Due(key) {
			return records, err
		}
		encoded, err := collections.EncodeKeyWithPrefix(nil, b.Source.KeyCodec(), key)
		if err != nil {
			return nil, err
		}
		records = append(records, record[K]{key, encoded})
	}
	return records, nil
}
