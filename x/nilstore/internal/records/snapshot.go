package records

import (
	"context"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Snapshots is a map that can also be read as it stood when the last epoch began. Before an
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

// Prune drops at most limit copies that AtLastEpoch can no longer read.
func (m Snapshots[K, V]) Prune(ctx context.Context, now types.Epoch, limit int) error {
	var stale []collections.Pair[types.Epoch, K]
	err := m.Past.Walk(ctx, nil, func(key collections.Pair[types.Epoch, K], _ V) (bool, error) {
		if key.K1()+1 >= now {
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

// AtLastEpoch reads an entry as it stood when the epoch before now began.
func (m Snapshots[K, V]) AtLastEpoch(ctx context.Context, now types.Epoch, key K) (V, error) {
	for _, epoch := range []types.Epoch{now - 1, now} {
		if value, err := m.Past.Get(ctx, collections.Join(epoch, key)); !Missing(err) {
			return value, err
		}
	}
	return m.Current.Get(ctx, key)
}
