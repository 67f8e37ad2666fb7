package vault

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
)

const (
	// lookInterval is how often the sealer sees whether a seal is due, and watchInterval how often an
	// idle one reads the name and thinks of compacting.
	lookInterval, watchInterval = 100 * time.Millisecond, 2 * time.Second
	// After failures it pauses, twice as long each time.
	firstPause, longestPause = 250 * time.Millisecond, 10 * time.Second
	// A round that cannot be stored is planned afresh after firstTries. Each new plan pays for a new head, so it
	// gets twice the tries of the one before, up to maxDoublings times.
	firstTries, maxDoublings = 2, 7
)

// env is all that sealing and compaction have of the vault and of the world. Their clock is package time.
type env struct {
	config  Config
	index   index
	backlog schedule
	network Network
	spool   spool
	log     *slog.Logger
}

// index is the vault's records.
type index interface {
	View(read func(*Tx) error) error
	// housekeep makes and syncs a change that calls for no seal.
	housekeep(change func(*Tx)) error
	// snapshot is a lasting View. With pinSpool, the spool's files stay until it is released.
	snapshot(pinSpool bool) (_ state, _ *Tx, release func())
}

// schedule says when to seal, and is told how that went.
type schedule interface {
	current() state
	due() bool
	// advance follows a seal, and report every attempt. Nothing else changes the sealed state.
	advance(sealedState)
	report(problem error, lostVolumes int)
}

// sealer is the state of the one goroutine that seals.
type sealer struct {
	*env
	// problem is why the last step failed.
	problem error
	// current is a round whose volumes are being stored, and tries counts its failures.
	current *round
	tries   int
	// failures counts the rounds in a row that were given up.
	failures int
	// reusable identifies the full volumes of the spool, as of the last plan. It is nil before the first.
	reusable  map[string]bool
	compactor compactor
	routes    routeKeeper
	// forks remembers, by CID, what the owner's other names point at.
	forks map[string]fork
}

func newSealer(e *env) *sealer {
	return &sealer{
		env: e, compactor: compactor{env: e, unreadable: map[volumeID]time.Time{}},
		routes: routeKeeper{env: e, lost: map[volumeID]bool{}}, forks: map[string]fork{},
	}
}

func (s *sealer) sealed() sealedState { return s.backlog.current().sealed }

// run looks at once whenever wake has a value.
func (s *sealer) run(ctx context.Context, wake <-chan struct{}) {
	defer s.stopWork()
	backOff := retry.BackOff{First: firstPause, Longest: longestPause}
	for {
		err := s.step(ctx)
		if ctx.Err() != nil {
			return
		}
		if err != nil && (s.problem == nil || s.problem.Error() != err.Error()) {
			s.log.Warn("cannot seal", "err", err)
		}
		s.problem = err
		s.backlog.report(err, len(s.routes.lost))
		if err == nil {
			backOff.Reset()
			s.rest(ctx, wake)
		} else {
			retry.Pause(ctx, backOff.Next())
		}
	}
}

// rest returns when there is something to seal, a rewrite ends, or it is time to watch.
func (s *sealer) rest(ctx context.Context, wake <-chan struct{}) {
	var rewritten <-chan struct{}
	if w := s.compactor.rewrite; w != nil && !w.ended() {
		rewritten = w.done
	}
	for began := time.Now(); !s.backlog.due() && time.Since(began) < watchInterval; {
		select {
		case <-ctx.Done():
			return
		case <-rewritten:
			return
		case <-wake:
		case <-time.After(lookInterval):
		}
	}
}

// step does what is to be done, which for an idle vault is only to read from the chain.
func (s *sealer) step(ctx context.Context) error {
	if errors.Is(s.problem, errOvertaken) {
		return errOvertaken
	}
	if err := s.resume(ctx); err != nil {
		if errors.Is(err, ErrFenced) {
			s.stopWork()
		}
		return err
	}
	if err := s.seal(ctx); err != nil {
		return err
	}
	if s.routes.refresh(ctx) {
		s.compactor.examined = 0
	}
	if err := s.tidy(ctx); err != nil {
		return err
	}
	return s.compactor.consider(ctx)
}

// resume makes sure that the name points at this vault's head, and finishes a pending round.
func (s *sealer) resume(ctx context.Context) error {
	p, err := loadPending(s.index)
	if err != nil {
		return err
	}
	if p != nil && p.Landed {
		return s.conclude(p)
	}
	head, err := s.network.Head(ctx)
	switch {
	case err != nil:
		return err
	case p != nil && head.CID == p.Next.Head.CID:
		return s.conclude(p)
	case head.CID != s.sealed().Head.CID:
		return s.whyNot(ctx, head)
	case p == nil:
		return nil
	}
	err = s.publish(ctx, p, head)
	if err == nil {
		return s.conclude(p)
	}
	if !errors.Is(err, ErrGone) {
		return err
	}
	s.log.Warn("a new volume has lost its deal, so the seal begins again", "err", err)
	s.failures++
	s.compactor.drop()
	return s.abandon(ctx, p, head)
}

// seal takes a round through all its steps, if one is called for.
func (s *sealer) seal(ctx context.Context) (err error) {
	if s.current == nil {
		s.current, err = s.plan(ctx)
		if s.current == nil {
			return err
		}
	}
	if err := s.current.store(ctx, s.failures > 0); err != nil {
		return s.retreat(ctx, err)
	}
	err = s.current.record()
	s.dropRound()
	if err != nil {
		return err
	}
	return s.resume(ctx)
}

// retreat decides what becomes of a round that could not be stored. Trying it again resumes its deals.
func (s *sealer) retreat(ctx context.Context, cause error) error {
	s.tries++
	if s.current.use == ForCompaction {
		// Writes must not wait behind it.
		s.compactor.fail(cause)
		s.dropRound()
		return nil
	}
	if tooDear(cause) || s.tries >= firstTries<<min(s.failures, maxDoublings) {
		s.failures++
		s.dropRound()
		s.tryTidy(ctx)
	}
	return cause
}

func (s *sealer) conclude(p *pending) error {
	if err := s.commit(p); err != nil {
		return err
	}
	s.failures = 0
	if p.Rewritten {
		s.compactor.drop()
	}
	for _, id := range p.Victims {
		delete(s.routes.lost, id)
	}
	s.log.Info("sealed", "head", p.Next.Head.CID, "volumes", len(p.Volumes), "retired", len(p.Victims))
	return nil
}

// tidy releases the volumes that no round will use. No round may be under way.
func (s *sealer) tidy(ctx context.Context) error {
	waiting := s.backlog.current().unsealed()
	return s.release(ctx, func(l looseVolume) bool {
		reusable := waiting && l.Writes != "" && (s.reusable == nil || s.reusable[l.Writes])
		return reusable || l.Copy && s.compactor.rewrite != nil
	})
}

// tryTidy is tidy on the way to a seal, which it must not prevent.
func (s *sealer) tryTidy(ctx context.Context) {
	if err := s.tidy(ctx); err != nil && ctx.Err() == nil {
		s.log.Warn("cannot release unused volumes", "err", err)
	}
}

func (s *sealer) dropRound() {
	if s.current != nil {
		s.current.close()
	}
	s.current, s.tries = nil, 0
}

func (s *sealer) stopWork() {
	s.dropRound()
	s.compactor.drop()
}
