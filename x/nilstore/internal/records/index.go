package records

import (
	"context"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"
	"github.com/cosmos/cosmos-sdk/codec"
)

// Index lists the records for which derive gives a key, and writes only when that key
// changes. The block hook's queues are such indexes, so they cannot drift from the records.
type Index[PK any, V any, K comparable] struct {
	collections.KeySet[collections.Pair[K, PK]]
	Name   string
	derive func(V) (K, bool)
}

// NewIndex adds an index of the records with that kind of primary key.
func NewIndex[PK, V any, K comparable](sc Schema, prefix int, name string,
	key collcodec.KeyCodec[K], primary collcodec.KeyCodec[PK], derive func(V) (K, bool),
) Index[PK, V, K] {
	return Index[PK, V, K]{NewSet(sc, prefix, name, collections.PairKeyCodec(key, primary)), name, derive}
}

// Reference follows a record that is being written.
func (i Index[PK, V, K]) Reference(ctx context.Context, pk PK, value V, previous func() (V, error)) error {
	key, listed := i.derive(value)
	switch old, err := previous(); {
	case Missing(err):
	case err != nil:
		return err
	default:
		if oldKey, wasListed := i.derive(old); wasListed {
			if listed && oldKey == key {
				return nil
			}
			if err := i.Remove(ctx, collections.Join(oldKey, pk)); err != nil {
				return err
			}
		}
	}
	if !listed {
		return nil
	}
	return i.Set(ctx, collections.Join(key, pk))
}

// Unreference follows a record that is being removed.
func (i Index[PK, V, K]) Unreference(ctx context.Context, pk PK, previous func() (V, error)) error {
	old, err := previous()
	if err != nil {
		return err
	}
	if key, listed := i.derive(old); listed {
		return i.Remove(ctx, collections.Join(key, pk))
	}
	return nil
}

// IsEmpty reports whether no record is listed.
func (i Index[PK, V, K]) IsEmpty(ctx context.Context) (bool, error) {
	_, found, err := First(ctx, i.Entries(), nil)
	return !found, err
}

// Entries is the index as a map, which can be read in ranges.
func (i Index[PK, V, K]) Entries() collections.Map[collections.Pair[K, PK], collections.NoValue] {
	return AsMap(i.KeySet)
}

// LookUp returns the first record listed under a key.
func (i Index[PK, V, K]) LookUp(ctx context.Context, key K) (pk PK, found bool, err error) {
	err = i.Walk(ctx, collections.NewPrefixedPairRange[K, PK](key), func(entry collections.Pair[K, PK]) (bool, error) {
		pk, found = entry.K2(), true
		return true, nil
	})
	return pk, found, err
}

// Group keeps several indexes as one. An indexed map would otherwise read and decode a record's previous value once
// for each of them.
type Group[PK, V any] []collections.Index[PK, V]

// IndexesList gives an indexed map the group as its only index.
func (g Group[PK, V]) IndexesList() []collections.Index[PK, V] { return []collections.Index[PK, V]{g} }

// Reference follows a record that is being written.
func (g Group[PK, V]) Reference(ctx context.Context, pk PK, value V, previous func() (V, error)) error {
	return Each(g, func(index collections.Index[PK, V]) error { return index.Reference(ctx, pk, value, previous) })
}

// Unreference follows a record that is being removed.
func (g Group[PK, V]) Unreference(ctx context.Context, pk PK, previous func() (V, error)) error {
	return Each(g, func(index collections.Index[PK, V]) error { return index.Unreference(ctx, pk, previous) })
}

// Table is a map of protobuf messages with its indexes.
type Table[PK, V any] = collections.IndexedMap[PK, V, Group[PK, V]]

// NewTable adds a table. Its indexes are brought up to date in the order given.
func NewTable[V any, P message[V], PK any](sc Schema, prefix int, name string, key collcodec.KeyCodec[PK],
	indexes ...collections.Index[PK, V],
) *Table[PK, V] {
	value, group := codec.CollValue[V, P](sc.Codec), Group[PK, V](indexes)
	return collections.NewIndexedMap(sc.SchemaBuilder, collections.NewPrefix(prefix), name, key, value, group)
}

// Total is an index that keeps a sum over a table, which therefore cannot drift from the records. It is told of
// each change, with the zero value for a record that does not exist.
type Total[PK, V any] func(ctx context.Context, was, is *V) error

// Reference follows a record that is being written.
func (t Total[PK, V]) Reference(ctx context.Context, _ PK, value V, previous func() (V, error)) error {
	old, err := OrZero(previous())
	if err != nil {
		return err
	}
	return t(ctx, &old, &value)
}

// Unreference follows a record that is being removed.
func (t Total[PK, V]) Unreference(ctx context.Context, pk PK, previous func() (V, error)) error {
	var none V
	return t.Reference(ctx, pk, none, previous)
}

// IsNew is the previous value of a record that an index has yet to see.
func IsNew[V any]() (none V, _ error) { return none, collections.ErrNotFound }
