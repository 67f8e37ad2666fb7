package client

import (
	"context"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	// maxSearches bounds the searches that are asking providers.
	maxSearches = 16
	// A search that found nothing stands for missBlocks and at most missTime. Storing a file takes more
	// blocks than that, so whoever stores it after a miss finds it.
	missBlocks = 3
	missTime   = 10 * time.Second
	// silenceTime is how long a provider that has let a search time out is not waited for.
	silenceTime = time.Minute
	// remembered bounds the misses, and the silent providers.
	remembered = 4096
)

// searches is what a Client's searches among providers share. No other read waits for them.
type searches struct {
	turns  turn
	wait   time.Duration
	misses *lru.Cache[piece.Name, miss]
	silent *lru.Cache[string, time.Time]
}

type miss struct {
	tally
	height int64
	at     time.Time
}

func newSearches(wait time.Duration) *searches {
	s := &searches{turns: make(turn, maxSearches), wait: wait}
	// These fail only for a size below 1.
	s.misses, _ = lru.New[piece.Name, miss](remembered)
	s.silent, _ = lru.New[string, time.Time](remembered)
	return s
}

func (s *searches) enter(ctx context.Context) error {
	if s.wait > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, s.wait, ErrBusy)
		defer cancel()
	}
	return s.turns.take(ctx)
}

func (s *searches) leave() { s.turns.release() }

func (s *searches) missed(name piece.Name, height int64) (tally, bool) {
	if m, found := s.misses.Get(name); found && height < m.height+missBlocks && time.Since(m.at) < missTime {
		return m.tally, true
	}
	return tally{}, false
}

func (s *searches) wasSilent(endpoint string) bool {
	since, found := s.silent.Peek(endpoint)
	return found && time.Since(since) < silenceTime
}

func (s *searches) noteAnswer(endpoint string, err error, waitedLong bool) {
	if err == nil {
		s.silent.Remove(endpoint)
	} else if waitedLong {
		s.silent.Add(endpoint, time.Now())
	}
}
