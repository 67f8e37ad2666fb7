package vault

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
)

const (
	// lookInterval is how often the sealer sees whether a seal is due, and watchInterval how often an
	// idle one reads the name and thinks of compacting.
	lookInterval, watchInterval = 100 * time.Millisecond, 2 * time.Second
	// After failures it pauses, twice as long each time.
	firstPause, longestPause = 250 * time.Millisecond, 10 * time.Second
	// routesPerWatch routes are read again at each watch, in turn, as providers change.
	routesPerWatch = 8
)

var errNodeBehind = errors.New("the node shows an older head than this worker has seen: it is behind, or the name was removed")

// sealer is the state of the one goroutine that seals.
type sealer struct {
	*Vault
	// current is a round that has failed, or is under way.
	current *round
	// retired has the CIDs whose deals are yet to be cancelled.
	retired map[string]bool
	// strays is set if a crash or a dropped round may have left deals that the index does not know.
	strays, sealedOnce bool
	// unreadable has the time at which reading a volume failed.
	unreadable map[volumeID]time.Time
	// examined is the change at which compaction last found nothing to do.
	examined  uint64
	nextRoute volumeID
	refreshed time.Time
	// lost has the volumes whose deals have ended.
	lost map[volumeID]bool
}

// Run seals and compacts until ctx ends. Status tells of its failures.
func (v *Vault) Run(ctx context.Context) {
	s := &sealer{Vault: v, retired: map[string]bool{}, strays: true, unreadable: map[volumeID]time.Time{}, lost: map[volumeID]bool{}}
	defer s.dropRound()
	backOff := retry.BackOff{First: firstPause, Longest: longestPause}
	for ctx.Err() == nil {
		err := s.step(ctx)
		if ctx.Err() != nil {
			return
		}
		v.mu.Lock()
		if err != nil && (v.problem == nil || v.problem.Error() != err.Error() && !errors.Is(v.problem, ErrFenced)) {
			v.log.Warn("cannot seal", "err", err)
		}
		if v.attempts++; !errors.Is(v.problem, ErrFenced) {
			v.problem = err
		}
		v.lostVolumes = len(s.lost)
		v.announce()
		v.mu.Unlock()
		if err == nil {
			backOff.Reset()
			s.rest(ctx)
		} else {
			retry.Pause(ctx, backOff.Next())
		}
	}
}

// rest returns when a seal is due, or it is time to watch.
func (s *sealer) rest(ctx context.Context) {
	for began := time.Now(); !s.due() && time.Since(began) < watchInterval && ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-s.wake:
		case <-time.After(lookInterval):
		}
	}
}

func (v *Vault) due() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.unsealed() && (v.wanted > v.sealed.Through || v.tally.Bytes >= v.config.SealSize ||
		v.unsealedChanges() >= sealChanges || v.unsealedAge() >= v.config.SealAge)
}

// step does what is to be done, which for an idle vault is only to read from the chain.
func (s *sealer) step(ctx context.Context) error {
	head, err := s.resume(ctx)
	if err != nil {
		return err
	}
	if s.current == nil {
		if err := s.plan(ctx); err != nil {
			return err
		}
	}
	if s.current != nil {
		if head, err = s.seal(ctx, head); err != nil {
			return err
		}
	}
	if time.Since(s.refreshed) >= watchInterval {
		s.refreshRoutes(ctx)
	}
	return s.cancelUnused(ctx, head)
}

// resume finishes a pending round, and returns the name if it still points at this vault's head.
func (s *sealer) resume(ctx context.Context) (Head, error) {
	p, err := s.loadPending()
	if err != nil {
		return Head{}, err
	}
	head, err := s.network.Head(ctx)
	if p != nil && (err == nil || p.Landed) {
		if head, err = s.conclude(ctx, p, head); errors.Is(err, ErrHeadMoved) || errors.Is(err, ErrGone) {
			s.strays = true
			head, err = s.network.Head(ctx)
			// The refusal may have been of a second sending, with the first in a block that this node lacks.
			if still, failure := s.loadPending(); err == nil && (still != nil || failure != nil) {
				err = errors.Join(ErrHeadMoved, failure)
			}
		}
	}
	switch {
	case err != nil:
		return head, err
	case head.Sequence < s.sealed.Head.Sequence:
		return head, errNodeBehind
	case head.CID != s.sealed.Head.CID:
		s.dropRound()
		return head, ErrFenced
	}
	return head, nil
}

