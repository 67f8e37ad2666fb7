package provider

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	firstBackOff = 250 * time.Millisecond
	// triesPerFill is how many tries fit, even at the longest pause, in the time that the chain allows for filling a slot.
	triesPerFill = 16
	// rebuildTimeout bounds how long peers that trickle can hold a place.
	rebuildTimeout = 2 * time.Minute
)

var (
	errFinished    = errors.New("nothing is left to do")
	errNotFillable = errors.New("too few slots can be had to rebuild from")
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
		wait = retry.BackOff{First: firstBackOff, Longest: max(t.fillTime()/triesPerFill, time.Second)}.After(t.failures)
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
	whole, err := t.takeStock(ctx, v)
	if err != nil {
		return 0, err
	}
	if len(whole) > 0 {
		return 0, t.attest(ctx, v, whole)
	}
	interruptible, cancel := context.WithCancel(ctx)
	defer cancel()
	work, wait, err := t.choose(v, cancel)
	if errors.Is(err, errNotFillable) {
		// Only the disk can end this wait: it may have finished a write that it had seemed to fail.
		t.forget(v.filling(t.address))
	}
	if work == nil {
		return wait, err
	}
	if err := work(interruptible); err != nil && interruptible.Err() == nil {
		// An endpoint may have moved.
		t.peers = nil
		return 0, err
	}
	return 0, nil
}

// takeStock brings the lists into line with the deal, and returns the slots that lack nothing.
func (t *task) takeStock(ctx context.Context, v *view) (whole []uint32, err error) {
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
		stored, err := t.disks.List(ctx, disks.NewSlot(t.deal, slot))
		if err != nil {
			t.forget(unlisted)
			return nil, err
		}
		t.tasks.locked(func() {
			for _, index := range stored {
				t.missing[slot].remove(index)
			}
		})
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

// attest counts the shards once more after claiming the slots, as a disk may have gone, and
// collection may have taken some that were left from an earlier assignment.
func (t *task) attest(ctx context.Context, v *view, slots []uint32) error {
	for _, slot := range slots {
		id := disks.NewSlot(t.deal, slot)
		if err := t.noteWrite(t.disks.Claim(id, v.height)); err != nil {
			return err
		}
		stored, err := t.disks.List(ctx, id)
		if err != nil {
			return err
		}
		if uint64(len(stored)) < v.Mdus {
			t.forget(slots)
			return nil
		}
	}
	if err := t.attestations.Enter(ctx, v.Owner); err != nil {
		return err
	}
	defer t.attestations.Leave()
	spent, err := t.afford(ctx, uint64(len(slots))*attestGas*v.AttestGas()/types.GasAttestSlot)
	if err != nil {
		return fmt.Errorf("attest: %w", err)
	}
	defer spent()
	result, err := t.signer.Send(ctx, &types.MsgAttestSlot{Provider: t.address, DealId: t.deal, Slots: slots})
	if errors.Is(err, types.ErrNotAssigned) {
		// The slot has moved on since the view was taken.
		height := t.knownHeight(ctx)
		t.tasks.locked(func() { t.height = max(t.height, height) })
	}
	if err != nil {
		return fmt.Errorf("attest: %w", err)
	}
	t.tasks.locked(func() { t.height = max(t.height, result.Height) })
	t.metrics.attested.Add(float64(len(slots)))
	t.log.Info("attested", "deal", t.deal, "slots", slots, "height", result.Height)
	return nil
}

// choose picks the next thing to fetch; damage comes first, as it can be challenged. With no work
// left it retires the task, under the lock that guards new work.
func (t *task) choose(v *view, interrupt context.CancelFunc) (work func(context.Context) error, wait time.Duration, err error) {
	t.tasks.mu.Lock()
	defer t.tasks.mu.Unlock()
	for slot, set := range t.damaged {
		if set.size > 0 {
			id := disks.NewSlot(t.deal, slot).Shard(set.rotate())
			return func(ctx context.Context) error { return t.heal(ctx, v, id) }, 0, nil
		}
	}
	if len(t.missing) == 0 && t.height <= v.height {
		delete(t.tasks.byDeal, t.deal)
		return nil, 0, errFinished
	}
	for slot, set := range t.missing {
		if set.size == 0 {
			continue
		}
		// Nobody is expected to upload a slot that is being taken over.
		quietSince := t.lastUpload
		if quietSince.IsZero() && !v.Slots[slot].Attested {
			quietSince = t.created
		}
		if wait := time.Until(quietSince.Add(min(time.Duration(t.config.RepairDelay), t.fillTime()/4))); wait > 0 {
			return nil, wait, nil
		}
		if !v.fillable() {
			return nil, 0, errNotFillable
		}
		t.interrupt = interrupt
		return func(ctx context.Context) error { return t.fill(ctx, v, slot) }, 0, nil
	}
	// An upload has just changed the lists, and has signalled.
	return nil, firstBackOff, nil
}
