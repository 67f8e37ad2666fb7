// Package records has the ways of reading and counting that the SDK's collections lack.
package records

import (
	"context"
	"errors"
	"fmt"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"
)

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

// Counter has a count for each key, and stores none that is 0.
type Counter[K any] struct {
	collections.Map[K, uint64]
}

// NewCounter adds a counter to a module's store.
func NewCounter[K any](sb *collections.SchemaBuilder, prefix int, name string, key collcodec.KeyCodec[K]) Counter[K] {
	return Counter[K]{collections.NewMap(sb, collections.NewPrefix(prefix), name, key, collections.Uint64Value)}
}

// Count returns a key's count.
func (c Counter[K]) Count(ctx context.Context, key K) (uint64, error) {
	count, err := c.Get(ctx, key)
	if errors.Is(err, collections.ErrNotFound) {
		return 0, nil
	}
	return count, err
}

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
