package payer

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// claims lets one goroutine at a time work on the deal for a CID, so that none is cancelled while it is being
// resumed, or is charged for twice.
type claims struct {
	mu sync.Mutex
	// held has a channel that is closed when the claim is given up.
	held map[piece.CID]chan struct{}
	// lingering has the time until which a deal is kept for a Put.
	lingering map[piece.CID]time.Time
}

// take waits for the claim. The caller releases it.
func (c *claims) take(ctx context.Context, cid piece.CID) error {
	for {
		c.mu.Lock()
		released := c.held[cid]
		if released == nil {
			c.hold(cid)
		}
		c.mu.Unlock()
		if released == nil {
			return nil
		}
		select {
		case <-released:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// takeIdle takes the claim only if nobody has it, and it is not being kept for a Put.
func (c *claims) takeIdle(cid piece.CID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held[cid] != nil || time.Now().Before(c.lingering[cid]) {
		return false
	}
	c.hold(cid)
	return true
}

func (c *claims) hold(cid piece.CID) {
	if c.held == nil {
		c.held, c.lingering = map[piece.CID]chan struct{}{}, map[piece.CID]time.Time{}
	}
	c.held[cid] = make(chan struct{})
}

// release gives the claim up. For as long as linger, only take gets it.
func (c *claims) release(cid piece.CID, linger time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	close(c.held[cid])
	delete(c.held, cid)
	now := time.Now()
	c.lingering[cid] = now.Add(linger)
	maps.DeleteFunc(c.lingering, func(_ piece.CID, until time.Time) bool { return !until.After(now) })
}
