// Package gate lets queries share the application with consensus without holding it up. A step of
// consensus has the application to itself, and a query that keeps one waiting is cut short.
package gate

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	storetypes "cosmossdk.io/store/types"
)

const (
	// patience is how long a step waits for queries. A block has four steps.
	patience = 200 * time.Millisecond
	// tries lets a query that is cut short by each step of one block run after it.
	tries = 5
)

// ErrBusy reports a query that is too slow to finish between two blocks.
var ErrBusy = errors.New("the request takes longer than the node can spare between two blocks; ask for less")

// Gate guards the application's state. Its zero value is ready.
type Gate struct {
	mu sync.RWMutex
	// deadline is set while a step waits.
	deadline atomic.Pointer[time.Time]
}

// Step waits until no reader is left. The caller calls done at the end of its step.
func (g *Gate) Step() (done func()) {
	deadline := time.Now().Add(patience)
	g.deadline.Store(&deadline)
	g.mu.Lock()
	g.deadline.Store(nil)
	return g.mu.Unlock
}

// Read keeps steps out until done is called. It is for brief work, and must not be nested.
func (g *Gate) Read() (done func()) {
	g.mu.RLock()
	return g.mu.RUnlock
}

// Query runs work, which must charge its gas to a Meter and recover from that meter's panics. If it
// fails while a step is overdue, it is run again after the step.
func (g *Gate) Query(work func() (ok bool)) error {
	try := func() bool {
		defer g.Read()()
		return work() || !g.overdue()
	}
	for range tries {
		if try() {
			return nil
		}
	}
	return ErrBusy
}

func (g *Gate) overdue() bool {
	deadline := g.deadline.Load()
	return deadline != nil && time.Now().After(*deadline)
}

// Meter returns a gas meter that also runs out once a step is overdue.
func (g *Gate) Meter(inner storetypes.GasMeter) storetypes.GasMeter { return meter{inner, g} }

type meter struct {
	storetypes.GasMeter
	gate *Gate
}

func (m meter) ConsumeGas(amount storetypes.Gas, purpose string) {
	if m.gate.overdue() {
		panic(storetypes.ErrorOutOfGas{Descriptor: "a block is waiting"})
	}
	m.GasMeter.ConsumeGas(amount, purpose)
}
