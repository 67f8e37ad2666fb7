package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// minRequeue is the least time for which a slot waits in the queue before its place is worked out again.
const minRequeue = 5 * time.Second

// fill rebuilds what a slot lacks, when its turn comes. It returns early, with no error, if the slot
// has to give way or is no longer the provider's.
func (t *task) fill(ctx context.Context, v *chainview.Deal, slot uint32) error {
	if err := t.checkPeers(ctx, v); err != nil {
		return err
	}
	j := t.job(v, slot)
	if j.failing {
		// Slots that have been failing share half of the places, so that no number of bad deals
		// holds up a good one.
		if err := t.retries.Enter(ctx, v.Owner); err != nil {
			return err
		}
		defer t.retries.Leave()
	}
	waiting, cancel := context.WithTimeout(ctx, max(t.fillTime()/8, minRequeue))
	err := t.queue.join(waiting, j)
	cancel()
	if err != nil {
		return nil
	}
	var shards errgroup.Group
	err = t.startShards(ctx, slot, j, &shards)
	t.queue.leave()
	return errors.Join(err, shards.Wait())
}

// checkPeers refuses a stalled deal unless enough of its suspect providers answer.
func (t *task) checkPeers(ctx context.Context, v *chainview.Deal) (err error) {
	if !v.Stalled() {
		return nil
	}
	if t.peers, err = t.Network.Find(ctx, v, nil, transfer.Thrifty); err != nil {
		return err
	}
	if t.peers.Answering(ctx, v) < v.SlotsToRebuild() {
		return errNotFillable
	}
	return nil
}

func (t *task) job(v *chainview.Deal, slot uint32) job {
	j := job{
		owner: v.Owner, good: float64(v.Good()) / float64(v.SlotsToRebuild()),
		pending: v.Status == types.DealPending, doubtful: v.Doubtful(slot),
	}
	blocks := min(v.Slots[slot].Deadline-v.Height, 1<<24)
	j.deadline = v.Taken.Add(time.Duration(blocks) * t.Chain.Params().BlockTime)
	t.locked(func() { j.shards, j.failing = t.missing[slot].size, t.failures > 0 })
	return j
}

// startShards has the turn in the queue. It starts each shard as a place comes free.
func (t *task) startShards(ctx context.Context, slot uint32, j job, shards *errgroup.Group) error {
	count := j.shards
	if j.failing {
		count = 1
	}
	var failed atomic.Bool
	for started := range count {
		if err := t.places.Acquire(ctx, 1); err != nil {
			return err
		}
		v, id, err := t.nextShard(ctx, slot)
		if v == nil || failed.Load() {
			t.places.Release(1)
			return err
		}
		from := t.peers
		shards.Go(func() error {
			defer t.places.Release(1)
			began := time.Now()
			if err := t.restore(ctx, v, from, id); err != nil {
				failed.Store(true)
				return err
			}
			t.queue.observe(time.Since(began) / time.Duration(t.MaxRepairs))
			return nil
		})
		// A slot that has been begun is given some time beyond its deadline, as giving way could
		// waste the work.
		j = t.job(v, slot)
		j.deadline = j.deadline.Add(t.fillTime())
		if t.queue.outranks(j, started+1) {
			break
		}
	}
	return nil
}

// nextShard returns a shard that the slot lacks and a recent view of its deal, with t.peers brought
// up to date. The view is nil if there is no such shard, or the slot has gone to another provider.
func (t *task) nextShard(ctx context.Context, slot uint32) (_ *chainview.Deal, id disks.Shard, err error) {
	v, err := t.Chain.Deal(ctx, t.deal, 0)
	if err != nil || !slices.Contains(v.Filling(t.Provider), slot) {
		return nil, id, err
	}
	if t.peers, err = t.Network.Find(ctx, v, t.peers, transfer.Thrifty); err != nil {
		return nil, id, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.missing[slot].size == 0 {
		return nil, id, nil
	}
	return v, disks.NewSlot(t.deal, slot).Shard(t.missing[slot].rotate()), nil
}

// heal rebuilds a damaged shard. It does not wait in the queue, as the shard can be challenged.
func (t *task) heal(ctx context.Context, v *chainview.Deal, id disks.Shard) (err error) {
	var failing bool
	t.locked(func() { failing = t.failures > 0 })
	if failing {
		if err := t.retries.Enter(ctx, v.Owner); err != nil {
			return err
		}
		defer t.retries.Leave()
	}
	if err := t.places.Acquire(ctx, 1); err != nil {
		return err
	}
	defer t.places.Release(1)
	if t.peers, err = t.Network.Find(ctx, v, t.peers, transfer.Thrifty); err != nil {
		return err
	}
	return t.restore(ctx, v, t.peers, id)
}

// restore fetches one shard and stores it.
func (t *task) restore(ctx context.Context, v *chainview.Deal, from Peers, id disks.Shard) error {
	ctx, cancel := context.WithTimeout(ctx, rebuildTimeout)
	defer cancel()
	b := shard.NewBuffer()
	defer b.Release()
	// An upload or a proof may have restored it meanwhile.
	if err := t.Disks.Read(ctx, id, b[:], 0); err != nil {
		cause := causeFill
		t.locked(func() {
			if t.damaged[id.Index].has(id.MDU) {
				cause = causeDamage
			}
		})
		if cause == causeDamage {
			t.Log.Warn("healing a shard", "deal", id.Deal, "slot", id.Index, "mdu", id.MDU, "found", err)
		}
		err = t.rebuild(ctx, v, from, id, b, shard.Routine)
		if err == nil {
			err = t.keepRebuilt(ctx, id, b, v.Height, cause)
		}
		if err != nil {
			return fmt.Errorf("rebuild %s: %w", id, err)
		}
	}
	t.locked(func() { t.stored(id) })
	return nil
}
