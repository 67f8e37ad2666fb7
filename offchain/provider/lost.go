package provider

import (
	"context"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
)

// lostInterval paces the passes over what is left of lost disks.
const lostInterval = time.Second

// rebuildLost has the shards of lost disks healed, as fast as the tasks get through them. The index
// keeps each of their extents until it has been seen whole elsewhere, so a restart forgets none.
func (p *provider) rebuildLost(ctx context.Context) {
	for wait := lostInterval; retry.Pause(ctx, wait); {
		began := time.Now()
		if err := p.disks.EachLost(func(e disks.Extent) (bool, error) { return p.rebuildExtent(ctx, e) }); err != nil {
			p.log.Debug("the rebuilding of a lost disk is held up", "err", err)
		}
		// Deals that cannot be rebuilt must not keep the node busy.
		wait = min(max(lostInterval, time.Since(began)), time.Minute)
	}
}

// rebuildExtent reports whether the extent needs nothing more.
func (p *provider) rebuildExtent(ctx context.Context, e disks.Extent) (settled bool, _ error) {
	floor := p.disks.Floor()
	v, err := p.deals.view(ctx, e.Deal, floor)
	switch {
	case err != nil:
		return false, err
	case v.height < floor:
		return false, behind(v.height, floor)
	case !v.obliges(e.Index, p.address):
		return true, nil
	case int(e.Index) < len(v.Slots) && v.Slots[e.Index].Filler() == p.address:
		// Its task counts the shards before it attests, and fetches those that have gone.
		return false, nil
	}
	settled = true
	for index := e.First; index < min(e.First+disks.ExtentShards, v.Mdus); index++ {
		err := p.disks.Read(ctx, e.Shard(index), nil, 0)
		if settled = settled && err == nil; pack.IsLost(err) {
			if err := p.tasks.damagedInTurn(ctx, e.Shard(index)); err != nil {
				return false, err
			}
		}
	}
	return settled, ctx.Err()
}
