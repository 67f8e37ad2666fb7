package availability

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

const (
	// A validator asks for its piece if no push has begun within pushWait, or ended within pushLimit.
	pushWait  = 750 * time.Millisecond
	pushLimit = 5 * time.Second
	pushPoll  = 25 * time.Millisecond

	maxBackoffBlocks = 8
)

// attempts paces work that may fail, in blocks.
type attempts struct {
	done atomic.Bool
	// firstFailure is a height, or 0.
	firstFailure, next atomic.Int64
}

func (a *attempts) due(height int64) bool { return !a.done.Load() && height >= a.next.Load() }

// record notes the outcome of work begun at height, and returns it.
func (a *attempts) record(height int64, err error) error {
	if a.done.Store(err == nil); err != nil {
		a.firstFailure.CompareAndSwap(0, height)
		a.next.Store(height + min(height-a.firstFailure.Load()+1, maxBackoffBlocks))
	}
	return err
}

// job is what the worker has done about an open candidate. A restart loses nothing that matters.
type job struct {
	seen time.Time
	// held says that its piece is verified and synced; arriving counts pushes under way.
	held     atomic.Bool
	arriving atomic.Int32
	// lacks says that it has long tried in vain to get its piece.
	lacks atomic.Bool
	// attesting and claiming are set while that vote is under way, and after its success.
	attesting, claiming atomic.Bool
	distributed         atomic.Bool
	fetch, rescue       attempts
}

func (w *service) job(id uint64) *job {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.jobs[id] == nil {
		w.jobs[id] = &job{seen: time.Now()}
	}
	return w.jobs[id]
}

