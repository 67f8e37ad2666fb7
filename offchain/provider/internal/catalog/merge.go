package catalog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math/bits"
	"slices"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// A tier has the runs whose sizes are within a factor of fanIn, and is merged once it has that many.
	// A claim is thus written once for each tier, and a look-up reads under fanIn runs in each.
	fanInBits = 2
	fanIn     = 1 << fanInBits
	// batchPages bounds the pages that are written or deleted at once.
	batchPages = 256
)

func (r run) tier() int { return bits.Len64(r.Claims/pageClaims) / fanInBits }

// toMerge returns runs that are due and not being merged, and whether they are all that there are. All
// are due once half of the claims are forgotten. The caller holds the mutex.
func (s *store) toMerge() (runs []run, all bool) {
	var total uint64
	tiers := map[int][]run{}
	for _, r := range s.contents.Runs {
		total += r.Claims
		if !s.merging[r.ID] {
			tiers[r.tier()] = append(tiers[r.tier()], r)
		}
	}
	if len(s.merging) == 0 && total > 0 && s.contents.Forgotten > total/2 {
		return s.contents.Runs, true
	}
	for _, runs := range tiers {
		if len(runs) >= fanIn {
			return runs, false
		}
	}
	return nil, false
}

func (s *store) untidy() bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	runs, _ := s.toMerge()
	return len(runs) > 0
}

// tidy merges until no runs are due. Calls may overlap, so that a long merge holds up no short one.
func (s *store) tidy(ctx context.Context) error {
	for {
		s.mu.Lock()
		runs, all := s.toMerge()
		for _, r := range runs {
			s.merging[r.ID] = true
		}
		s.mu.Unlock()
		if len(runs) == 0 {
			_, err := s.Collect(ctx)
			return s.check(err)
		}
		if err := s.replace(ctx, runs, all); err != nil {
			return err
		}
	}
}

// replace puts the merge of some runs in their place, or else leaves nothing of it.
func (s *store) replace(ctx context.Context, runs []run, all bool) error {
	merged := run{ID: runID(s.lastRun.Add(1))}
	err := s.merge(ctx, runs, &merged)

	s.mu.Lock()
	replaced := func(r run) bool { return slices.Contains(runs, r) }
	next := contents{Runs: slices.DeleteFunc(slices.Clone(s.contents.Runs), replaced)}
	var read uint64
	for _, r := range runs {
		delete(s.merging, r.ID)
		read += r.Claims
	}
	if merged.Claims > 0 {
		next.Runs = append(next.Runs, merged)
	}
	// A deal that was forgotten and listed again has been counted, though its claims stay.
	if dropped := read - merged.Claims; !all || dropped > 0 {
		next.Forgotten = s.contents.Forgotten - min(dropped, s.contents.Forgotten)
	}
	if err == nil {
		err = s.commit(new(pack.Batch), next)
	}
	s.mu.Unlock()

	if err != nil {
		runs = []run{merged}
	}
	for _, r := range runs {
		err = errors.Join(err, s.dropRun(r.ID))
	}
	return err
}

// merge writes the claims of listed deals, once each.
func (s *store) merge(ctx context.Context, runs []run, into *run) error {
	cursors := make([]*cursor, len(runs))
	for i, r := range runs {
		cursors[i] = &cursor{store: s, run: r.ID}
		cursors[i].seek(nil)
	}
	var (
		claims []claim
		last   claim
	)
	flush := func() error {
		var batch pack.Batch
		for page := range slices.Chunk(claims, pageClaims) {
			into.ID.putPage(&batch, page)
		}
		into.Claims, claims = into.Claims+uint64(len(claims)), claims[:0]
		return cmp.Or(s.check(s.Commit(&batch)), ctx.Err())
	}
	listed := map[types.DealID]bool{}
	for {
		least, err := leastOf(cursors)
		if least == nil {
			return cmp.Or(err, flush())
		}
		c := least.claim()
		least.next()
		if _, known := listed[c.deal()]; !known {
			if listed[c.deal()], err = s.lists(c.deal()); err != nil {
				return err
			}
		}
		if listed[c.deal()] && c != last {
			claims, last = append(claims, c), c
		}
		if len(claims) == batchPages*pageClaims {
			if err := flush(); err != nil {
				return err
			}
		}
	}
}

// leastOf is nil if all have ended, or one has failed.
func leastOf(cursors []*cursor) (least *cursor, _ error) {
	for _, c := range cursors {
		if c.err != nil {
			return nil, c.err
		}
		if c.valid() && (least == nil || bytes.Compare(c.page[:claimBytes], least.page[:claimBytes]) < 0) {
			least = c
		}
	}
	return least, nil
}

func (s *store) dropRun(id runID) error {
	for {
		keys, err := s.Keys(id.prefix(), nil, batchPages)
		if err != nil || len(keys) == 0 {
			return s.check(err)
		}
		var batch pack.Batch
		for _, key := range keys {
			batch.Delete(key)
		}
		if err := s.Commit(&batch); err != nil {
			return s.check(err)
		}
	}
}

// dropUnlistedRuns removes what an interrupted merge has left, and finds the last run's id.
func (s *store) dropUnlistedRuns() error {
	for id := runID(0); ; id++ {
		keys, err := s.Keys([]byte(pagePrefix), id.prefix(), 1)
		if err != nil || len(keys) == 0 {
			return err
		}
		id = runID(number(keys[0][len(pagePrefix) : len(keys[0])-claimBytes]))
		s.lastRun.Store(uint64(id))
		if !slices.ContainsFunc(s.contents.Runs, func(r run) bool { return r.ID == id }) {
			if err := s.dropRun(id); err != nil {
				return err
			}
		}
	}
}
