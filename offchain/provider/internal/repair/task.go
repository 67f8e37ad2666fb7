package repair

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/fees"
	"github.com/nilchain/nilchain/offchain/provider/internal/wake"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	firstBackOff = 250 * time.Millisecond
	// triesPerFill is how many tries fit, even at the longest pause, in the time allowed for filling a slot.
	triesPerFill = 16
	// rebuildTimeout bounds how long peers that trickle can hold a place.
	rebuildTimeout = 2 * time.Minute
)

var (
	errFinished    = errors.New("nothing is left to do")
	errNotFillable = errors.New("too few slots can be had to rebuild from")
)

// task is the state of one deal's goroutine.
type task struct {
	*Repairer
	deal    types.DealID
	wake    wake.Signal
	created time.Time

	// The mutex of the Repairer guards these.
	height     int64 // the task acts on no older state
	lastUpload time.Time
	interrupt  context.CancelFunc
	missing    map[uint32]*shardSet // for each slot being filled
	damaged    map[uint32]*shardSet
	failures   int
	retryAt    time.Time

	peers Peers
}

// stored takes a shard off the lists. The caller holds the mutex.
func (t *task) stored(id disks.Shard) {
	t.missing[id.Index].remove(id.MDU)
	t.damaged[id.Index].remove(id.MDU)
	t.failures, t.retryAt = 0, time.Time{}
}

// run attests the deal's slots as they become whole, and fetches from peers what does not come.
func (t *task) run(ctx context.Context) {
	for ctx.Err() == nil {
		var wait time.Duration
		t.locked(func() { wait = time.Until(t.retryAt) })
		if wait <= 0 {
			var err error
			if wait, err = t.step(ctx); errors.Is(err, errFinished) {
				return
			} else if err != nil && ctx.Err() == nil {
				t.backOff(err)
			}
		}
		if wait > 0 {
			t.wake.Wait(ctx, wait)
		}
	}
}

func (t *task) backOff(err error) {
	var wait time.Duration
	t.locked(func() {
		longest := max(t.fillTime()/triesPerFill, time.Second)
		wait = retry.BackOff{First: firstBackOff, Longest: longest}.After(t.failures)
		t.failures, t.retryAt = t.failures+1, time.Now().Add(wait)
	})
	if !errors.Is(err, errNotFillable) {
		t.counters.failures.Inc()
		t.Log.Warn("cannot complete a slot yet", "deal", t.deal, "retry_in", wait, "err", err)
	}
}

// step does one thing, or returns how long there is nothing to do.
func (t *task) step(ctx context.Context) (time.Duration, error) {
	var height int64
	t.locked(func() { height = t.height })
	v, err := t.Chain.Deal(ctx, t.deal, height)
	if err != nil {
		return 0, err
	}
	if v.Height < height {
		return 0, chainview.Behind(v.Height, height)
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
	fetch, wait, err := t.choose(v, cancel)
	if errors.Is(err, errNotFillable) {
		// Only the disk can end this wait: it may have finished a write that it had seemed to fail.
		t.forget(v.Filling(t.Provider))
	}
	if fetch == nil {
		return wait, err
	}
	if err := fetch(interruptible); err != nil && interruptible.Err() == nil {
		// An endpoint may have moved.
		t.peers = nil
		return 0, err
	}
	return 0, nil
}

// takeStock brings the lists up to date with the deal, and returns the slots that lack nothing.
func (t *task) takeStock(ctx context.Context, v *chainview.Deal) (whole []uint32, err error) {
	filling := v.Filling(t.Provider)
	var unlisted []uint32
	t.locked(func() {
		maps.DeleteFunc(t.missing, func(slot uint32, _ *shardSet) bool { return !slices.Contains(filling, slot) })
		maps.DeleteFunc(t.damaged, func(slot uint32, set *shardSet) bool {
			return set.size == 0 || !v.Obliges(slot, t.Provider)
		})
		for _, slot := range filling {
			if t.missing[slot] == nil {
				t.missing[slot], unlisted = fullSet(v.Mdus), append(unlisted, slot)
			}
		}
	})
	for _, slot := range unlisted {
		stored, err := t.Disks.List(ctx, disks.NewSlot(t.deal, slot))
		if err != nil {
			t.forget(unlisted)
			return nil, err
		}
		t.locked(func() {
			for _, index := range stored {
				t.missing[slot].remove(index)
			}
		})
	}
	t.locked(func() {
		whole = slices.DeleteFunc(filling, func(slot uint32) bool {
			return t.missing[slot].size > 0 || t.damaged[slot] != nil
		})
	})
	return whole, nil
}

// forget has the next step list those slots again.
func (t *task) forget(slots []uint32) {
	t.locked(func() {
		for _, slot := range slots {
			delete(t.missing, slot)
		}
	})
}

// attest counts the shards once more after claiming the slots, as a disk may have gone, and
// collection may have taken some that were left from an earlier assignment.
func (t *task) attest(ctx context.Context, v *chainview.Deal, slots []uint32) error {
	for _, slot := range slots {
		id := disks.NewSlot(t.deal, slot)
		if err := t.Disks.Claim(id, v.Height); err != nil {
			return err
		}
		stored, err := t.Disks.List(ctx, id)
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
	msg := &types.MsgAttestSlot{Provider: t.Provider, DealId: t.deal, Slots: slots}
	result, err := t.Sender.SendOptional(ctx, msg, uint64(len(slots))*fees.AttestGas*v.AttestGas()/types.GasAttestSlot)
	if errors.Is(err, types.ErrNotAssigned) {
		// The slot has moved on since the view was taken.
		height := t.Chain.KnownHeight(ctx)
		t.locked(func() { t.height = max(t.height, height) })
	}
	if err != nil {
		return fmt.Errorf("attest: %w", err)
	}
	t.locked(func() { t.height = max(t.height, result.Height) })
	t.counters.attested.Add(float64(len(slots)))
	t.Log.Info("attested", "deal", t.deal, "slots", slots, "height", result.Height)
	return nil
}

// work is a fetch that a task has chosen.
type work func(context.Context) error

// choose picks the next thing to fetch; damage comes first, as it can be challenged. With no work
// left it retires the task, under the lock that guards new work.
func (t *task) choose(v *chainview.Deal, interrupt context.CancelFunc) (_ work, wait time.Duration, _ error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for slot, set := range t.damaged {
		if set.size > 0 {
			id := disks.NewSlot(t.deal, slot).Shard(set.rotate())
			return func(ctx context.Context) error { return t.heal(ctx, v, id) }, 0, nil
		}
	}
	if len(t.missing) == 0 && t.height <= v.Height {
		delete(t.byDeal, t.deal)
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
		wait := time.Until(quietSince.Add(min(t.Delay, t.fillTime()/4)))
		if wait > 0 {
			return nil, wait, nil
		}
		if !v.Fillable() {
			return nil, 0, errNotFillable
		}
		t.interrupt = interrupt
		return func(ctx context.Context) error { return t.fill(ctx, v, slot) }, 0, nil
	}
	// An upload has just changed the lists, and has signalled.
	return nil, firstBackOff, nil
}