func (w *service) forgetClosed(duties *types.QueryDutiesResponse) {
	open := make(map[uint64]bool, len(duties.Open))
	for _, c := range duties.Open {
		open[c.Id] = true
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	maps.DeleteFunc(w.jobs, func(id uint64, _ *job) bool { return id <= duties.LastCandidate && !open[id] })
}

// startDuties starts whatever an open candidate needs of this worker at that height.
func (w *service) startDuties(ctx context.Context, c *candidate, height int64) {
	member := c.roster.Set.Index(w.signer.Address())
	if member < 0 {
		return
	}
	j, rank := w.job(c.Id), slices.Index(c.Backers, uint32(member))
	if rank >= 0 && !j.distributed.Swap(true) {
		// The backers divide the validators between them. Those that are missed will ask.
		own := slices.DeleteFunc(c.lacking(), func(other int) bool {
			return other%len(c.Backers) != rank || slices.Contains(c.Backers, uint32(other))
		})
		w.spawnInTurn(ctx, task{"hand out every piece", c.Id}, w.distributions, c.Terms.Submitter, func() error {
			return w.handOut(ctx, c, own)
		})
	}
	if !c.attested(member) {
		if !j.held.Load() && j.fetch.due(height) {
			w.spawn(ctx, task{"get its piece", c.Id}, func() error { return w.acquire(ctx, c, member, j, height) })
		}
		// A worker that was away or busy is no witness: it must itself have failed for a while.
		since := j.fetch.firstFailure.Load()
		j.lacks.Store(c.Status == types.StatusPending && height >= c.ClaimHeight && !j.fetch.done.Load() &&
			since != 0 && height >= since+(c.ClaimHeight-c.Height)/2)
		return
	}
	j.attesting.Store(true)
	// Backers answer a claim at once. Other attesters take turns, a block each.
	turn := rank >= 0 || (uint64(height)+c.Id)%uint64(len(c.roster.Spans)) == uint64(member)
	if c.ClaimedPower > 0 && turn && j.rescue.due(height) {
		claimants := slices.Collect(types.Bitfield(c.Claimed).All())
		w.spawnInTurn(ctx, task{"answer a claim", c.Id}, w.fetches, c.Terms.Submitter, func() error {
			return j.rescue.record(height, w.handOut(ctx, c, claimants))
		})
	}
}

// handOut sends members their pieces, rebuilding the payload if need be.
func (w *service) handOut(ctx context.Context, c *candidate, members []int) error {
	if len(members) == 0 {
		return nil
	}
	encoding, err := w.anyEncoding(ctx, c, w.peers.rebuild)
	if err != nil {
		return err
	}
	if err := w.peers.push(ctx, c, encoding, members); err != nil {
		// A validator that is down is not this worker's trouble.
		w.log.Debug("a piece was not delivered", "candidate", c.Id, "err", err)
	}
	return nil
}

// acquire gets the worker's piece onto its disk. Only a failure of others counts towards a claim.
func (w *service) acquire(ctx context.Context, c *candidate, member int, j *job, height int64) error {
	piece, err := w.localPiece(ctx, c, member)
	if err == nil {
		return w.hold(c, member, piece)
	}
	for waiting := true; waiting && !j.held.Load(); {
		waited := time.Since(j.seen)
		waiting = (waited < pushWait || j.arriving.Load() > 0 && waited < pushLimit) && retry.Pause(ctx, pushPoll)
	}
	return inTurn(ctx, w.fetches, c.Terms.Submitter, func() error {
		if j.held.Load() {
			return nil
		}
		if piece, err = w.remotePiece(ctx, c, member); j.fetch.record(height, err) != nil {
			return err
		}
		if err = w.hold(c, member, piece); err != nil {
			j.fetch.done.Store(false)
			j.fetch.firstFailure.Store(0)
			j.fetch.next.Store(height + maxBackoffBlocks)
		}
		return err
	})
}

// localPiece reads the piece from the disk, or cuts it from a payload that is there.
func (w *service) localPiece(ctx context.Context, c *candidate, member int) (*stripe.Piece, error) {
	span := c.roster.Spans[member]
	data, err := w.store.Get(pieceKey(c.root, span))
	if err != nil {
		encoding, err := w.ownEncoding(ctx, c)
		if err != nil {
			return nil, err
		}
		data = encoding.Piece(span)
	}
	return stripe.VerifyPiece(c.root, c.layout, span, data)
}

// remotePiece asks the backers, then the mirrors. Then, if enough shares are attested, it rebuilds
// the payload and passes pieces on to the others who lack theirs.
func (w *service) remotePiece(ctx context.Context, c *candidate, member int) (*stripe.Piece, error) {
	piece, err := w.peers.piece(ctx, c, member)
	shares := 0
	for other := range types.Bitfield(c.Attested).All() {
		shares += c.roster.Spans[other].Count
	}
	if err == nil || shares < c.roster.Threshold {
		return piece, err
	}
	encoding, err := w.anyEncoding(ctx, c, w.peers.fetch)
	if err != nil {
		return nil, err
	}
	w.events.WithLabelValues("rebuilt").Inc()
	if others := slices.DeleteFunc(c.lacking(), func(other int) bool { return other == member }); c.Open && len(others) > 0 {
		w.encodings.add(encoding)
		w.spawnInTurn(ctx, task{"pass pieces on", c.Id}, w.distributions, c.Terms.Submitter, func() error {
			return w.handOut(ctx, c, others)
		})
	}
	span := c.roster.Spans[member]
	return stripe.VerifyPiece(c.root, c.layout, span, encoding.Piece(span))
}

// hold syncs the worker's piece, and only then lets it be attested.
func (w *service) hold(c *candidate, member int, piece *stripe.Piece) error {
	if err := w.note(topicDisk, w.store.keep(c.root, c.Height, pieceKey(c.root, c.roster.Spans[member]), piece.Bytes())); err != nil {
		return err
	}
	if c.Open && !c.attested(member) {
		w.job(c.Id).held.Store(true)
		w.voteNow()
	}
	return nil
}

func (w *service) answer(ctx context.Context, challenge types.Challenge) error {
	c, err := w.candidate(ctx, challenge.Candidate)
	if err != nil || !c.Live() {
		return err
	}
	member := c.roster.Set.Index(w.signer.Address())
	if member < 0 {
		return fmt.Errorf("the set of candidate %d lacks this validator", c.Id)
	}
	piece, err := w.attestedPiece(ctx, c, member)
	if err != nil {
		return err
	}
	proof, err := piece.ProveShare(int(challenge.Stripe), int(challenge.Share))
	if err != nil {
		return err
	}
	if _, err = w.signer.Send(ctx, &types.MsgAnswer{Sender: w.signer.Address(), Challenge: challenge.Id, Proof: proof}); err == nil {
		w.events.WithLabelValues("answered").Inc()
		w.log.Info("answered a challenge", "challenge", challenge.Id, "candidate", c.Id)
	}
	return err
}

func (w *service) proveFraud(ctx context.Context, c *candidate, fraud *stripe.FraudError) error {
	w.log.Warn("found a wrong encoding", "candidate", c.Id, "stripe", fraud.Stripe)
	_, err := w.signer.Send(ctx, &types.MsgProveFraud{Fisherman: w.signer.Address(), Candidate: c.Id, Proof: fraud.Proof})
	if err != nil && !errors.Is(err, types.ErrStatus) {
		return fmt.Errorf("prove the fraud: %w", err)
	}
	w.events.WithLabelValues("fraud").Inc()
	return nil
}
