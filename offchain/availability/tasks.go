package availability

import (
	"context"
	"log/slog"
	"sync"

	"github.com/nilchain/nilchain/offchain/internal/throttle"
)

// task names a piece of background work: what it does, and for which candidate or challenge.
type task struct {
	what string
	id   uint64
}

// tasks is the worker's background work.
type tasks struct {
	sync.WaitGroup
	log *slog.Logger
	// running has a key for each task that is under way.
	running sync.Map
}

// spawn starts work, unless the same task is still under way.
func (s *tasks) spawn(ctx context.Context, t task, work func() error) {
	if _, running := s.running.LoadOrStore(t, nil); running {
		return
	}
	s.Go(func() {
		defer s.running.Delete(t)
		if err := work(); err != nil && ctx.Err() == nil {
			s.log.Warn("cannot "+t.what, "id", t.id, "err", err)
		}
	})
}

// spawnInTurn is spawn for work that waits for its submitter's turn.
func (s *tasks) spawnInTurn(ctx context.Context, t task, turns *throttle.Turns, submitter string, work func() error) {
	s.spawn(ctx, t, func() error { return inTurn(ctx, turns, submitter, work) })
}

func inTurn(ctx context.Context, turns *throttle.Turns, submitter string, work func() error) error {
	if err := turns.Enter(ctx, submitter); err != nil {
		return err
	}
	defer turns.Leave()
	return work()
}
