package transfer

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

const (
	// A provider that fails is passed over for minShun, and for twice as long
	// each time that it fails again. One that sends wrong data gets maxShun.
	minShun = 2 * time.Second
	maxShun = 5 * time.Minute

	// Others are asked when a blob takes patienceFactor times as long as usual,
	// but not before minPatience, or firstPatience while nothing is usual yet.
	patienceFactor  = 4
	minPatience     = 400 * time.Millisecond
	firstPatience   = time.Second
	thriftyPatience = 5 * time.Second
)

var (
	// ErrSlow reports a provider that others overtook.
	ErrSlow = errors.New("too slow")
	// ErrWrongData reports a provider that sent something other than what was committed.
	ErrWrongData = errors.New("sent wrong data")

	errNoProvider = errors.New("has no provider")
)

// Pace is how a fetcher trades time against bytes.
type Pace int

const (
	// Hurried asks others as soon as a provider pauses. It suits a reader who is waiting.
	Hurried Pace = iota
	// Thrifty asks no more providers than it needs, and gives up on one only if it trails the rest or
	// is silent for long. It suits repair, where the pause is more often in the provider's own link,
	// and asking others would only load that more.
	Thrifty
)

// patience is how long a provider may pause before others are asked, given what Hurried would allow.
func (p Pace) patience(hurried time.Duration) time.Duration {
	if p == Thrifty {
		return max(hurried, thriftyPatience)
	}
	return hurried
}

// Fault is what went wrong with a slot's provider.
type Fault struct {
	Slot mdu.Slot
	Source
	Err error
}

// String names the slot, the provider and the cause on one line.
func (f Fault) String() string {
	if f.Endpoint == "" {
		return fmt.Sprintf("slot %d %v", f.Slot, f.Err)
	}
	return fmt.Sprintf("slot %d, provider %s at %s: %v", f.Slot, f.Provider, clean(f.Endpoint), f.Err)
}

// UnavailableError reports that too many providers failed, and names each.
type UnavailableError struct {
	// What is the thing that could not be done.
	What   string
	Faults []Fault
}

func (e *UnavailableError) Error() string {
	parts := make([]string, len(e.Faults))
	for i, fault := range e.Faults {
		parts[i] = fault.String()
	}
	return e.What + ": " + strings.Join(parts, "; ")
}

// Unwrap returns each provider's error.
func (e *UnavailableError) Unwrap() []error {
	causes := make([]error, len(e.Faults))
	for i, fault := range e.Faults {
		causes[i] = fault.Err
	}
	return causes
}

// health is what a Fetcher remembers from one MDU to the next.
type health struct {
	mu    sync.Mutex
	slots [mdu.MaxSlots]struct {
		// failed is who caused err, and useSpare says that the slot's spare is to be asked next.
		failed   Source
		useSpare bool
		err      error
		shun     time.Duration
		until    time.Time
	}
	// usual is a moving average of the wait for a blob.
	usual time.Duration
}

// blame notes a failure. If the slot has two sources, the other is asked next.
func (h *health) blame(slot mdu.Slot, asked Source, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	s, now := &h.slots[slot], time.Now()
	s.useSpare = asked.hasSpare()
	switch {
	case errors.Is(err, ErrWrongData):
		s.failed, s.err, s.shun, s.until = asked, err, maxShun, now.Add(maxShun)
		return
	case now.After(s.until): // requests that fail together count once
		s.shun = min(max(2*s.shun, minShun), maxShun)
		s.until = now.Add(s.shun)
	}
	if !errors.Is(s.err, ErrWrongData) {
		s.failed, s.err = asked, err
	}
}

func (h *health) shunned() (slots [mdu.MaxSlots]bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := time.Now()
	for slot := range slots {
		slots[slot] = now.Before(h.slots[slot].until)
	}
	return slots
}

func (h *health) fault(slot mdu.Slot) Fault {
	h.mu.Lock()
	defer h.mu.Unlock()
	return Fault{Slot: slot, Source: h.slots[slot].failed, Err: h.slots[slot].err}
}

func (h *health) usesSpare(slot mdu.Slot) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.slots[slot].useSpare
}

func (h *health) observe(wait time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.usual == 0 {
		h.usual = wait
	}
	h.usual += (wait - h.usual) / 16
}

func (h *health) patience() time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.usual == 0 {
		return firstPatience
	}
	return max(minPatience, patienceFactor*h.usual)
}
