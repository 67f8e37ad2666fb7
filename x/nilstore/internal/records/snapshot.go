package records

import (
	"context"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Snapshots is a map that can also be read as it stood when one of the last epochs began. Before an
// entry first changes in an epoch, its value is copied under that epoch.
//
// An entry that did not exist then reads as some later value; callers know which entries existed.
type Snapshots[K, V any] struct {
	Current collections.Map[K, V]
	Past    collections.Map[collections.Pair[types.Epoch, K], V]
}

// NewSnapshots takes the prefix given and the next.
func NewSnapshots[V any, P message[V], K any](sc Schema, prefix int, name string, key collcodec.KeyCodec[K],
) Snapshots[K, V] {
	return Snapshots[K, V]{
		Current: NewMap[V, P](sc, prefix, name, key),
		Past:    NewMap[V, P](sc, prefix+1, "past_"+name, collections.PairKeyCodec(EpochKey, key)),
	}
}

// Prune drops at most limit copies that are not needed to read an epoch up to that many before now.
func (m Snapshots[K, V]) Prune(ctx context.Context, now, depth types.Epoch, limit int) error {
	var stale []collections.Pair[types.Epoch, K]
	err := m.Past.Walk(ctx, nil, func(key collections.Pair[types.Epoch, K], _ V) (bool, error) {
		if key.K1()+depth >= now {
			return true, nil
		}
		stale = append(stale, key)
		return len(stale) == limit, nil
	})
	if err != nil {
		return err
	}
	return Each(stale, func(key collections.Pair[types.Epoch, K]) error { return m.Past.Remove(ctx, key) })
}

// Preserve must precede any change or removal of an entry whose value is old.
func (m Snapshots[K, V]) Preserve(ctx context.Context, now types.Epoch, key K, old V) error {
	if kept, err := m.Past.Has(ctx, collections.Join(now, key)); err != nil || kept {
		return err
	}
	return m.Past.Set(ctx, collections.Join(now, key), old)
}

// At reads an entry as it stood when an epoch began. The caller keeps to the depth that it prunes by.
func (m Snapshots[K, V]) At(ctx context.Context, epoch, now types.Epoch, key K) (V, error) {
	for ; epoch <= now; epoch++ {
		if value, err := m.Past.Get(ctx, collections.Join(epoch, key)); !Missing(err) {
			return value, err
		}
	}
	return m.Current.Get(ctx, key)
}
