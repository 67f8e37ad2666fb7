package throttle

import (
	"context"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

// Gate bounds the requests that are being worked on, so that their memory is bounded too. One
// remote address gets at most half of the places, and so cannot hold all by being slow.
type Gate struct {
	size   int64
	places *semaphore.Weighted

	mu       sync.Mutex
	bySource map[netip.Prefix]*share
}

type share struct {
	size   int64
	places *semaphore.Weighted
	users  int
}

// NewGate returns a gate with that many places.
func NewGate(places int) *Gate {
	size := int64(places)
	return &Gate{size: size, places: semaphore.NewWeighted(size), bySource: make(map[netip.Prefix]*share)}
}

// Enter waits for a place, in order of arrival, or returns ctx's error. The caller calls leave.
func (g *Gate) Enter(ctx context.Context, remoteAddress string) (leave func(), err error) {
	return g.EnterWith(ctx, remoteAddress, 1)
}

// Admit is Enter for an HTTP request, which waits for that long at most.
func (g *Gate) Admit(r *http.Request, wait time.Duration) (leave func(), err error) {
	ctx, cancel := context.WithTimeout(r.Context(), wait)
	defer cancel()
	return g.Enter(ctx, r.RemoteAddr)
}

// EnterWith is Enter for a request that takes several places, at most all. One that takes more than its address's
// share is that address's only request.
func (g *Gate) EnterWith(ctx context.Context, remoteAddress string, places int64) (leave func(), err error) {
	source := SourceOf(remoteAddress)
	own := g.join(source)
	ofShare := min(places, own.size)
	if err := own.places.Acquire(ctx, ofShare); err != nil {
		g.part(source)
		return nil, err
	}
	if err := g.places.Acquire(ctx, places); err != nil {
		own.places.Release(ofShare)
		g.part(source)
		return nil, err
	}
	return func() {
		g.places.Release(places)
		own.places.Release(ofShare)
		g.part(source)
	}, nil
}

func (g *Gate) join(source netip.Prefix) *share {
	g.mu.Lock()
	defer g.mu.Unlock()
	own := g.bySource[source]
	if own == nil {
		places := g.size
		if source.IsValid() {
			places = max(places/2, 1)
		}
		own = &share{size: places, places: semaphore.NewWeighted(places)}
		g.bySource[source] = own
	}
	own.users++
	return own
}

func (g *Gate) part(source netip.Prefix) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.bySource[source].users--
	if g.bySource[source].users == 0 {
		delete(g.bySource, source)
	}
}
