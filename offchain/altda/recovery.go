package altda

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/internal/sealer"
	"github.com/nilchain/nilchain/offchain/pack"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// The store is not the only copy of a payload that waits for its deal: the validators have it too. So a
// server whose disk was replaced or damaged looks up its key's payloads on chain, and fetches them again.

const (
	markPrefix = "candidate/"
	// marksAtOnce bounds the marks that one commit deletes.
	marksAtOnce = 1 << 14
	// recoveryInterval is the pause between tries, and between sweeps of old marks.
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
	if err := w.queue.Add(file, since, math.MaxUint64); err != nil {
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

func (w *writer) recoveryLoop(ctx context.Context) {
	// unsure is set while the validators may have a payload of this key's that the store lacks.
	for unsure := true; ; {
		if w.damaged.Swap(false) {
			unsure = true
			if w.forget(math.MaxInt64) != nil {
				w.damaged.Store(true)
			}
		}
		status, err := w.node.Status(ctx)
		if err == nil && !status.CatchingUp {
			if unsure {
				err = w.recoverAll(ctx)
				unsure = err != nil
			}
			err = errors.Join(err, w.forget(status.Height))
		}
		if err != nil && ctx.Err() == nil {
			w.log.Warn("cannot check the store against the chain", "err", err)
		}
		if !retry.Pause(ctx, recoveryInterval) {
			return
		}
	}
}

// recoverAll goes through the candidates a page at a time, oldest first. One that fails holds up no other.
func (w *writer) recoverAll(ctx context.Context) (failure error) {
	for page := (&query.PageRequest{Limit: datypes.MaxPageSize}); ; {
		got, err := datypes.NewQueryClient(w.node).Candidates(ctx, &datypes.QueryCandidatesRequest{Pagination: page})
		if err != nil {
			return err
		}
		for _, c := range got.Candidates {
			if c.Terms.Submitter != w.signer.Address() || c.Status != datypes.StatusAvailable {
				continue
			}
			if err := w.recoverOne(ctx, c); err != nil {
				failure = fmt.Errorf("candidate %d: %w", c.Id, err)
			}
		}
		if page.Key = got.Pagination.GetNextKey(); len(page.Key) == 0 {
			return failure
		}
	}
}

func (w *writer) recoverOne(ctx context.Context, c datypes.Candidate) error {
	m := mark{c.RetainHeight, c.Id}
	if marked, err := w.queue.Has(m.key()); marked || err != nil {
		return err
	}
	payload, err := w.validators.Get(ctx, c.Terms.ErasureRoot())
	if errors.Is(err, availability.ErrWrongEncoding) {
		return nil
	} else if err != nil {
		return err
	}
	file, err := sealer.ReadFile(bytes.NewReader(payload), int64(len(payload)))
	if err != nil {
		return err
	}
	if stored, err := w.isStored(ctx, file.CID); err != nil {
		return err
	} else if stored {
		return w.note(m)
	}
	w.log.Info("fetched a payload from the validators", "candidate", c.Id, "cid", file.CID)
	// Its retention may be nearly over, so it does not wait for others.
	return w.keep(file, time.Now().Add(-w.patience()), m)
}

// isStored reports whether the chain has a payload in a deal of this key's that renews.
func (w *writer) isStored(ctx context.Context, cid piece.CID) (bool, error) {
	places, err := w.providers.Inclusions(ctx, cid.Name())
	for _, place := range places {
		deal, err := w.providers.DealByID(ctx, place.DealId)
		if err == nil && deal.Owner == w.signer.Address() && deal.Status.Readable() && deal.Renewal != nil {
			return true, nil
		}
	}
	return false, err
}
