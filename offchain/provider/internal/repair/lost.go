package repair

import (
	"context"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
)

// lostInterval paces the passes over what is left of lost disks.
const lostInterval = time.Second

// RebuildLost has the shards of lost disks healed, as fast as the tasks get through them. The index
// keeps each of their extents until it has been seen whole elsewhere, so a restart forgets none.
func (r *Repairer) RebuildLost(ctx context.Context) {
	for wait := lostInterval; retry.Pause(ctx, wait); {
		began := time.Now()
		err := r.Disks.EachLost(func(e disks.Extent) (bool, error) { return r.rebuildExtent(ctx, e) })
		if err != nil {
			r.Log.Debug("the rebuilding of a lost disk is held up", "err", err)
		}
		// Deals that cannot be rebuilt must not keep the node busy.
		wait = min(max(lostInterval, time.Since(began)), time.Minute)
	}
}

// rebuildExtent reports whether the extent needs nothing more.
func (r *Repairer) rebuildExtent(ctx context.Context, e disks.Extent) (settled bool, _ error) {
	floor := r.Disks.Floor()
	v, err := r.Chain.Deal(ctx, e.Deal, floor)
	switch {
	case err != nil:
		return false, err
	case v.Height < floor:
		return false, chainview.Behind(v.Height, floor)
	case !v.Obliges(e.Index, r.Provider):
		return true, nil
	case int(e.Index) < len(v.Slots) && v.Slots[e.Index].Filler() == r.Provider:
		// Its task counts the shards before it attests, and fetches those that have gone.
		return false, nil
	}
	settled = true
	for index := e.First; index < min(e.First+disks.ExtentShards, v.Mdus); index++ {
		err := r.Disks.Read(ctx, e.Shard(index), nil, 0)
		settled = settled && err == nil
		if pack.IsLost(err) {
			if err := r.damagedInTurn(ctx, e.Shard(index)); err != nil {
				return false, err
			}
		}
	}
	return settled, ctx.Err()
}
