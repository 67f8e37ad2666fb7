package gateway

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// maxTroubled bounds the deals in trouble that are remembered.
	maxTroubled = 100_000
	// segmentsPerStep is how many history segments are read between two rests. Each takes a query.
	segmentsPerStep = 100
	// After each step the survey rests for restFactor times as long, so it takes a tenth of the time at most.
	restFactor = 9
	// A round follows the last after watchedPause if anyone is looking at the page, and otherwise after idlePause.
	watchedPause = time.Second
	idlePause    = 10 * time.Minute
)

// survey finds the deals in trouble: those that are degraded, stalled or lost. The chain counts their slots but has
// no list of them, so it reads all deals, round after round. It is safe for concurrent use.
type survey struct {
	queries types.QueryClient
	watched chan struct{}

	// found and round belong to run.
	found map[types.DealID]troubled
	round uint64

	mu sync.Mutex
	// worstFirst is replaced, and never changed.
	worstFirst []troubled
	counted    troubleCount
}

type troubled struct {
	id types.DealID
	// spare is how many more good slots the deal has than it needs, which is negative if it is stalled or lost.
	spare int
	lost  bool
	// round is the last in which it was seen.
	round uint64
}

type troubleCount struct {
	Total int `json:"total"`
	Lost  int `json:"lost"`
	// Complete is set if the last round read every deal.
	Complete bool `json:"complete"`
}

func newSurvey(queries types.QueryClient) *survey {
	return &survey{queries: queries, watched: make(chan struct{}, 1), found: map[types.DealID]troubled{}}
}

// count also has the next round come soon.
func (s *survey) count() troubleCount {
	select {
	case s.watched <- struct{}{}:
	default:
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counted
}

// list returns up to most deals from a place in the order, and whether more follow.
func (s *survey) list(from, most int) (ids []types.DealID, more bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	rest := s.worstFirst[min(from, len(s.worstFirst)):]
	for _, deal := range rest[:min(most, len(rest))] {
		ids = append(ids, deal.id)
	}
	return ids, len(rest) > most
}

func (s *survey) run(ctx context.Context) {
	for ctx.Err() == nil {
		s.goRound(ctx)
		retry.Pause(ctx, watchedPause)
		select {
		case <-ctx.Done():
		case <-s.watched:
		case <-time.After(idlePause):
		}
	}
}

// goRound reports no error but by Complete: the gateway's health says if the node does not answer.
func (s *survey) goRound(ctx context.Context) {
	s.round++
	err := s.readFiles(ctx)
	if err == nil {
		err = s.readHistory(ctx)
	}
	if err == nil {
		maps.DeleteFunc(s.found, func(_ types.DealID, deal troubled) bool { return deal.round != s.round })
	}
	s.publish(err == nil)
}

func (s *survey) readFiles(ctx context.Context) error {
	for key := []byte(nil); ; {
		began := time.Now()
		page := &query.PageRequest{Key: key, Limit: types.MaxPageSize}
		response, err := s.queries.Deals(ctx, &types.QueryDealsRequest{Pagination: page})
		if err != nil {
			return err
		}
		for i := range response.Deals {
			s.note(&response.Deals[i])
		}
		s.rest(ctx, began)
		key = response.Pagination.GetNextKey()
		if len(key) == 0 {
			return nil
		}
	}
}

func (s *survey) readHistory(ctx context.Context) error {
	began := time.Now()
	state, err := s.queries.History(ctx, &types.QueryHistoryRequest{})
	if err != nil {
		return err
	}
	for index := range state.History.Segments {
		response, err := s.queries.Segment(ctx, &types.QuerySegmentRequest{Index: index})
		if err != nil {
			return err
		}
		s.note(&response.Deal)
		if (index+1)%segmentsPerStep == 0 {
			s.rest(ctx, began)
			began = time.Now()
		}
	}
	return nil
}

func (s *survey) note(deal *types.Deal) {
	delete(s.found, deal.Id)
	lost := deal.Status == types.DealLost
	if (lost || deal.Status == types.DealDegraded) && len(s.found) < maxTroubled {
		s.found[deal.Id] = troubled{deal.Id, deal.Good() - deal.SlotsToRebuild(), lost, s.round}
	}
}

// rest first publishes what a step has found, as a round of a large network is long.
func (s *survey) rest(ctx context.Context, began time.Time) {
	s.publish(s.counted.Complete)
	retry.Pause(ctx, min(restFactor*time.Since(began), patience))
}

func (s *survey) publish(complete bool) {
	sorted := slices.SortedFunc(maps.Values(s.found), func(a, b troubled) int {
		return cmp.Or(a.spare-b.spare, cmp.Compare(a.id, b.id))
	})
	counted := troubleCount{Total: len(sorted), Complete: complete}
	for _, deal := range sorted {
		if deal.lost {
			counted.Lost++
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.worstFirst, s.counted = sorted, counted
}
