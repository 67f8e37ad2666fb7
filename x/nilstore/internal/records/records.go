// Package records has what the SDK's collections lack: bounded reads, counters, indexes that leave records out,
// totals that follow a table, and maps that remember the last epoch.
package records

import (
	"context"
	"errors"
	"fmt"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"
	"github.com/cosmos/cosmos-sdk/codec"
	"github.com/cosmos/gogoproto/proto"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The codecs of keys that several components use.
var (
	DealKey  = collcodec.NewUint64Key[types.DealID]()
	EpochKey = collcodec.NewUint64Key[types.Epoch]()
)

// Schema is the module's store, to which each component adds its collections.
type Schema struct {
	*collections.SchemaBuilder
	Codec codec.BinaryCodec
}

type message[V any] interface {
	*V
	proto.Message
}

// NewItem adds a single protobuf message.
func NewItem[V any, P message[V]](sc Schema, prefix int, name string) collections.Item[V] {
	return NewValue(sc, prefix, name, codec.CollValue[V, P](sc.Codec))
}

// NewValue adds a single value of another kind.
func NewValue[V any](sc Schema, prefix int, name string, value collcodec.ValueCodec[V]) collections.Item[V] {
	return collections.NewItem(sc.SchemaBuilder, collections.NewPrefix(prefix), name, value)
}

// NewMap adds a map of protobuf messages.
func NewMap[V any, P message[V], K any](sc Schema, prefix int, name string, key collcodec.KeyCodec[K],
) collections.Map[K, V] {
	return NewValues(sc, prefix, name, key, codec.CollValue[V, P](sc.Codec))
}

// NewValues adds a map of another kind of value.
func NewValues[K, V any](sc Schema, prefix int, name string, key collcodec.KeyCodec[K], value collcodec.ValueCodec[V],
) collections.Map[K, V] {
	return collections.NewMap(sc.SchemaBuilder, collections.NewPrefix(prefix), name, key, value)
}

// NewSet adds a set of keys.
func NewSet[K any](sc Schema, prefix int, name string, key collcodec.KeyCodec[K]) collections.KeySet[K] {
	return collections.NewKeySet(sc.SchemaBuilder, collections.NewPrefix(prefix), name, key)
}

// Missing reports whether a read failed because there is no such record.
func Missing(err error) bool { return errors.Is(err, collections.ErrNotFound) }

// OrZero passes on the result of a read, with the zero value and no error for a missing record.
func OrZero[V any](value V, err error) (V, error) {
	if Missing(err) {
		return value, nil
	}
	return value, err
}

// Iterable is a collection that can be read in ranges.
type Iterable[K, V any] interface {
	Iterate(context.Context, collections.Ranger[K]) (collections.Iterator[K, V], error)
}

// AsMap makes a set Iterable.
func AsMap[K any](set collections.KeySet[K]) collections.Map[K, collections.NoValue] {
	return collections.Map[K, collections.NoValue](set)
}

// Take returns the first entries in a range, up to a limit.
func Take[K, V any](ctx context.Context, m Iterable[K, V], within collections.Ranger[K], limit int,
) (entries []collections.KeyValue[K, V], err error) {
	it, err := m.Iterate(ctx, within)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, it.Close()) }()
	for len(entries) < limit && it.Valid() {
		entry, err := it.KeyValue()
		if err != nil {
			return nil, err
		}
		entries = append(entries, entry)
		if len(entries) < limit {
			it.Next() // It costs gas.
		}
	}
	return entries, nil
}

// First returns the first entry in a range.
func First[K, V any](ctx context.Context, m Iterable[K, V], within collections.Ranger[K],
) (entry collections.KeyValue[K, V], found bool, _ error) {
	entries, err := Take(ctx, m, within, 1)
	if len(entries) == 0 {
		return entry, false, err
	}
	return entries[0], true, err
}

// Export appends what record makes of each entry of a collection. Its work has no bound.
func Export[K, V, R any](ctx context.Context, m Iterable[K, V], into *[]R, record func(K, V) R) error {
	it, err := m.Iterate(ctx, nil)
	if err != nil {
		return err
	}
	entries, err := it.KeyValues()
	for _, entry := range entries {
		*into = append(*into, record(entry.Key, entry.Value))
	}
	return err
}

// All is Export for the values as they are.
func All[K, V any](ctx context.Context, m Iterable[K, V], into *[]V) error {
	return Export(ctx, m, into, func(_ K, value V) V { return value })
}

// Each works on the records in order, and stops at the first failure.
func Each[T any](records []T, do func(T) error) error {
	for _, record := range records {
		if err := do(record); err != nil {
			return err
		}
	}
	return nil
}

// Import stores each record under its key.
func Import[K, V any](ctx context.Context, set func(context.Context, K, V) error, records []V, key func(*V) K) error {
	return Each(records, func(record V) error { return set(ctx, key(&record), record) })
}

// Budget is how many records a block may still delete. Those that take more work have a higher price.
type Budget uint64

// Affords is how many records at a price the budget covers, rounded up.
func (b Budget) Affords(price int) int { return (int(b) + price - 1) / price }

// Spend takes up to the price of that many records.
func (b *Budget) Spend(records, price int) { *b -= min(*b, Budget(records*price)) }

// Counter has a count for each key, and stores none that is 0.
type Counter[K any] struct {
	collections.Map[K, uint64]
}

// NewCounter adds a counter to a module's store.
func NewCounter[K any](sc Schema, prefix int, name string, key collcodec.KeyCodec[K]) Counter[K] {
	return Counter[K]{NewValues(sc, prefix, name, key, collections.Uint64Value)}
}

// Count returns a key's count.
func (c Counter[K]) Count(ctx context.Context, key K) (uint64, error) { return OrZero(c.Get(ctx, key)) }

// Add changes a key's count, and returns the new one.
func (c Counter[K]) Add(ctx context.Context, key K, change int64) (uint64, error) {
	count, err := c.Count(ctx, key)
	switch sum := int64(count) + change; {
	case err != nil:
		return 0, err
	case sum < 0:
		return 0, fmt.Errorf("%s would fall below zero", c.GetName())
	case sum == 0:
		return 0, c.Remove(ctx, key)
	default:
		return uint64(sum), c.Set(ctx, key, uint64(sum))
	}
}
