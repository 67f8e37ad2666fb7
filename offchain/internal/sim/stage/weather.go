package stage

import "time"

const (
	// Grace is how long a program may take to recover from a fault. It covers the time-outs by which it notices a
	// dead connection, and its pauses before it tries again.
	Grace = 40 * time.Second
	// startTime takes its place for a program that has been stopped, if no other depends on it.
	startTime = 5 * time.Second
)

// Weather is the record of the faults of one machine, or of the chain.
type Weather struct {
	active int
	// calmFrom is when the last grace is over.
	calmFrom time.Time
}

func newWeather() Weather { return Weather{calmFrom: time.Now()} }

// Begin notes the start of a fault.
func (w *Weather) Begin() { w.active++ }

// End notes its end.
func (w *Weather) End() { w.end(Grace) }

func (w *Weather) end(grace time.Duration) {
	w.active--
	if until := time.Now().Add(grace); until.After(w.calmFrom) {
		w.calmFrom = until
	}
}

// Faults counts those that are under way.
func (w *Weather) Faults() int { return w.active }

// Touch notes a fault that takes no time.
func (w *Weather) Touch() {
	w.Begin()
	w.End()
}

// Calm returns the time since the grace after the last fault was over. It is negative until then.
func (w *Weather) Calm() time.Duration {
	if w.active > 0 {
		return -Grace
	}
	return time.Since(w.calmFrom)
}
