package availability

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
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
	a.done.Store(err == nil)
	if err != nil {
		a.firstFailure.CompareAndSwap(0, height)
		a.next.Store(height + min(height-a.firstFailure.Load()+1, maxBackoffBlocks))
	}
	return err
}

// startDuties starts whatever an open candidate needs of this worker at that height.
func (w *service) startDuties(ctx context.Context, c *candidate, height int64) {
	member := w.memberOf(c)
	if member < 0 {
		return
	}
	j, rank := w.voter.job(c.Id), slices.Index(c.Backers, uint32(member))
	if rank >= 0 && !j.distributed.Swap(true) {
		// The backers divide the validators between them. Those that are missed will ask.
		own := slices.DeleteFunc(c.lacking(), func(other int) bool {
			return other%len(c.Backers) != rank || slices.Contains(c.Backers, uint32(other))
		})
		w.tasks.spawnInTurn(ctx, task{"hand out every piece", c.Id}, w.distributions, c.Terms.Submitter, func() error {
			return w.handOut(ctx, c, own)
		})
	}
	if !c.attested(member) {
		if !j.held.Load() && j.fetch.due(height) {
			acquire := func() error { return w.acquire(ctx, c, member, j, height) }
			w.tasks.spawn(ctx, task{"get its piece", c.Id}, acquire)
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
		w.tasks.spawnInTurn(ctx, task{"answer a claim", c.Id}, w.fetches, c.Terms.Submitter, func() error {
			return j.rescue.record(height, w.handOut(ctx, c, claimants))
		})
	}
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
		piece, err = w.remotePiece(ctx, c, member)
		if j.fetch.record(height, err) != nil {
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

func (w *service) answer(ctx context.Context, challenge types.Challenge) error {
	c, err := w.candidate(ctx, challenge.Candidate)
	if err != nil || !c.Live() {
		return err
	}
	member := w.memberOf(c)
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
	_, err = w.signer.Send(ctx, &types.MsgAnswer{Sender: w.signer.Address(), Challenge: challenge.Id, Proof: proof})
	if err == nil {
		w.events.WithLabelValues("answered").Inc()
		w.log.Info("answered a challenge", "challenge", challenge.Id, "candidate", c.Id)
	}
	return err
}
