package provider

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	firstBackOff = 250 * time.Millisecond
	// rebuildTimeout bounds how long peers that trickle can hold a place.
	rebuildTimeout = 2 * time.Minute
)

var (
	errFinished    = errors.New("nothing is left to do")
	errNotFillable = errors.New("too few slots are attested to rebuild from")
)

// run attests the deal's slots as they become whole, and fetches from peers what does not come.
func (t *task) run(ctx context.Context) {
	for ctx.Err() == nil {
		var wait time.Duration
		t.tasks.locked(func() { wait = time.Until(t.retryAt) })
		if wait <= 0 {
			var err error
			if wait, err = t.step(ctx); errors.Is(err, errFinished) {
				return
			} else if err != nil && ctx.Err() == nil {
				t.backOff(err)
			}
		}
		if wait > 0 {
			t.wake.wait(ctx, wait)
		}
	}
}

func (t *task) backOff(err error) {
	var wait time.Duration
	t.tasks.locked(func() {
		wait = min(firstBackOff<<min(t.failures, 16), max(t.fillTime()/16, time.Second))
		t.failures, t.retryAt = t.failures+1, time.Now().Add(wait)
	})
	if !errors.Is(err, errNotFillable) {
		t.metrics.repairFailures.Inc()
		t.log.Warn("cannot complete a slot yet", "deal", t.deal, "retry_in", wait, "err", err)
	}
}

// step does one thing, or returns how long there is nothing to do.
func (t *task) step(ctx context.Context) (time.Duration, error) {
	var height int64
	t.tasks.locked(func() { height = t.height })
	v, err := t.deals.view(ctx, t.deal, height)
	if err != nil {
		return 0, err
	}
	if v.height < height {
		return 0, behind(v.height, height)
	}
	whole, err := t.takeStock(v)
	if err != nil {
		return 0, err
	}
	if len(whole) > 0 {
		return 0, t.attest(ctx, v, whole)
	}
	interruptible, cancel := context.WithCancel(ctx)
	defer cancel()
	id, wait, err := t.choose(v, cancel)
	if wait > 0 || err != nil {
		return wait, err
	}
	if err := t.restore(interruptible, v, id); interruptible.Err() == nil {
		return 0, err
	}
	return 0, nil
}

// takeStock brings the lists into line with the deal, and returns the slots that lack nothing.
func (t *task) takeStock(v *view) (whole []uint32, err error) {
	filling := v.filling(t.address)
	var unlisted []uint32
	t.tasks.locked(func() {
		maps.DeleteFunc(t.missing, func(slot uint32, _ *shardSet) bool { return !slices.Contains(filling, slot) })
		maps.DeleteFunc(t.damaged, func(slot uint32, set *shardSet) bool { return set.size == 0 || !v.obliges(slot, t.address) })
		for _, slot := range filling {
			if t.missing[slot] == nil {
				t.missing[slot], unlisted = fullSet(v.Mdus), append(unlisted, slot)
			}
		}
	})
	for _, slot := range unlisted {
		err := t.store.list(slotID{t.deal, slot}, func(index uint64) {
			t.tasks.locked(func() { t.missing[slot].remove(index) })
		})
		if err != nil {
			t.forget(unlisted)
			return nil, err
		}
	}
	t.tasks.locked(func() {
		whole = slices.DeleteFunc(filling, func(slot uint32) bool { return t.missing[slot].size > 0 || t.damaged[slot] != nil })
	})
	return whole, nil
}

// forget has the next step list those slots again.
func (t *task) forget(slots []uint32) {
	t.tasks.locked(func() {
		for _, slot := range slots {
			delete(t.missing, slot)
		}
	})
}

