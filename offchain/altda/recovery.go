package altda

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/internal/sealer"
	"github.com/nilchain/nilchain/offchain/pack"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
)

// The store is not the only copy of a payload that waits for its deal: the validators have it too. So a
// server whose disk was replaced or damaged looks up its key's payloads on chain, and fetches them again.

const (
	markPrefix = "candidate/"
	// marksAtOnce bounds the marks that one commit deletes.
	marksAtOnce = 1 << 14
	// recoveryInterval is the pause between looks at the candidates.
	recoveryInterval = 10 * time.Second
)

// mark is the store's note that a candidate's payload is in the queue or in a deal.
type mark struct {
	retainHeight int64
	candidate    uint64
}

func (m mark) key() []byte {
	return fmt.Appendf(nil, "%s%020d/%020d", markPrefix, m.retainHeight, m.candidate)
}

// keep syncs a payload, whatever the size of the queue: it has been paid for.
func (w *writer) keep(file sealer.File, since time.Time, m mark) error {
	if err := w.queue.Keep(file, since); err != nil {
		return err
	}
	return w.note(m)
}

func (w *writer) note(m mark) error {
	var changes pack.Batch
	changes.Put(m.key(), nil)
	return w.queue.Commit(&changes)
}

// forget deletes the marks of candidates whose retention ends before a height.
func (w *writer) forget(height int64) error {
	for end := (mark{retainHeight: height}).key(); ; {
		keys, err := w.queue.Keys([]byte(markPrefix), nil, 1)
		if err != nil || len(keys) == 0 || bytes.Compare(keys[0], end) >= 0 {
			return err
		}
		if keys, err = w.queue.Keys([]byte(markPrefix), nil, marksAtOnce); err != nil {
			return err
		}
		var changes pack.Batch
		for _, key := range keys {
			if bytes.Compare(key, end) < 0 {
				changes.Delete(key)
			}
		}
		if err := w.queue.Commit(&changes); err != nil {
			return err
		}
	}
}

// recoveryLoop follows the chain's candidates for as long as the server runs. A node that is behind only delays it:
// no look is taken to show that there are no more.
func (w *writer) recoveryLoop(ctx context.Context) {
	r := &recovery{writer: w, announce: sync.OnceFunc(func() { close(w.surveyed) })}
	backOff := retry.BackOff{First: time.Second, Longest: recoveryInterval}
	for pause := time.Duration(0); retry.Pause(ctx, pause); {
		err := r.pass(ctx)
		if err == nil {
			backOff.Reset()
			pause = recoveryInterval
			continue
		}
		if ctx.Err() == nil {
			w.log.Warn("cannot check the store against the chain", "err", err)
		}
		pause = backOff.Next()
	}
}

// awaitSurvey returns once the server knows what it owes, and so what money it has to spare.
func (w *writer) awaitSurvey(ctx context.Context) error {
	select {
	case <-w.surveyed:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// recovery is the state of recoveryLoop.
type recovery struct {
	*writer
	announce func()
	// from is the first candidate that may still need to be fetched.
	from uint64
}

// pass fetches the payloads that the store lacks, oldest first. One that fails holds up no other.
func (r *recovery) pass(ctx context.Context) (failure error) {
	if r.damaged.Swap(false) {
		r.from = 0
		if err := r.forget(math.MaxInt64); err != nil {
			r.damaged.Store(true)
			return err
		}
	}
	missing, next, err := r.survey(ctx)
	if err != nil {
		return err
	}
	var owed payer.Load
	for _, c := range missing {
		owed = owed.Plus(loadOf(c.Terms.PayloadSize))
	}
	r.backlog.setMissing(owed)
	r.announce()

	owed = payer.Load{}
	for _, c := range missing {
		done, err := r.recoverOne(ctx, c)
		if err != nil {
			failure = fmt.Errorf("candidate %d: %w", c.Id, err)
			owed = owed.Plus(loadOf(c.Terms.PayloadSize))
		}
		if !done {
			next = min(next, c.Id)
		}
	}
	r.backlog.setMissing(owed)
	r.from = next
	height, err := r.reader.node.Height(ctx)
	if err == nil {
		err = r.forget(height)
	}
	return cmp.Or(failure, err)
}

// survey lists the key's available candidates that have no mark. The next survey must start at next.
func (r *recovery) survey(ctx context.Context) (missing []datypes.Candidate, next uint64, _ error) {
	ctx, err := r.payer.Current(ctx)
	if err != nil {
		return nil, 0, err
	}
	own, next, err := r.network.Candidates(ctx, r.from)
	if err != nil {
		return nil, 0, err
	}
	for _, c := range own {
		if c.Status == datypes.StatusPending {
			next = min(next, c.Id)
		}
		marked, err := r.queue.Has(mark{c.RetainHeight, c.Id}.key())
		if err != nil {
			return nil, 0, err
		}
		if c.Status == datypes.StatusAvailable && !marked {
			missing = append(missing, c)
		}
	}
	return missing, next, nil
}

// recoverOne reports whether the candidate needs nothing more.
func (w *writer) recoverOne(ctx context.Context, c datypes.Candidate) (done bool, _ error) {
	payload, err := w.reader.validators.Get(ctx, c.Terms.ErasureRoot())
	if errors.Is(err, availability.ErrWrongEncoding) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	file, err := sealer.ReadFile(bytes.NewReader(payload), int64(len(payload)))
	if err != nil || w.submitting(file.CID) {
		return false, err
	}
	// Its own submission may have ended since the survey.
	m := mark{c.RetainHeight, c.Id}
	marked, err := w.queue.Has(m.key())
	if marked || err != nil {
		return marked, err
	}
	current, err := w.payer.Current(ctx)
	if err != nil {
		return false, err
	}
	stored, err := w.network.Keeps(current, file.CID)
	if err != nil {
		return false, err
	}
	if stored {
		err = w.note(m)
	} else {
		w.log.Info("fetched a payload from the validators", "candidate", c.Id, "cid", file.CID)
		// Its retention may be nearly over, so it does not wait for others.
		err = w.keep(file, time.Now().Add(-w.patience()), m)
	}
	return err == nil, err
}
