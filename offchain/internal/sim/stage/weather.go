package stage

import "time"

// Grace is how long a program may take to recover from a fault. It covers the time-outs by which it notices a dead
// connection, and its pauses before it tries again.
const Grace = 40 * time.Second

// Weather is the record of the faults of one machine, or of the chain.
type Weather struct {
	active int
	ended  time.Time
}

// Begin notes the start of a fault.
func (w *Weather) Begin() { w.active++ }

// End notes its end.
func (w *Weather) End() { w.active, w.ended = w.active-1, time.Now() }

// Faults counts those that are under way.
func (w *Weather) Faults() int { return w.active }

// Touch notes a fault that takes no time.
func (w *Weather) Touch() { w.ended = time.Now() }

// Calm returns the time since the Grace after the last fault was over. It is negative until then.
func (w *Weather) Calm() time.Duration {
	if w.active > 0 {
		return -Grace
	}
	return time.Since(w.ended.Add(Grace))
}
