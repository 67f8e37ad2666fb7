package keeper

import (
	"context"
	"errors"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// snapshotMap is a map that can also be read as it stood when the last epoch began. Before an
// entry first changes in an epoch, its value is copied under that epoch.
//
// An entry that did not exist then reads as some later value; callers know which entries existed.
type snapshotMap[K, V any] struct {
	current collections.Map[K, V]
	past    collections.Map[collections.Pair[types.Epoch, K], V]
}

// newSnapshotMap takes the prefix given and the next.
func newSnapshotMap[K, V any](sb *collections.SchemaBuilder, prefix int, name string, key collcodec.KeyCodec[K], value collcodec.ValueCodec[V]) snapshotMap[K, V] {
	return snapshotMap[K, V]{
		current: collections.NewMap(sb, collections.NewPrefix(prefix), name, key, value),
		past:    collections.NewMap(sb, collections.NewPrefix(prefix+1), "past_"+name, collections.PairKeyCodec(epochCodec, key), value),
	}
}

// preserve must precede any change or removal of an entry whose value is old.
func (m snapshotMap[K, V]) preserve(ctx context.Context, now types.Epoch, key K, old V) error {
	if kept, err := m.past.Has(ctx, collections.Join(now, key)); err != nil || kept {
		return err
	}
	return m.past.Set(ctx, collections.Join(now, key), old)
}

// atLastEpoch reads an entry as it stood when the epoch before now began.
func (m snapshotMap[K, V]) atLastEpoch(ctx context.Context, now types.Epoch, key K) (V, error) {
	for _, epoch := range []types.Epoch{now - 1, now} {
		if value, err := m.past.Get(ctx, collections.Join(epoch, key)); !errors.Is(err, collections.ErrNotFound) {
			return value, err
		}
	}
	return m.current.Get(ctx, key)
}

// prune drops at most limit copies that atLastEpoch can no longer read.
func (m snapshotMap[K, V]) prune(ctx context.Context, now types.Epoch, limit int) error {
	var stale []collections.Pair[types.Epoch, K]
	err := m.past.Walk(ctx, nil, func(key collections.Pair[types.Epoch, K], _ V) (bool, error) {
		if key.K1()+1 >= now {
			return true, nil
		}
		stale = append(stale, key)
		return len(stale) == limit, nil
	})
	for _, key := range stale {
		err = errors.Join(err, m.past.Remove(ctx, key))
	}
	return err
}
