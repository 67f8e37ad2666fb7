package repair

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"
)

// A tier is how likely it is that work on a slot now will end in an attestation.
type tier int

const (
	tierInTime tier = iota
	// tierTooLate is a slot that would probably pass to another provider before it was finished.
	// Starting those first would, under a backlog, finish none.
	tierTooLate
	tierDoubtful
	tierFailing
)

// shardsPerTurn is how much of a slot is rebuilt before another owner's may have a turn.
const shardsPerTurn = 64

// job is a slot that waits to be filled.
type job struct {
	owner  string
	shards uint64
	// good is its deal's slots in good standing, as a part of those needed to rebuild it.
	good     float64
	deadline time.Time
	// pending says that its deal has never been active, so that no stored data depends on it.
	pending           bool
	doubtful, failing bool
}

// queue lets one slot at a time start its downloads, so that each is finished before the next is
// begun. The next slot's first shards overlap the last shards of the one before.
type queue struct {
	mu      sync.Mutex
	taken   bool
	waiting []*waiter
	// perShard is a moving average of the time from one rebuilt shard to the next.
	perShard time.Duration
	// tickets counts those that have been given out.
	tickets uint64
}

type waiter struct {
	job
	called chan struct{}
	// ticket orders the owners. All of one owner's slots have the same.
	ticket uint64
}

// join waits for the job's turn. Unless it fails, the caller calls leave.
func (q *queue) join(ctx context.Context, j job) error {
	q.mu.Lock()
	w := &waiter{job: j, called: make(chan struct{}), ticket: q.ticketOf(j.owner)}
	q.waiting = append(q.waiting, w)
	if !q.taken {
		q.callNext()
	}
	q.mu.Unlock()
	select {
	case <-w.called:
		return nil
	case <-ctx.Done():
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if i := slices.Index(q.waiting, w); i >= 0 {
		q.waiting = slices.Delete(q.waiting, i, i+1)
	} else {
		q.callNext()
	}
	return ctx.Err()
}

func (q *queue) leave() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.callNext()
}

// ticketOf puts an owner that is not waiting yet at the back. The caller holds the mutex.
func (q *queue) ticketOf(owner string) uint64 {
	for _, w := range q.waiting {
		if w.owner == owner {
			return w.ticket
		}
	}
	q.tickets++
	return q.tickets
}

// callNext gives the turn to the best slot, and sends its owner to the back. The caller holds the mutex.
func (q *queue) callNext() {
	q.taken = len(q.waiting) > 0
	if !q.taken {
		return
	}
	now := time.Now()
	next := slices.MinFunc(q.waiting, func(a, b *waiter) int {
		sooner := a.deadline.Compare(b.deadline)
		if q.tierOf(a.job, now) == tierTooLate {
			sooner = -sooner
		}
		return cmp.Or(q.byNeed(a.job, b.job, now), cmp.Compare(a.ticket, b.ticket),
			cmp.Compare(a.good, b.good), sooner)
	})
	q.waiting = slices.DeleteFunc(q.waiting, func(w *waiter) bool { return w == next })
	q.tickets++
	for _, w := range q.waiting {
		if w.owner == next.owner {
			w.ticket = q.tickets
		}
	}
	close(next.called)
}

// byNeed puts the better class first, and among repairs the deal that is nearest to being lost. The
// owner of a pending deal chooses how many slots it fills, so that gains it nothing.
func (q *queue) byNeed(a, b job, now time.Time) int {
	order := cmp.Compare(q.classOf(a, now), q.classOf(b, now))
	if order != 0 || a.pending {
		return order
	}
	return cmp.Compare(a.good, b.good)
}

// classOf orders repairs by tier, then pending deals by tier, and last the slots that have been failing.
func (q *queue) classOf(j job, now time.Time) int {
	class := int(q.tierOf(j, now))
	if j.failing {
		class += int(tierFailing)
	}
	if j.pending {
		class += int(tierFailing)
	}
	return class
}

func (q *queue) tierOf(j job, now time.Time) tier {
	switch {
	case j.failing:
		return tierFailing
	case j.doubtful:
		return tierDoubtful
	case float64(j.shards)*float64(q.perShard) > float64(j.deadline.Sub(now)):
		return tierTooLate
	default:
		return tierInTime
	}
}

// outranks reports whether a slot that has rebuilt that many shards in its turn must give way: to a
// better class at once, and after a full turn to another owner whose need is no less.
func (q *queue) outranks(j job, rebuilt uint64) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	now := time.Now()
	return slices.ContainsFunc(q.waiting, func(w *waiter) bool {
		return q.classOf(w.job, now) < q.classOf(j, now) ||
			rebuilt >= shardsPerTurn && w.owner != j.owner && q.byNeed(w.job, j, now) <= 0
	})
}

// observe notes how long one shard took, per shard that can be rebuilt at once.
func (q *queue) observe(took time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.perShard = cmp.Or(q.perShard, took)
	q.perShard += (took - q.perShard) / 8
}
