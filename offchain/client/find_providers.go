package client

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

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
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

// tally is how fully the providers have answered a search.
type tally struct {
	// silent of the providers asked gave no full answer; silence is one cause.
	asked, silent, unasked int
	silence                error
}

// askProviders tries the places that providers name, as their answers come in.
func (s *search) askProviders(ctx context.Context) error {
	height, err := s.node.Height(ctx)
	if err != nil {
		return err
	}
	var missed bool
	if s.tally, missed = s.searches.missed(s.name, height); missed {
		return nil
	}
	if err := s.searches.enter(ctx); err != nil {
		return err
	}
	endpoints, err := s.endpointsToAsk(chain.AtHeight(ctx, height))
	if err != nil {
		s.searches.leave()
		return err
	}
	asking, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := s.askAll(asking, endpoints, height)
	votes := map[transfer.Place]int{}
	for open := true; !s.over && (open || len(votes) > 0); {
		open = open && s.gather(answers, votes)
		if len(votes) > 0 {
			best := slices.MaxFunc(slices.Collect(maps.Keys(votes)), func(a, b transfer.Place) int { return comparePlaces(a, b, votes) })
			delete(votes, best)
			s.try(ctx, s.name, best)
		}
	}
	if !s.over && !s.offered && len(s.failures) == 0 && ctx.Err() == nil {
		s.searches.misses.Add(s.name, miss{s.tally, height, time.Now()})
	}
	return context.Cause(ctx)
}

// endpointsToAsk puts those that have been silent lately last.
func (s *search) endpointsToAsk(ctx context.Context) ([]string, error) {
	providers, err := chain.All(ctx, s.node, func(ctx context.Context, page *query.PageRequest) ([]types.Provider, *query.PageResponse, error) {
		response, err := s.node.Nilstore().Providers(ctx, &types.QueryProvidersRequest{Pagination: page})
		return response.GetProviders(), response.GetPagination(), err
	})
	providers = slices.DeleteFunc(providers, func(p types.Provider) bool { return p.Slots == 0 })
	slices.SortFunc(providers, func(a, b types.Provider) int { return cmp.Compare(b.Slots, a.Slots) })
	s.asked = min(len(providers), maxAsked)
	s.unasked = len(providers) - s.asked
	var prompt, silent []string
	for _, i := range rand.Perm(s.asked) {
		if endpoint := providers[i].Endpoint; s.searches.wasSilent(endpoint) {
			silent = append(silent, endpoint)
		} else {
			prompt = append(prompt, endpoint)
		}
	}
	return append(prompt, silent...), err
}

// comparePlaces ranks places by their votes, and then the oldest first.
func comparePlaces(a, b transfer.Place, votes map[transfer.Place]int) int {
	return cmp.Or(cmp.Compare(votes[a], votes[b]), cmp.Compare(b.Deal, a.Deal), cmp.Compare(b.Offset, a.Offset))
}

// gather counts the answers that have come, waiting for some if there is no place
// to try. It reports false once there will be no more.
func (s *search) gather(answers <-chan answer, votes map[transfer.Place]int) bool {
	var enough <-chan time.Time
	if len(votes) > 0 {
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
				s.silent, s.silence = s.silent+1, a.err
			}
			for _, place := range a.places {
				votes[place]++
			}
			if enough == nil && len(votes) > 0 {
				enough = time.After(gatherTime)
			}
		}
	}
}

// askAll returns the providers' answers, and closes the channel after the last. That is within the timeout,
// and soon after all have answered but a few and those that were silent before. Then it leaves the search's turn.
func (s *search) askAll(ctx context.Context, endpoints []string, height int64) <-chan answer {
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
		if excused[endpoint] = s.searches.wasSilent(endpoint); !excused[endpoint] {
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
				err := s.ask(asking, endpoint, height, send)
				s.searches.noteAnswer(endpoint, err, time.Since(began) > s.timeout/2)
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
		s.searches.leave()
		close(answers)
	}()
	return answers
}

// ask passes on at most MaxPlaces of one provider's places. It asks again while the provider says that it
// is catching up.
func (s *search) ask(ctx context.Context, endpoint string, height int64, send func(answer)) error {
	named := map[transfer.Place]bool{}
	for {
		found, err := s.transfer.Locate(ctx, endpoint, s.name, height)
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
		select {
		case <-ctx.Done():
			return errIncomplete
		case <-time.After(askAgain):
		}
	}
}
