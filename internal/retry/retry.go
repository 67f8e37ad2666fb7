// Package retry has the pauses between tries.
package retry

import (
	"context"
	"time"
)

// Pause waits for d, and reports false if ctx ended first.
func Pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

// BackOff is a pause that doubles with each failure in a row, from First up to Longest.
type BackOff struct {
	First, Longest time.Duration

	last time.Duration
}

// Next returns the pause after one more failure.
func (b *BackOff) Next() time.Duration {
	b.last = min(max(2*b.last, b.First), b.Longest)
	return b.last
}

// Reset forgets the failures so far.
func (b *BackOff) Reset() { b.last = 0 }
