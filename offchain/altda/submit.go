package altda

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/internal/sealer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// gasPerSubmission is more than a payload's transaction takes.
const gasPerSubmission = 1_000_000

// submissions are the payloads on their way to being available. One outlasts the request that began it:
// its fee is paid, and a batcher that has timed out sends the same payload again.
type submissions struct {
	life    context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu    sync.Mutex
	byCID map[piece.CID]*submission
	// weight is what they will add to the queue.
	weight uint64
}

type submission struct {
	// done is closed once the rest is set.
	done       chan struct{}
	commitment Commitment
	err        error
}

func (s *submissions) end() {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.running.Wait()
}

// put returns once a payload is available and synced. It calls release when it has done with the bytes,
// which may be after it has returned.
func (w *writer) put(ctx context.Context, file sealer.File, release func()) (Commitment, error) {
	s := w.join(file, release)
	select {
	case <-s.done:
		return s.commitment, s.err
	case <-ctx.Done():
		return Commitment{}, errors.New("the payload is not available yet; send it again to go on waiting")
	}
}

// submitting reports whether those bytes are on their way to the queue.
func (s *submissions) submitting(cid piece.CID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.byCID[cid] != nil
}

// join returns the submission of those bytes, which it starts unless one is under way.
func (w *writer) join(file sealer.File, release func()) *submission {
	w.mu.Lock()
	defer w.mu.Unlock()
	if s := w.byCID[file.CID]; s != nil {
		release()
		return s
	}
	s, weight := &submission{done: make(chan struct{})}, sealer.Weight(file.CID.Size)
	if err := w.life.Err(); err != nil {
		s.err = err
		release()
		close(s.done)
		return s
	}
	w.byCID[file.CID] = s
	w.weight += weight
	unsealed := w.weight + w.queue.Load()
	w.running.Go(func() {
		defer close(s.done)
		defer release()
		s.commitment, s.err = w.submit(w.life, file, unsealed)
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.byCID, file.CID)
		w.weight -= weight
	})
	return s
}

func (w *writer) submit(ctx context.Context, file sealer.File, unsealed uint64) (Commitment, error) {
	size := file.CID.Size
	r, err := w.admit(ctx, size, unsealed)
	if err != nil {
		return Commitment{}, err
	}
	if err := w.backlog.expect(size); err != nil {
		return Commitment{}, w.refusalFor(err)
	}
	defer w.backlog.settle(size)

	var receipt *availability.Receipt
	err = w.payer.Pay(ctx, r.Fee(size), r.Deposit, gasPerSubmission, func() (spent bool, err error) {
		receipt, err = w.network.Submit(ctx, file.Bytes())
		return !errors.Is(err, availability.ErrUnpaid), err
	})
	if err != nil {
		return Commitment{}, w.refusalFor(err)
	}
	if err := w.keep(file, time.Now(), mark{receipt.RetainHeight, receipt.Candidate}); err != nil {
		w.log.Error("cannot write to the disk", "err", err)
		return Commitment{}, httpapi.Refuse(http.StatusInsufficientStorage, "it cannot write to its disk")
	}
	return NewCommitment(w.reader.node.ChainID(), receipt, file.CID), nil
}

// admit refuses a payload that might never reach a deal, given all that is unsealed with it: the rollup can then
// still post its batch elsewhere. It leaves the payer with fresh balances.
func (w *writer) admit(ctx context.Context, size, unsealed uint64) (*rules, error) {
	r, err := w.readRules(ctx)
	if err != nil {
		return nil, err
	}
	if unsealed > max(uint64(w.config.MaxQueue), sealer.Weight(size)) {
		return nil, fmt.Errorf("more than max-queue, %s, would be waiting for a deal", w.config.MaxQueue)
	}
	if w.queue.Failing() && w.queue.Age() > r.retention/2 {
		return nil, errors.New("it cannot move its payloads into deals, and half of their retention has passed")
	}
	if err := w.payer.Look(ctx); err != nil {
		return nil, err
	}
	return r, w.awaitSurvey(ctx)
}

func (w *writer) refusalFor(err error) error {
	switch {
	case errors.Is(err, payer.ErrBudget):
		return httpapi.Refuse(http.StatusTooManyRequests, "it cannot pay the fee and the deals to come: %v", err)
	case errors.Is(err, payer.ErrFunds):
		return fmt.Errorf("its key %s cannot pay the fee and the deals to come: %w", w.network.Owner(), err)
	}
	return err
}
