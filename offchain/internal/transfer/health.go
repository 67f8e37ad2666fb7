package transfer

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

const (
	// A provider that fails is passed over for minShun, and for twice as long
	// each time that it fails again. One that sends wrong data gets maxShun.
	minShun = 2 * time.Second
	maxShun = 5 * time.Minute
	// forever outlasts any fetcher.
	forever = 100 * 365 * 24 * time.Hour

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

// Health is the record of peers' failures and speed, by which fetches and uploads turn from those that
// fail. K tells peers apart. The zero value is ready, and is safe for concurrent use.
type Health[K comparable] struct {
	// Memory, unless it is zero, is how long a peer's failures count against it once it is no longer shunned.
	Memory time.Duration

	mu    sync.Mutex
	peers map[K]standing
	// usual is a moving average of the wait for a blob.
	usual time.Duration
}

// standing is what is held against one peer.
type standing struct {
	// fault is the latest, except that only wrong data replaces wrong data.
	fault Fault
	// useSpare says that the latest was that of a source with a spare, which is to be asked next.
	useSpare bool
	failures int
	until    time.Time
}

// Blame shuns a peer for the penalty's next pause, or for its longest if the peer has ever sent wrong
// data. Requests that fail together count once. Successes do not count at all, as a peer could answer
// one request and stall the next.
func (h *Health[K]) Blame(peer K, fault Fault, penalty retry.BackOff) {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := time.Now()
	if h.peers == nil {
		h.peers = map[K]standing{}
	}
	maps.DeleteFunc(h.peers, func(_ K, s standing) bool { return h.Memory > 0 && now.Sub(s.until) > h.Memory })
	s := h.peers[peer]
	s.useSpare = fault.hasSpare()
	lies := errors.Is(fault.Err, ErrWrongData)
	if lies || errors.Is(s.fault.Err, ErrWrongData) {
		penalty.First = penalty.Longest
	}
	if lies || !errors.Is(s.fault.Err, ErrWrongData) {
		s.fault = fault
	}
	if lies || !now.Before(s.until) {
		s.until = now.Add(penalty.After(s.failures))
		s.failures++
	}
	h.peers[peer] = s
}

// Forget clears a peer's record.
func (h *Health[K]) Forget(peer K) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.peers, peer)
}

// Shunned reports whether a peer is to be passed over, or asked last.
func (h *Health[K]) Shunned(peer K) bool {
	until := h.standing(peer).until
	return !until.IsZero() && time.Now().Before(until)
}

// Faults lists one fault of each peer that has failed, in order of slot.
func (h *Health[K]) Faults() (faults []Fault) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, s := range h.peers {
		faults = append(faults, s.fault)
	}
	slices.SortFunc(faults, bySlot)
	return faults
}

func bySlot(a, b Fault) int { return cmp.Compare(a.Slot, b.Slot) }

func (h *Health[K]) standing(peer K) standing {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.peers[peer]
}

func (h *Health[K]) observe(wait time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.usual = cmp.Or(h.usual, wait)
	h.usual += (wait - h.usual) / 16
}

func (h *Health[K]) patience() time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.usual == 0 {
		return firstPatience
	}
	return max(minPatience, patienceFactor*h.usual)
}
