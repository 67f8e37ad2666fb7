// Package machine runs ordinary Go code deterministically, on the runtime that package build links in.
//
// Inside Run the clock is simulated, as in testing/synctest. One goroutine runs at a time, until it blocks, so the
// simulator's own state needs no locks. A seed decides which runs next, which case a select takes, the order of
// maps, and all of math/rand and crypto/rand. What is left to avoid is the real world, and ranging over a large map
// whose keys are pointers.
package machine

import (
	cryptorand "crypto/rand"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// state is that of the runtime's generator, and mapKey orders its maps. The patched runtime links to both by name.
var state, mapKey uint64 //nolint:unused // Only the patched runtime reads mapKey.

// Run calls f on the simulated machine. Like synctest.Test, it panics if f leaves goroutines behind, so a program
// that does not stop them all calls Exit from within f.
func Run(seed uint64, f func()) error {
	// A collection would interrupt goroutines at moments that differ from run to run. Settle makes up for it.
	debug.SetGCPercent(-1)
	runtime.GOMAXPROCS(1)
	runtime.MemProfileRate = 0
	runtime.GC()
	cryptorand.Reader = seeded{}
	setCryptoReader(seeded{})

	go func() {
		(<-exiting)()
		os.Exit(0)
	}()
	var err error
	bubble(func() {
		state, mapKey = seed, seed
		if rand.Uint64(); state == seed {
			err = errors.New(`this binary has the ordinary runtime; build it with "make sim"`)
			return
		}
		f()
	})
	return err
}

// Exit stops the simulated clock, calls last in the real world, and ends the process.
func Exit(last func()) {
	exiting <- last
	for {
		runtime.Gosched()
	}
}

var exiting = make(chan func(), 1)

// Settle waits until every other goroutine is blocked, collects garbage if there is much, and seeds the choices that
// follow. Seeding afresh keeps a change in one moment from changing every choice after it. Only one goroutine may
// call it.
func Settle(seed uint64) {
	waitForOthers()
	metrics.Read(heap[:])
	const leastGarbage = 384 << 20
	if used, live := heap[0].Value.Uint64(), heap[1].Value.Uint64(); used > live+max(2*live, leastGarbage) {
		runtime.GC()
	}
	state = seed
}

var heap = [...]metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}, {Name: "/gc/heap/live:bytes"}}

// seeded stands in for the system's random bytes.
type seeded struct{}

func (seeded) Read(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		var word [8]byte
		binary.LittleEndian.PutUint64(word[:], rand.Uint64())
		rest = rest[copy(rest, word[:]):]
	}
	return len(p), nil
}
