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

// errand is a slot that waits to be filled.
type errand struct {
	shards uint64
	// good is its deal's slots in good standing, as a part of those needed to rebuild it.
	good              float64
	deadline          time.Time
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
}

type waiter struct {
	errand
	called chan struct{}
}

// join waits for the errand's turn. Unless it fails, the caller calls leave.
func (l *line) join(ctx context.Context, e errand) error {
	w := &waiter{e, make(chan struct{})}
	l.mu.Lock()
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

// callNext gives the turn to the best tier, and within it to the deal that is nearest to being lost.
// The caller holds the mutex.
func (l *line) callNext() {
	if l.taken = len(l.waiting) > 0; !l.taken {
		return
	}
	now := time.Now()
	next := slices.MinFunc(l.waiting, func(a, b *waiter) int {
		tierA, sooner := l.tierOf(a.errand, now), a.deadline.Compare(b.deadline)
		if tierA == tierTooLate {
			sooner = -sooner
		}
		return cmp.Or(cmp.Compare(tierA, l.tierOf(b.errand, now)), cmp.Compare(a.good, b.good), sooner)
	})
	l.waiting = slices.DeleteFunc(l.waiting, func(w *waiter) bool { return w == next })
	close(next.called)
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

// outranks reports whether a slot of a better tier than that errand's is waiting.
func (l *line) outranks(e errand) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	own := l.tierOf(e, now)
	return own != tierInTime && slices.ContainsFunc(l.waiting, func(w *waiter) bool { return l.tierOf(w.errand, now) < own })
}

// observe notes how long one shard took, per shard that can be rebuilt at once.
func (l *line) observe(took time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.perShard = cmp.Or(l.perShard, took)
	l.perShard += (took - l.perShard) / 8
}
