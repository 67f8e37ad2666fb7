package keeper

import (
	"context"
	"errors"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// sparseIndex lists the records for which derive gives a key, and writes only when that key
// changes. The block hook's queues are such indexes, so they cannot drift from the records.
type sparseIndex[PK any, V any, K comparable] struct {
	collections.KeySet[collections.Pair[K, PK]]
	name    string
	primary collcodec.KeyCodec[PK]
	derive  func(V) (K, bool)
}

func newSparseIndex[PK, V any, K comparable](sb *collections.SchemaBuilder, prefix int, name string,
	key collcodec.KeyCodec[K], primary collcodec.KeyCodec[PK], derive func(V) (K, bool),
) sparseIndex[PK, V, K] {
	set := collections.NewKeySet(sb, collections.NewPrefix(prefix), name, collections.PairKeyCodec(key, primary))
	return sparseIndex[PK, V, K]{set, name, primary, derive}
}

func (i sparseIndex[PK, V, K]) Reference(ctx context.Context, pk PK, value V, previous func() (V, error)) error {
	key, listed := i.derive(value)
	switch old, err := previous(); {
	case errors.Is(err, collections.ErrNotFound):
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

func (i sparseIndex[PK, V, K]) Unreference(ctx context.Context, pk PK, previous func() (V, error)) error {
	old, err := previous()
	if err != nil {
		return err
	}
	if key, listed := i.derive(old); listed {
		return i.Remove(ctx, collections.Join(key, pk))
	}
	return nil
}

// isEmpty reports whether no record is listed.
func (i sparseIndex[PK, V, K]) isEmpty(ctx context.Context) (bool, error) {
	_, found, err := records.First(ctx, i.entries(), nil)
	return !found, err
}

// entries is the index as a map, which can be read in ranges.
func (i sparseIndex[PK, V, K]) entries() collections.Map[collections.Pair[K, PK], collections.NoValue] {
	return records.AsMap(i.KeySet)
}

// lookUp returns the first record listed under a key.
func (i sparseIndex[PK, V, K]) lookUp(ctx context.Context, key K) (pk PK, found bool, err error) {
	err = i.Walk(ctx, collections.NewPrefixedPairRange[K, PK](key), func(entry collections.Pair[K, PK]) (bool, error) {
		pk, found = entry.K2(), true
		return true, nil
	})
	return pk, found, err
}

// ownedDeal is an owner and one of its deals.
type ownedDeal = collections.Pair[string, types.DealID]

// dealQueue is a sparseIndex that keeps each owner's deals under one key together, so that owners can
// take turns.
type dealQueue[K comparable] struct {
	sparseIndex[ownedDeal, types.Deal, K]
}

func newDealQueue[K comparable](sb *collections.SchemaBuilder, prefix int, name string, key collcodec.KeyCodec[K],
	derive func(types.Deal) (K, bool),
) dealQueue[K] {
	primary := collections.PairKeyCodec(collections.StringKey, dealIDCodec)
	return dealQueue[K]{newSparseIndex(sb, prefix, name, key, primary, derive)}
}

func (q dealQueue[K]) Reference(ctx context.Context, id types.DealID, d types.Deal, previous func() (types.Deal, error)) error {
	return q.sparseIndex.Reference(ctx, collections.Join(d.Owner, id), d, previous)
}

func (q dealQueue[K]) Unreference(ctx context.Context, id types.DealID, previous func() (types.Deal, error)) error {
	old, err := previous()
	if err != nil {
		return err
	}
	return q.sparseIndex.Unreference(ctx, collections.Join(old.Owner, id), previous)
}

// indexGroup keeps several indexes as one. An indexed map would otherwise read and decode a record's
// previous value once for each of them.
type indexGroup[PK, V any] []collections.Index[PK, V]

func group[PK, V any](indexes ...collections.Index[PK, V]) []collections.Index[PK, V] {
	return []collections.Index[PK, V]{indexGroup[PK, V](indexes)}
}

func (g indexGroup[PK, V]) Reference(ctx context.Context, pk PK, value V, previous func() (V, error)) error {
	return each(g, func(index collections.Index[PK, V]) error { return index.Reference(ctx, pk, value, previous) })
}

func (g indexGroup[PK, V]) Unreference(ctx context.Context, pk PK, previous func() (V, error)) error {
	return each(g, func(index collections.Index[PK, V]) error { return index.Unreference(ctx, pk, previous) })
}
