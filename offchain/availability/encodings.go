package availability

import (
	"slices"
	"sync"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

const (
	encodingLifetime = 30 * time.Second
	// expansion bounds an encoding's memory, as a multiple of its payload.
	expansion = 4
)

// encodings caches recent encodings, so that handing out a payload's pieces encodes it once.
type encodings struct {
	limit int

	mu     sync.Mutex
	recent []cachedEncoding // oldest first
	size   int
}

type cachedEncoding struct {
	*stripe.Encoding
	added time.Time
}

func (e cachedEncoding) size() int { return expansion * max(len(e.Payload()), minUnpaid) }

func (e *encodings) get(root Root) *stripe.Encoding {
	e.mu.Lock()
	defer e.mu.Unlock()
	if i := slices.IndexFunc(e.recent, func(c cachedEncoding) bool { return c.Root() == root }); i >= 0 {
		return e.recent[i].Encoding
	}
	return nil
}

func (e *encodings) add(encoding *stripe.Encoding) {
	cached := cachedEncoding{encoding, time.Now()}
	e.mu.Lock()
	e.recent, e.size = append(e.recent, cached), e.size+cached.size()
	e.mu.Unlock()
	e.trim()
}

// trim drops what is old, and what is over the limit but for the newest.
func (e *encodings) trim() {
	e.mu.Lock()
	defer e.mu.Unlock()
	old := func(c cachedEncoding) bool { return time.Since(c.added) > encodingLifetime }
	for len(e.recent) > 0 && old(e.recent[0]) || len(e.recent) > 1 && e.size > e.limit {
		e.size -= e.recent[0].size()
		e.recent = slices.Delete(e.recent, 0, 1)
	}
}