// attest counts the shards once more after claiming the slots, as collection may have taken some
// that were left from an earlier assignment.
func (t *task) attest(ctx context.Context, v *view, slots []uint32) error {
	for _, slot := range slots {
		id, count := slotID{t.deal, slot}, uint64(0)
		if err := t.noteWrite(t.store.claim(id, v.height)); err != nil {
			return err
		}
		if err := t.store.list(id, func(uint64) { count++ }); err != nil {
			return err
		}
		if count < v.Mdus {
			t.forget(slots)
			return nil
		}
	}
	if err := t.attestations.acquire(ctx); err != nil {
		return err
	}
	defer t.attestations.release()
	result, err := t.signer.Send(ctx, &types.MsgAttestSlot{Provider: t.address, DealId: t.deal, Slots: slots})
	if err != nil {
		return fmt.Errorf("attest: %w", err)
	}
	t.tasks.locked(func() { t.height = max(t.height, result.Height) })
	t.metrics.attested.Add(float64(len(slots)))
	t.log.Info("attested", "deal", t.deal, "slots", slots, "height", result.Height)
	return nil
}

// choose picks the next shard to fetch; damage comes first, as it can be challenged. With no work
// left it retires the task, under the lock that guards new work.
func (t *task) choose(v *view, interrupt context.CancelFunc) (id shardID, wait time.Duration, err error) {
	t.tasks.mu.Lock()
	defer t.tasks.mu.Unlock()
	for slot, set := range t.damaged {
		if set.size > 0 {
			return shardID{slotID{t.deal, slot}, set.rotate()}, 0, nil
		}
	}
	if len(t.missing) == 0 && t.height <= v.height {
		delete(t.tasks.byDeal, t.deal)
		return id, 0, errFinished
	}
	if wait := min(time.Duration(t.config.RepairDelay), t.fillTime()/4) - time.Since(t.lastUpload); wait > 0 {
		return id, wait, nil
	}
	for slot, set := range t.missing {
		if set.size > 0 && v.fillable() {
			t.interrupt = interrupt
			return shardID{slotID{t.deal, slot}, set.rotate()}, 0, nil
		} else if set.size > 0 {
			return id, 0, errNotFillable
		}
	}
	// An upload has just changed the lists, and has rung.
	return id, firstBackOff, nil
}

// restore fetches one shard. Deals take turns shard by shard, and those that have been failing
// share half of the places, so that no number of bad deals holds up a good one.
func (t *task) restore(ctx context.Context, v *view, id shardID) error {
	var failing, damaged bool
	t.tasks.locked(func() { failing, damaged = t.failures > 0, t.damaged[id.slot].has(id.mdu) })
	if failing {
		if err := t.retries.acquire(ctx); err != nil {
			return err
		}
		defer t.retries.release()
	}
	if err := t.repairs.acquire(ctx); err != nil {
		return err
	}
	defer t.repairs.release()
	ctx, cancel := context.WithTimeout(ctx, rebuildTimeout)
	defer cancel()

	b := newBuffer()
	defer b.release()
	// An upload or a proof may have restored it meanwhile.
	err := t.store.read(id, b[:], 0)
	if err != nil {
		cause := causeFill
		if damaged {
			cause = causeDamage
			t.log.Warn("healing a shard", "deal", id.deal, "slot", id.slot, "mdu", id.mdu, "found", err)
		}
		if t.peers, err = t.findPeers(ctx, v, t.peers); err == nil {
			err = t.rebuild(ctx, v, t.peers, id, b, t.cores)
		}
		if err == nil {
			err = t.keepRebuilt(id, b, v.height, cause)
		}
	}
	if err != nil {
		// An endpoint may have moved.
		t.peers = nil
		return fmt.Errorf("rebuild %s: %w", id, err)
	}
	t.tasks.locked(func() { t.stored(id) })
	return nil
}

func (p *provider) keepRebuilt(id shardID, b *buffer, height int64, cause string) error {
	if err := p.noteWrite(p.store.put(id, b[:], height)); err != nil {
		return err
	}
	p.metrics.rebuilt.WithLabelValues(cause).Inc()
	return nil
}
