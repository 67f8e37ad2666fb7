package provider

import (
	"context"
	"sync"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// tasks has one task for each deal in which the provider has a slot to fill or a shard to heal.
// Nothing in it needs to outlive the process: the chain and the store say what is left to do.
type tasks struct {
	provider *provider
	ctx      context.Context
	cancel   context.CancelFunc
	running  sync.WaitGroup

	mu     sync.Mutex
	byDeal map[types.DealID]*task
}

// task is the state of one deal's goroutine.
type task struct {
	*provider
	deal    types.DealID
	wake    bell
	created time.Time

	// The mutex of tasks guards these.
	height     int64 // the task acts on no older state
	lastUpload time.Time
	interrupt  context.CancelFunc
	missing    map[uint32]*shardSet // for each slot being filled
	damaged    map[uint32]*shardSet
	failures   int
	retryAt    time.Time

	peers *peers
}

func newTasks(p *provider) *tasks {
	ctx, cancel := context.WithCancel(context.Background())
	return &tasks{provider: p, ctx: ctx, cancel: cancel, byDeal: make(map[types.DealID]*task)}
}

// stop ends every task, and lets no more start.
func (ts *tasks) stop() {
	ts.locked(ts.cancel)
	ts.running.Wait()
}

func (ts *tasks) locked(do func()) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	do()
}

// get returns the deal's task, which it starts if need be. The caller holds the mutex.
func (ts *tasks) get(deal types.DealID, height int64) *task {
	t := ts.byDeal[deal]
	if t == nil {
		t = &task{
			provider: ts.provider, deal: deal, wake: newBell(), created: time.Now(), interrupt: func() {},
			missing: make(map[uint32]*shardSet), damaged: make(map[uint32]*shardSet),
		}
		if ts.ctx.Err() == nil {
			ts.byDeal[deal] = t
			ts.running.Go(func() { t.run(ts.ctx) })
		}
		t.height = height
	}
	return t
}

// assigned notes that the deal had a slot to fill at that height.
func (ts *tasks) assigned(deal types.DealID, height int64) {
	ts.locked(func() { ts.get(deal, height) })
}

// uploaded notes a shard that its owner has just delivered. Repair gives way, as the owner's
// upload costs an eighth of the traffic.
func (ts *tasks) uploaded(id shardID, height int64) {
	ts.locked(func() {
		t := ts.get(id.deal, height)
		t.height, t.lastUpload = max(t.height, height), time.Now()
		t.stored(id)
		t.interrupt()
		t.wake.ring()
	})
}

// damaged notes a shard that could not be read.
func (ts *tasks) damaged(id shardID) {
	ts.locked(func() {
		t := ts.get(id.deal, 0)
		if t.damaged[id.slot] == nil {
			t.damaged[id.slot] = new(shardSet)
		}
		if !t.damaged[id.slot].has(id.mdu) {
			t.damaged[id.slot].add(id.mdu)
			t.wake.ring()
		}
	})
}

// stored takes a shard off the lists. The caller holds the mutex.
func (t *task) stored(id shardID) {
	t.missing[id.slot].remove(id.mdu)
	t.damaged[id.slot].remove(id.mdu)
	t.failures, t.retryAt = 0, time.Time{}
}

// backlog counts the shards that are still to be filled and to be healed.
func (ts *tasks) backlog() (missing, damaged uint64) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	for _, t := range ts.byDeal {
		for _, set := range t.missing {
			missing += set.size
		}
		for _, set := range t.damaged {
			damaged += set.size
		}
	}
	return missing, damaged
}

// bell wakes one goroutine. A ring that nobody is waiting for is kept.
type bell chan struct{}

func newBell() bell { return make(bell, 1) }

func (b bell) ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// wait waits for a ring or for d, and reports false if ctx has ended.
func (b bell) wait(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-b:
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
