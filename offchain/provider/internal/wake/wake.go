// Package wake lets any goroutine end the pause of a loop early.
package wake

import (
	"context"
	"time"
)

// Signal wakes one goroutine. If that is busy when it is sent, it ends the next pause.
type Signal chan struct{}

// New returns a Signal that has not been sent.
func New() Signal { return make(Signal, 1) }

// Send never blocks.
func (s Signal) Send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Wait waits for the signal or for d, and reports false if ctx has ended.
func (s Signal) Wait(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-s:
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
