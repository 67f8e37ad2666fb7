package archiver

import (
	"maps"
	"sync"
	"time"
)

// A provider that fails is passed over for firstRest times as long as it took to fail, and for twice
// as long each time that it fails again, up to longestRest times.
const (
	firstRest   = 4
	longestRest = 64
)

// rests keeps providers that stall from holding up the others in every segment. One that refuses at
// once has cost nothing, and is soon tried again. The zero value is ready.
type rests struct {
	mu         sync.Mutex
	byProvider map[string]rest
}

type rest struct {
	factor int
	until  time.Time
}

func (r *rests) resting(provider string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return time.Now().Before(r.byProvider[provider].until)
}

// failed starts a rest. Successes do not count, as a provider could answer one request and stall the
// next. Its record lapses once it has not failed for as long as the longest rest.
func (r *rests) failed(provider string, took time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byProvider == nil {
		r.byProvider = make(map[string]rest)
	}
	now := time.Now()
	maps.DeleteFunc(r.byProvider, func(_ string, old rest) bool { return now.Sub(old.until) > longestRest*sendLimit })
	factor := min(max(2*r.byProvider[provider].factor, firstRest), longestRest)
	r.byProvider[provider] = rest{factor: factor, until: now.Add(time.Duration(factor) * took)}
}
