package throttle

import (
	"context"
	"slices"
	"sync"
)

// Turns bounds the work that runs at once, and serves the parties that wait for it in turn. However
// much one party has waiting, another waits for only one piece of that.
type Turns struct {
	mu   sync.Mutex
	free int
	// order has the parties that wait, the next to be served first.
	order   []string
	waiting map[string][]chan struct{}
}

// NewTurns returns Turns with that many places.
func NewTurns(places int) *Turns {
	return &Turns{free: places, waiting: make(map[string][]chan struct{})}
}

// Enter waits for a place, or returns ctx's error. Unless it fails, the caller calls Leave.
func (t *Turns) Enter(ctx context.Context, party string) error {
	called := make(chan struct{})
	t.mu.Lock()
	if len(t.waiting[party]) == 0 {
		t.order = append(t.order, party)
	}
	t.waiting[party] = append(t.waiting[party], called)
	t.callNext()
	t.mu.Unlock()

	select {
	case <-called:
		return nil
	case <-ctx.Done():
	}
	if !t.withdraw(party, called) {
		t.Leave()
	}
	return ctx.Err()
}

// Leave gives a place back.
func (t *Turns) Leave() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.free++
	t.callNext()
}

// callNext gives out a free place. The caller holds the mutex.
func (t *Turns) callNext() {
	if t.free == 0 || len(t.order) == 0 {
		return
	}
	party := t.order[0]
	queue := t.waiting[party]
	close(queue[0])
	t.free, t.order = t.free-1, t.order[1:]
	if len(queue) == 1 {
		delete(t.waiting, party)
		return
	}
	t.waiting[party], t.order = queue[1:], append(t.order, party)
}

// withdraw reports false if the waiter has been given a place meanwhile.
func (t *Turns) withdraw(party string, called chan struct{}) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	i := slices.Index(t.waiting[party], called)
	if i < 0 {
		return false
	}
	t.waiting[party] = slices.Delete(t.waiting[party], i, i+1)
	if len(t.waiting[party]) == 0 {
		delete(t.waiting, party)
		t.order = slices.DeleteFunc(t.order, func(other string) bool { return other == party })
	}
	return true
}
