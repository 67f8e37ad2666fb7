package till

import (
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/nilchain/nilchain/offchain/internal/throttle"
)

const (
	day = 24 * time.Hour
	// sourceShare is the part of the allowance that one remote address can take.
	sourceShare = 2
	// trackedSources bounds the memory of those shares.
	trackedSources = 1 << 14
)

// Allowance is the bytes that a provider serves for nothing in a day. It fills evenly, and holds one day's worth. It is
// safe for concurrent use.
type Allowance struct {
	mu       sync.Mutex
	all      bucket
	bySource *simplelru.LRU[netip.Prefix, *bucket]
}

type bucket struct {
	size, used float64
	at         time.Time
}

func (b *bucket) has(bytes float64) bool {
	now := time.Now()
	b.used, b.at = max(b.used-b.size*now.Sub(b.at).Seconds()/day.Seconds(), 0), now
	return b.used+bytes <= b.size
}

// NewAllowance returns one that is full.
func NewAllowance(bytesPerDay uint64) *Allowance {
	bySource, _ := simplelru.NewLRU[netip.Prefix, *bucket](trackedSources, nil) // fails only for a size below 1
	return &Allowance{all: bucket{size: float64(bytesPerDay)}, bySource: bySource}
}

// Charge takes bytes for a remote address, or returns the protocol's error. If they are not sent after all, the caller
// calls refund.
func (a *Allowance) Charge(remoteAddress string, size int64) (refund func(), _ error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	// Loopback may be a proxy for everyone, and has no share of its own.
	own, bytes := &bucket{size: a.all.size}, float64(size)
	if source := throttle.SourceOf(remoteAddress); source.IsValid() {
		var known bool
		if own, known = a.bySource.Get(source); !known {
			own = &bucket{size: a.all.size / sourceShare}
			a.bySource.Add(source, own)
		}
	}
	if !a.all.has(bytes) || !own.has(bytes) {
		return nil, payment("the provider serves no more for free; a read needs a voucher")
	}
	a.all.used, own.used = a.all.used+bytes, own.used+bytes
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.all.used, own.used = a.all.used-bytes, own.used-bytes
	}, nil
}