// plan begins a round if a seal is due, or compaction is worth one.
func (s *sealer) plan(ctx context.Context) error {
	maps.DeleteFunc(s.unreadable, func(_ volumeID, failed time.Time) bool {
		if time.Since(failed) < unreadablePause {
			return false
		}
		s.examined = 0
		return true
	})
	s.mu.Lock()
	tally, unsealed := s.tally, s.unsealed()
	s.mu.Unlock()
	due := s.due()
	if !due && (unsealed || tally.Seq == s.examined) {
		return nil
	}
	// A copy takes up to twice the live bytes, with the gaps between them.
	limit := copiedVolumes * s.config.SealSize
	for limit > 0 && s.requireFree(s.config.MinFree+2*limit) != nil {
		limit /= 2
	}
	r := s.newRound()
	r.plan = planCompaction(r.tx, r.base.Runs, s.config.SealSize, limit, tally.Bytes >= s.config.SealSize,
		func(id volumeID) bool { return !s.unreadable[id].IsZero() })
	// The runs after a lost one would be of no use to a rebuild.
	if i := firstRunIn(r.base.Runs, func(id volumeID) bool { return s.lost[id] }); i >= 0 {
		r.plan.keptRuns, due = min(r.plan.keptRuns, i), true
	}
	if !due && r.plan.gain < minGain {
		s.examined = r.through
		r.close()
		return r.tx.err
	}
	failures := len(s.unreadable)
	err := r.layOut(ctx, func(id volumeID) { s.unreadable[id] = time.Now() })
	// Without what it could not read, a round that only compacts may not be worth its price.
	if err != nil || !due && len(s.unreadable) > failures {
		r.close()
		return err
	}
	s.current = r
	return nil
}

func (s *sealer) dropRound() {
	if s.current != nil {
		s.current.close()
		s.current = nil
	}
}

// seal stores the current round and moves the name to it.
func (s *sealer) seal(ctx context.Context, head Head) (Head, error) {
	if err := s.current.store(ctx); err != nil {
		return head, err
	}
	p, err := s.current.record(head)
	if err != nil {
		return head, err
	}
	return s.conclude(ctx, p, head)
}

func (s *sealer) conclude(ctx context.Context, p *pending, head Head) (Head, error) {
	retired, err := s.publish(ctx, p, head)
	if err != nil {
		return head, err
	}
	s.dropRound()
	s.sealedOnce = true
	for _, id := range p.Victims {
		delete(s.lost, id)
	}
	for _, cid := range retired {
		s.retired[cid] = true
	}
	s.log.Info("sealed", "head", p.Next.Head.CID, "volumes", len(p.Volumes), "retired", len(retired))
	if head.CID != p.Next.Head.CID {
		head = p.Next.Head
	}
	return head, nil
}

// cancelUnused ends the deals that the head does not need.
func (s *sealer) cancelUnused(ctx context.Context, head Head) error {
	// Until the first seal, a stray may be a volume that is about to be used, or another worker's.
	s.mu.Lock()
	sweep := s.strays && s.sealed.Own && (!s.unsealed() || s.sealedOnce)
	s.mu.Unlock()
	if !sweep && len(s.retired) == 0 {
		return nil
	}
	known := map[string]bool{}
	if err := s.View(func(tx *Tx) error {
		for _, vol := range volumes.Range(tx, "", "") {
			known[vol.CID] = true
		}
		return nil
	}); err != nil {
		return err
	}
	if sweep {
		strays, err := s.network.Stored(ctx, known)
		if err != nil {
			return err
		}
		for _, cid := range strays {
			s.retired[cid] = true
		}
		s.strays = false
	}
	// A new volume can have the very bytes of the one that it replaces.
	maps.DeleteFunc(s.retired, func(cid string, _ bool) bool { return known[cid] })
	if len(s.retired) == 0 {
		return nil
	}
	if err := s.network.Cancel(ctx, head, slices.Sorted(maps.Keys(s.retired))); err != nil {
		return fmt.Errorf("cancel old deals: %w", err)
	}
	clear(s.retired)
	return nil
}

// refreshRoutes leaves a route that it cannot get as it is.
func (s *sealer) refreshRoutes(ctx context.Context) {
	next, from := map[volumeID]string{}, s.nextRoute
	s.nextRoute, s.refreshed = 0, time.Now()
	_ = s.View(func(tx *Tx) error { // With an error there are just fewer.
		for key, vol := range volumes.Range(tx, "", from.key()) {
			if len(next) == routesPerWatch {
				s.nextRoute = volumeID(numberIn(key))
				break
			}
			next[volumeID(numberIn(key))] = vol.CID
		}
		return nil
	})
	for id, cid := range next {
		switch err := s.saveRoute(ctx, id, cid); {
		case err == nil:
			delete(s.lost, id)
		case errors.Is(err, ErrGone) && !s.lost[id]:
			s.lost[id], s.examined = true, 0
			s.log.Error("a volume is lost", "cid", cid, "err", err)
		}
	}
}
