package provider

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// minRequeue is the least time for which a slot waits in line before its place is worked out again.
const minRequeue = 5 * time.Second

// fill rebuilds what a slot lacks, when its turn comes. It returns early, with no error, if the slot
// has to give way or is no longer the provider's.
func (t *task) fill(ctx context.Context, v *view, slot uint32) error {
	if err := t.checkPeers(ctx, v); err != nil {
		return err
	}
	e := t.errand(v, slot)
	if e.failing {
		// Slots that have been failing share half of the places, so that no number of bad deals
		// holds up a good one.
		if err := t.retries.Enter(ctx, v.Owner); err != nil {
			return err
		}
		defer t.retries.Leave()
	}
	waiting, cancel := context.WithTimeout(ctx, max(t.fillTime()/8, minRequeue))
	err := t.line.join(waiting, e)
	if cancel(); err != nil {
		return nil
	}
	var shards errgroup.Group
	err = t.startShards(ctx, slot, e, &shards)
	t.line.leave()
	return errors.Join(err, shards.Wait())
}

// checkPeers refuses a stalled deal unless enough of its suspect providers answer.
func (t *task) checkPeers(ctx context.Context, v *view) (err error) {
	if !v.Stalled() {
		return nil
	}
	if t.peers, err = t.findPeers(ctx, v, nil, transfer.Thrifty); err != nil {
		return err
	}
	if t.transfer.Answering(ctx, &v.Deal, t.peers.sources) < v.SlotsToRebuild() {
		return errNotFillable
	}
	return nil
}

func (t *task) errand(v *view, slot uint32) errand {
	e := errand{
		owner: v.Owner, good: float64(v.Good()) / float64(v.SlotsToRebuild()),
		pending: v.Status == types.DealPending, doubtful: v.Doubtful(slot),
	}
	blocks := min(v.Slots[slot].Deadline-v.height, 1<<24)
	e.deadline = v.taken.Add(time.Duration(blocks) * t.params.Load().BlockTime)
	t.tasks.locked(func() { e.shards, e.failing = t.missing[slot].size, t.failures > 0 })
	return e
}

// startShards has the turn in the line. It starts each shard as a place comes free.
func (t *task) startShards(ctx context.Context, slot uint32, e errand, shards *errgroup.Group) error {
	count := e.shards
	if e.failing {
		count = 1
	}
	var failed atomic.Bool
	for started := range count {
		if err := t.repairs.Acquire(ctx, 1); err != nil {
			return err
		}
		v, id, err := t.nextShard(ctx, slot)
		if v == nil || failed.Load() {
			t.repairs.Release(1)
			return err
		}
		from := t.peers
		shards.Go(func() error {
			defer t.repairs.Release(1)
			began := time.Now()
			if err := t.restore(ctx, v, from, id); err != nil {
				failed.Store(true)
				return err
			}
			t.line.observe(time.Since(began) / time.Duration(t.config.MaxRepairs))
			return nil
		})
		// A slot that has been begun is given some time beyond its deadline, as giving way could
		// waste the work.
		e = t.errand(v, slot)
		e.deadline = e.deadline.Add(t.fillTime())
		if t.line.outranks(e, started+1) {
			break
		}
	}
	return nil
}

// nextShard returns a shard that the slot lacks and a recent view of its deal, with t.peers brought
// up to date. The view is nil if there is no such shard, or the slot has gone to another provider.
func (t *task) nextShard(ctx context.Context, slot uint32) (_ *view, id disks.Shard, err error) {
	v, err := t.deals.view(ctx, t.deal, 0)
	if err != nil || !slices.Contains(v.filling(t.address), slot) {
		return nil, id, err
	}
	if t.peers, err = t.findPeers(ctx, v, t.peers, transfer.Thrifty); err != nil {
		return nil, id, err
	}
	t.tasks.mu.Lock()
	defer t.tasks.mu.Unlock()
	if t.missing[slot].size == 0 {
		return nil, id, nil
	}
	return v, disks.NewSlot(t.deal, slot).Shard(t.missing[slot].rotate()), nil
}

// heal rebuilds a damaged shard. It does not wait in line, as the shard can be challenged.
func (t *task) heal(ctx context.Context, v *view, id disks.Shard) (err error) {
	var failing bool
	if t.tasks.locked(func() { failing = t.failures > 0 }); failing {
		if err := t.retries.Enter(ctx, v.Owner); err != nil {
			return err
		}
		defer t.retries.Leave()
	}
	if err := t.repairs.Acquire(ctx, 1); err != nil {
		return err
	}
	defer t.repairs.Release(1)
	if t.peers, err = t.findPeers(ctx, v, t.peers, transfer.Thrifty); err != nil {
		return err
	}
	return t.restore(ctx, v, t.peers, id)
}

// restore fetches one shard and stores it.
func (t *task) restore(ctx context.Context, v *view, from *peers, id disks.Shard) error {
	ctx, cancel := context.WithTimeout(ctx, rebuildTimeout)
	defer cancel()
	b := newBuffer()
	defer b.release()
	// An upload or a proof may have restored it meanwhile.
	if err := t.disks.Read(ctx, id, b[:], 0); err != nil {
		cause := causeFill
		t.tasks.locked(func() {
			if t.damaged[id.Index].has(id.MDU) {
				cause = causeDamage
			}
		})
		if cause == causeDamage {
			t.log.Warn("healing a shard", "deal", id.Deal, "slot", id.Index, "mdu", id.MDU, "found", err)
		}
		if err = t.rebuild(ctx, v, from, id, b, t.cores); err == nil {
			err = t.keepRebuilt(ctx, id, b, v.height, cause)
		}
		if err != nil {
			return fmt.Errorf("rebuild %s: %w", id, err)
		}
	}
	t.tasks.locked(func() { t.stored(id) })
	return nil
}

func (p *provider) keepRebuilt(ctx context.Context, id disks.Shard, b *buffer, height int64, cause string) error {
	if err := p.put(ctx, id, b, height); err != nil {
		return err
	}
	p.metrics.rebuilt.WithLabelValues(cause).Inc()
	return nil
}
