package altda

import (
	"sync"

	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/internal/sealer"
)

// gasPerRecord is more than it takes to record where one payload lies, and gasPerRecording what a deal's
// transaction for that takes besides.
const gasPerRecord, gasPerRecording = 40_000, 250_000

// backlog tells the payer of all the payloads that need a deal.
type backlog struct {
	payer *payer.Payer

	mu sync.Mutex
	// queued is in the store, and missing only with the validators.
	queued, missing payer.Load
	// expected counts the payloads being submitted, by size. Each may come too late to share a deal.
	expected map[uint64]int
}

// loadOf is a payload of that size in a deal of its own.
func loadOf(size uint64) payer.Load { return withRecords(sealer.LoadOf(size), 1) }

func withRecords(deals payer.Load, payloads int) payer.Load {
	return deals.Plus(payer.Load{Gas: deals.Deals*gasPerRecording + uint64(payloads)*gasPerRecord})
}

// total is called with mu held.
func (b *backlog) total() payer.Load {
	total := b.queued.Plus(b.missing)
	for size, count := range b.expected {
		for range count {
			total = total.Plus(loadOf(size))
		}
	}
	return total
}

// expect counts a payload that is about to be submitted, unless its deal could not be paid for.
func (b *backlog) expect(size uint64) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	err := b.payer.Admit(b.total().Plus(loadOf(size)))
	if err == nil {
		b.expected[size]++
	}
	return err
}

// settle undoes expect, once the payload is in the queue or has failed.
func (b *backlog) settle(size uint64) {
	b.update(func() {
		b.expected[size]--
		if b.expected[size] == 0 {
			delete(b.expected, size)
		}
	})
}

func (b *backlog) setMissing(load payer.Load) { b.update(func() { b.missing = load }) }

func (b *backlog) setQueued(deals payer.Load, payloads int) {
	b.update(func() { b.queued = withRecords(deals, payloads) })
}

func (b *backlog) update(change func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change()
	b.payer.Owe(b.total())
}
