package gateway

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// explorer answers the status page's questions about the chain.
type explorer struct {
	// life ends when the gateway stops.
	life    context.Context
	node    *chain.Client
	watch   *health.Node
	client  *client.Client
	library *library
	survey  *survey
	// maxUploadSize is 0 if uploads are off.
	maxUploadSize uint64

	mu sync.Mutex
	// last and err stand until then.
	until time.Time
	last  *snapshot
	err   error
}

// snapshot is the network at one height. Nothing changes it once it is read.
type snapshot struct {
	overview
	// providers has all that have not left, by address.
	providers map[string]types.Provider
}

// current reads a snapshot once a second at most, and for at most a fifth of the time, however many watch.
func (e *explorer) current() (*snapshot, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	began := time.Now()
	if began.Before(e.until) {
		return e.last, e.err
	}
	ctx, cancel := context.WithTimeout(e.life, patience)
	defer cancel()
	e.last, e.err = e.readSnapshot(ctx)
	pause := min(4*time.Since(began), patience)
	if errors.Is(e.err, context.DeadlineExceeded) {
		e.err = chain.ErrUnreachable
	}
	e.until = time.Now().Add(max(time.Second, pause))
	return e.last, e.err
}
