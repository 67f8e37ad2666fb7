package locate

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// A search asks the maxAsked providers with the most slots, askedAtOnce at a time.
	maxAsked, askedAtOnce = 512, 64
	// maxStragglers is how many providers a search need not hear from. A readable deal has 8 holders, so
	// with 4 of them hostile as well, one has told of it.
	maxStragglers = 3
	// gatherTime is how long the first answer with places waits for others, and how long stragglers are
	// waited for.
	gatherTime = 500 * time.Millisecond
	// askAgain is the pause before a provider whose answer was incomplete is asked again.
	askAgain = 250 * time.Millisecond
)

var errIncomplete = errors.New("it has yet to read some of its aggregates")

// answer has places that one provider has not named before, or why it gave up.
type answer struct {
	places []transfer.Place
	err    error
}

// Tally is how fully the providers have answered a search.
type Tally struct {
	// Silent of the providers asked gave no full answer; Silence is one cause.
	Asked, Silent, Unasked int
	Silence                error
}

// Inconclusive reports whether too few have answered to rule out that an aggregate holds the file.
func (t Tally) Inconclusive() bool { return t.Silent > maxStragglers || t.Unasked > 0 }

// Seeker is who wants a file.
type Seeker interface {
	// Try looks for the file at a place, and reports whether the search is over.
	Try(ctx context.Context, place transfer.Place) (over bool)
	// FoundNothing reports whether it has come upon no trace of the file, so that the miss can be remembered.
	FoundNothing() bool
}

// search is one call of Search.
type search struct {
	*Locator
	name   piece.Name
	height int64
	tally  Tally
	// votes counts the providers that have named each place that is yet to be tried.
	votes map[transfer.Place]int
}

// Search has the seeker try the places that providers name, as their answers come in.
func (l *Locator) Search(ctx context.Context, name piece.Name, seeker Seeker) (Tally, error) {
	height, err := l.chain.Height(ctx)
	if err != nil {
		return Tally{}, err
	}
	if tally, missed := l.missed(name, height); missed {
		return tally, nil
	}
	if err := l.enter(ctx); err != nil {
		return Tally{}, err
	}
	s := &search{Locator: l, name: name, height: height, votes: map[transfer.Place]int{}}
	endpoints, err := s.endpointsToAsk(ctx)
	if err != nil {
		l.leave()
		return Tally{}, err
	}
	asking, cancel := context.WithCancel(ctx)
	defer cancel()
	answers, over := s.askAll(asking, endpoints), false
	for open := true; !over && (open || len(s.votes) > 0); {
		open = open && s.gather(answers)
		if len(s.votes) > 0 {
			best := slices.MaxFunc(slices.Collect(maps.Keys(s.votes)), s.compare)
			delete(s.votes, best)
			over = seeker.Try(ctx, best)
		}
	}
	if !over && seeker.FoundNothing() && ctx.Err() == nil {
		l.misses.Add(name, miss{s.tally, height, time.Now()})
	}
	return s.tally, context.Cause(ctx)
}

// endpointsToAsk puts those that have been silent lately last.
func (s *search) endpointsToAsk(ctx context.Context) ([]string, error) {
	providers, err := s.chain.Providers(chain.AtHeight(ctx, s.height))
	providers = slices.DeleteFunc(providers, func(p types.Provider) bool { return p.Slots == 0 })
	slices.SortFunc(providers, func(a, b types.Provider) int { return cmp.Compare(b.Slots, a.Slots) })
	s.tally.Asked = min(len(providers), maxAsked)
	s.tally.Unasked = len(providers) - s.tally.Asked
	var prompt, silent []string
	for _, i := range rand.Perm(s.tally.Asked) {
		if endpoint := providers[i].Endpoint; s.wasSilent(endpoint) {
			silent = append(silent, endpoint)
		} else {
			prompt = append(prompt, endpoint)
		}
	}
	return append(prompt, silent...), err
}

// compare ranks places by their votes, and then the oldest first.
func (s *search) compare(a, b transfer.Place) int {
	return cmp.Or(cmp.Compare(s.votes[a], s.votes[b]), cmp.Compare(b.Deal, a.Deal), cmp.Compare(b.Offset, a.Offset))
}

// gather counts the answers that have come, waiting for some if there is no place
// to try. It reports false once there will be no more.
func (s *search) gather(answers <-chan answer) bool {
	var enough <-chan time.Time
	if len(s.votes) > 0 {
		enough = time.After(time.Millisecond)
	}
	for {
		select {
		case <-enough:
			return true
		case a, open := <-answers:
			if !open {
				return false
			}
			if a.err != nil {
				s.tally.Silent, s.tally.Silence = s.tally.Silent+1, a.err
			}
			for _, place := range a.places {
				s.votes[place]++
			}
			if enough == nil && len(s.votes) > 0 {
				enough = time.After(gatherTime)
			}
		}
	}
}

// askAll returns the providers' answers, and closes the channel after the last. That is within the timeout,
// and soon after all have answered but a few and those that were silent before. Then it leaves the search's turn.
func (s *search) askAll(ctx context.Context, endpoints []string) <-chan answer {
	// The channel has room for an answer with places and a last one from each, so that asking seldom waits.
	answers, queue := make(chan answer, 2*len(endpoints)), make(chan string, len(endpoints))
	send := func(a answer) {
		select {
		case answers <- a:
		case <-ctx.Done():
		}
	}
	var awaited atomic.Int64
	excused := map[string]bool{}
	for _, endpoint := range endpoints {
		excused[endpoint] = s.wasSilent(endpoint)
		if !excused[endpoint] {
			awaited.Add(1)
		}
		queue <- endpoint
	}
	close(queue)
	timed, stop := context.WithTimeoutCause(ctx, s.timeout, transfer.ErrStalled)
	asking, giveUp := context.WithCancelCause(timed)
	var (
		askers   sync.WaitGroup
		lastCall sync.Once
	)
	for range min(askedAtOnce, len(endpoints)) {
		askers.Go(func() {
			for endpoint := range queue {
				began := time.Now()
				err := s.ask(asking, endpoint, send)
				s.noteAnswer(endpoint, err, time.Since(began) > s.timeout/2)
				if !excused[endpoint] {
					awaited.Add(-1)
				}
				if err == nil && awaited.Load() <= maxStragglers {
					lastCall.Do(func() { time.AfterFunc(gatherTime, func() { giveUp(transfer.ErrSlow) }) })
				}
				send(answer{err: err})
			}
		})
	}
	go func() {
		askers.Wait()
		giveUp(nil)
		stop()
		s.leave()
		close(answers)
	}()
	return answers
}

// ask passes on at most MaxPlaces of one provider's places. It asks again while the provider says that it
// is catching up.
func (s *search) ask(ctx context.Context, endpoint string, send func(answer)) error {
	named := map[transfer.Place]bool{}
	for {
		found, err := s.providers.Locate(ctx, endpoint, s.name, s.height)
		if err != nil {
			return err
		}
		var fresh []transfer.Place
		for _, place := range found.Places {
			if !named[place] && len(named) < transfer.MaxPlaces {
				named[place], fresh = true, append(fresh, place)
			}
		}
		if len(fresh) > 0 {
			send(answer{places: fresh})
		}
		if !found.Incomplete {
			return nil
		}
		if !retry.Pause(ctx, askAgain) {
			return errIncomplete
		}
	}
}
