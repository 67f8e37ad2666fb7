package provider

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

// errand is a slot that waits to be filled.
type errand struct {
	owner  string
	shards uint64
	// good is its deal's slots in good standing, as a part of those needed to rebuild it.
	good     float64
	deadline time.Time
	// pending says that its deal has never been active, so that no stored data depends on it.
	pending           bool
	doubtful, failing bool
}

// line lets one slot at a time start its downloads, so that each is finished before the next is
// begun. The next slot's first shards overlap the last shards of the one before.
type line struct {
	mu      sync.Mutex
	taken   bool
	waiting []*waiter
	// perShard is a moving average of the time from one rebuilt shard to the next.
	perShard time.Duration
	// tickets counts those that have been given out.
	tickets uint64
}

type waiter struct {
	errand
	called chan struct{}
	// ticket orders the owners. All of one owner's slots have the same.
	ticket uint64
}

// join waits for the errand's turn. Unless it fails, the caller calls leave.
func (l *line) join(ctx context.Context, e errand) error {
	l.mu.Lock()
	w := &waiter{errand: e, called: make(chan struct{}), ticket: l.ticketOf(e.owner)}
	if l.waiting = append(l.waiting, w); !l.taken {
		l.callNext()
	}
	l.mu.Unlock()
	select {
	case <-w.called:
		return nil
	case <-ctx.Done():
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := slices.Index(l.waiting, w); i >= 0 {
		l.waiting = slices.Delete(l.waiting, i, i+1)
	} else {
		l.callNext()
	}
	return ctx.Err()
}

func (l *line) leave() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.callNext()
}

// ticketOf puts an owner that is not waiting yet at the back. The caller holds the mutex.
func (l *line) ticketOf(owner string) uint64 {
	for _, w := range l.waiting {
		if w.owner == owner {
			return w.ticket
		}
	}
	l.tickets++
	return l.tickets
}

// callNext gives the turn to the best slot, and sends its owner to the back. The caller holds the mutex.
func (l *line) callNext() {
	if l.taken = len(l.waiting) > 0; !l.taken {
		return
	}
	now := time.Now()
	next := slices.MinFunc(l.waiting, func(a, b *waiter) int {
		sooner := a.deadline.Compare(b.deadline)
		if l.tierOf(a.errand, now) == tierTooLate {
			sooner = -sooner
		}
		return cmp.Or(l.byNeed(a.errand, b.errand, now), cmp.Compare(a.ticket, b.ticket), cmp.Compare(a.good, b.good), sooner)
	})
	l.waiting = slices.DeleteFunc(l.waiting, func(w *waiter) bool { return w == next })
	l.tickets++
	for _, w := range l.waiting {
		if w.owner == next.owner {
			w.ticket = l.tickets
		}
	}
	close(next.called)
}

// byNeed puts the better class first, and among repairs the deal that is nearest to being lost. The
// owner of a pending deal chooses how many slots it fills, so that gains it nothing.
func (l *line) byNeed(a, b errand, now time.Time) int {
	order := cmp.Compare(l.classOf(a, now), l.classOf(b, now))
	if order != 0 || a.pending {
		return order
	}
	return cmp.Compare(a.good, b.good)
}

// classOf orders repairs by tier, then pending deals by tier, and last the slots that have been failing.
func (l *line) classOf(e errand, now time.Time) int {
	class := int(l.tierOf(e, now))
	if e.failing {
		class += int(tierFailing)
	}
	if e.pending {
		class += int(tierFailing)
	}
	return class
}

func (l *line) tierOf(e errand, now time.Time) tier {
	switch {
	case e.failing:
		return tierFailing
	case e.doubtful:
		return tierDoubtful
	case float64(e.shards)*float64(l.perShard) > float64(e.deadline.Sub(now)):
		return tierTooLate
	default:
		return tierInTime
	}
}

// outranks reports whether a slot that has rebuilt that many shards in its turn must give way: to a
// better class at once, and after a full turn to another owner whose need is no less.
func (l *line) outranks(e errand, rebuilt uint64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	return slices.ContainsFunc(l.waiting, func(w *waiter) bool {
		return l.classOf(w.errand, now) < l.classOf(e, now) ||
			rebuilt >= shardsPerTurn && w.owner != e.owner && l.byNeed(w.errand, e, now) <= 0
	})
}

// observe notes how long one shard took, per shard that can be rebuilt at once.
func (l *line) observe(took time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.perShard = cmp.Or(l.perShard, took)
	l.perShard += (took - l.perShard) / 8
}
