package client

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// maxAsked bounds the providers that are being asked at once.
	maxAsked = 32
	// gatherTime is how long the first answer with places waits for others.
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

// askProviders tries the places that providers name, as their answers come in.
func (s *search) askProviders(ctx context.Context) error {
	height, err := s.node.Height(ctx)
	if err != nil {
		return err
	}
	providers, err := chain.All(chain.AtHeight(ctx, height), s.node, func(ctx context.Context, page *query.PageRequest) ([]types.Provider, *query.PageResponse, error) {
		response, err := s.node.Nilstore().Providers(ctx, &types.QueryProvidersRequest{Pagination: page})
		return response.GetProviders(), response.GetPagination(), err
	})
	if err != nil {
		return err
	}
	providers = slices.DeleteFunc(providers, func(p types.Provider) bool { return p.Slots == 0 })
	rand.Shuffle(len(providers), func(i, j int) { providers[i], providers[j] = providers[j], providers[i] })
	s.asked = len(providers)

	asking, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := s.askAll(asking, providers, height)
	votes := map[transfer.Place]int{}
	for open := true; !s.over && (open || len(votes) > 0); {
		open = open && s.gather(answers, votes)
		if len(votes) > 0 {
			best := slices.MaxFunc(slices.Collect(maps.Keys(votes)), func(a, b transfer.Place) int { return s.comparePlaces(a, b, votes) })
			delete(votes, best)
			s.try(ctx, s.name, best)
		}
	}
	return context.Cause(ctx)
}

// comparePlaces ranks a lone provider's claims last. A v1 name also fits smaller
// data segments made of its file's tree, so there the largest comes first.
func (s *search) comparePlaces(a, b transfer.Place, votes map[transfer.Place]int) int {
	order := cmp.Compare(min(votes[a], 2), min(votes[b], 2))
	if _, sized := s.name.Size(); !sized {
		order = cmp.Or(order, cmp.Compare(a.Size, b.Size))
	}
	return cmp.Or(order, cmp.Compare(votes[a], votes[b]), cmp.Compare(b.Deal, a.Deal), cmp.Compare(b.Offset, a.Offset))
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

// askAll returns the providers' answers, and closes the channel after the last.
func (s *search) askAll(ctx context.Context, providers []types.Provider, height int64) <-chan answer {
	answers, queue := make(chan answer, maxAsked), make(chan string, len(providers))
	for _, p := range providers {
		queue <- p.Endpoint
	}
	close(queue)
	send := func(a answer) {
		select {
		case answers <- a:
		case <-ctx.Done():
		}
	}
	var askers sync.WaitGroup
	for range min(maxAsked, len(providers)) {
		askers.Go(func() {
			for endpoint := range queue {
				if ctx.Err() == nil {
					send(answer{err: s.ask(ctx, endpoint, height, send)})
				}
			}
		})
	}
	go func() {
		askers.Wait()
		close(answers)
	}()
	return answers
}

// ask passes on at most MaxPlaces of one provider's places. It asks again, until
// the timeout, while the provider says that it is catching up.
func (s *search) ask(ctx context.Context, endpoint string, height int64, send func(answer)) error {
	ctx, cancel := context.WithTimeoutCause(ctx, s.timeout, transfer.ErrStalled)
	defer cancel()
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
		send(answer{places: fresh})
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
