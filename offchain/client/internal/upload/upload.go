// Package upload takes one file from its bytes to an active deal. The caller pays for the deal, and everything else is
// done here.
//
// Four stages overlap:
//
//  1. One goroutine makes the MDUs' headers, in order, from Start on. It computes the commitments itself, or for a
//     larger file has the data providers compute them, and checks their answers (delegation.go). It then computes
//     only those that come too late (takeover.go), by an account of the time saved and lost (pace.go).
//  2. One commits the headers' roots, with one transaction in flight.
//  3. One for each slot sends the committed shards at its provider's own pace, and tries again after any failure
//     (sender.go).
//  4. The caller of Finish reads the deal at each block, keeps a sender on each slot that is to be filled, and decides
//     when the upload has succeeded or failed (supervise.go). It also widens the deal, has failing providers replaced,
//     and puts the deadline off (amend.go).
//
// The stages pass each other only roots and counts, under one lock. All data belongs to the encode.Encoder, of which a
// sender or an offer has a shard open only for the length of a request.
//
// A provider's failure ends nothing by itself. A failure of the source or of a commit, the supervisor's verdict and
// the end of the caller's context all cancel the one context that every goroutine has. Stop then waits for them all.
package upload

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/gogoproto/proto"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/offchain/client/internal/encode"
	"github.com/nilchain/nilchain/offchain/client/internal/fault"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// maxLead is how many MDUs encoding may run ahead of the fastest provider.
const maxLead = encode.KeptHeaders / 4

// Chain is what an upload reads of the chain. Deal heeds chain.AtHeight.
type Chain interface {
	Node() string
	Height(ctx context.Context) (int64, error)
	WaitHeight(ctx context.Context, height int64) (int64, error)
	Epoch(ctx context.Context) (types.Epoch, error)
	Deal(ctx context.Context, id types.DealID) (types.Deal, error)
	Roots(ctx context.Context, id types.DealID, index uint64) (mdu.Roots, error)
	Provider(ctx context.Context, address string) (types.Provider, error)
	SomeProviders(ctx context.Context) ([]types.Provider, error)
}

// Providers is what an upload asks of providers. A transfer.Client is one.
type Providers interface {
	Probe(ctx context.Context, endpoint string, body []byte) error
	Held(ctx context.Context, endpoint string, deal uint64, slot mdu.Slot, mdus uint64) (transfer.Held, error)
	PutShard(
		ctx context.Context, endpoint string, id transfer.ShardID, height int64, header *mdu.Header, shard io.ReaderAt,
	) error
	Offer(
		ctx context.Context, endpoint string, id transfer.ShardID, height int64, origin *mdu.Origin, shard io.ReaderAt,
		arrived func(),
	) (mdu.ShardCommitments, error)
	PutHeader(ctx context.Context, endpoint string, id transfer.ShardID, height int64, header *mdu.Header) error
	Commitments(ctx context.Context, endpoint string, id transfer.ShardID) (mdu.ShardCommitments, error)
}

// Env is all that an upload needs of the world, but for the time package's clock.
type Env struct {
	Chain     Chain
	Providers Providers
	// Send has the deal's owner sign a message, and returns the height of its block. The response may be nil.
	Send      func(ctx context.Context, msg sdk.Msg, response proto.Message) (int64, error)
	Committer kzg.Committer
	// BlobTime is how long a commitment takes here. If it is nil, no provider is asked for any.
	BlobTime func() time.Duration
	// Timeout is how long a provider may keep failing before it counts as down.
	Timeout time.Duration
}

// Job is one file to upload.
type Job struct {
	Source *encode.Source
	CID    piece.CID
	Params types.Params
	// Order has the owner, the slots that the deal is to have, and the most that widening it may cost.
	Order *types.MsgCreateDeal
	// Resumed is set if the deal is known to exist, and Committed then has the roots that are on chain.
	Resumed   bool
	Committed []mdu.Roots
}

// Result is what became of a deal.
type Result struct {
	Deal types.Deal
	// Widened is set if slots were added, even by an upload that then failed. Widening is what they cost.
	Widened  bool
	Widening math.Int
	// Faults lists the slots that are left for repair, and Unhelpful other providers that gave no right commitments.
	Faults, Unhelpful []fault.Fault
}

// Upload is an upload under way.
type Upload struct {
	env     Env
	job     Job
	mdus    uint64
	encoder *encode.Encoder
	// delegation is nil if all commitments are computed here.
	delegation *delegation
	// assembly has the MDUs whose headers are made.
	assembly mdu.Assembly
	// id is set before anything but encoding starts. So is joined, unless the deal was made for this upload.
	id     types.DealID
	joined bool

	ctx     context.Context
	fail    context.CancelCauseFunc
	workers sync.WaitGroup
	shared
}

// shared is what the stages tell each other.
type shared struct {
	mu      sync.Mutex
	changed sync.Cond
	// encoded has the roots that wait for a commit.
	encoded []types.MDURoots
	// committed MDUs were on chain at height.
	committed uint64
	height    int64
	// furthest is the most MDUs that any provider has.
	furthest uint64
	// streams counts the providers to which shards are on their way.
	streams int
	// senders has a place for each of the deal's slots.
	senders []*sender
}

// Start starts encoding, which need not wait for a deal. The caller calls Stop.
func Start(ctx context.Context, env Env, job Job) *Upload {
	u := &Upload{env: env, job: job, mdus: mdu.Count(job.CID.Size)}
	u.encoder, u.furthest = encode.New(job.Source, env.Committer, job.Committed), uint64(len(job.Committed))
	u.changed.L = &u.mu
	u.ctx, u.fail = context.WithCancelCause(ctx)
	for _, roots := range job.Committed {
		u.assembly.Append(roots.Piece)
	}
	if u.worthDelegating() {
		u.delegation = newDelegation(u)
		u.spawn(u.delegation.run)
	} else {
		u.spawn(u.encode)
	}
	return u
}

// Finish commits and sends the MDUs of a deal, which may have been created for this upload, and stops once that is
// active. It tells progress of the bytes that enough providers have.
func (u *Upload) Finish(id types.DealID, created bool, progress func(done uint64)) (Result, error) {
	defer u.Stop()
	u.id, u.joined = id, !created
	u.spawn(u.commit)
	s := newSupervisor(u)
	if err := s.run(progress); err != nil {
		return Result{Widened: s.widened}, err
	}
	result := Result{Deal: s.deal, Widened: s.widened, Widening: s.widening, Faults: s.faults()}
	result.Unhelpful = u.delegation.faults(result.Faults)
	return result, nil
}

// Stop ends every goroutine, after which the source is not read.
func (u *Upload) Stop() {
	u.fail(nil)
	u.workers.Wait()
}

// spawn runs work, whose failure ends the upload.
func (u *Upload) spawn(work func() error) {
	u.workers.Go(func() {
		if err := work(); err != nil {
			u.fail(err)
		}
	})
}

// update changes the shared state, and wakes all who wait on it.
func (s *shared) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	s.changed.Broadcast()
}

// await waits until ready, which runs under the lock, returns true.
func (s *shared) await(ctx context.Context, ready func() bool) error {
	defer context.AfterFunc(ctx, func() { s.update(func() {}) })()
	s.mu.Lock()
	defer s.mu.Unlock()
	for ctx.Err() == nil && !ready() {
		s.changed.Wait()
	}
	return context.Cause(ctx)
}

func (u *Upload) shardID(index uint64, slot mdu.Slot) transfer.ShardID {
	return transfer.ShardID{Deal: uint64(u.id), MDU: index, Slot: slot}
}

// encode makes every header here.
func (u *Upload) encode() error {
	for index := u.assembly.Count; index < u.mdus; index++ {
		if err := u.awaitProviders(index); err != nil {
			return err
		}
		header, err := u.encoder.Header(u.ctx, index)
		if err != nil {
			return err
		}
		if err := u.queue(header); err != nil {
			return err
		}
	}
	return nil
}

func (u *Upload) awaitProviders(index uint64) error {
	return u.await(u.ctx, func() bool { return index < u.furthest+maxLead })
}

// queue has the next MDU committed, whose header is known to be right.
func (u *Upload) queue(header *mdu.Header) error {
	roots := header.Roots()
	u.assembly.Append(roots.Piece)
	if u.assembly.Count == u.mdus {
		if err := u.assembly.Check(u.job.CID); err != nil {
			return err
		}
	}
	u.update(func() { u.encoded = append(u.encoded, types.NewMDURoots(roots)) })
	return nil
}

// commit keeps one transaction in flight, with all that was encoded during the last.
func (u *Upload) commit() error {
	for next := uint64(len(u.job.Committed)); next < u.mdus; {
		msg := &types.MsgCommitMDU{Owner: u.job.Order.Owner, DealId: u.id, FirstIndex: next}
		take := func() bool {
			n := min(len(u.encoded), types.MaxRootsPerCommit)
			msg.Roots, u.encoded = slices.Clip(u.encoded[:n]), u.encoded[n:]
			return n > 0
		}
		if err := u.await(u.ctx, take); err != nil {
			return err
		}
		height, err := u.sendCommit(msg)
		if err != nil {
			return fmt.Errorf("cannot commit MDU %d: %w", next, err)
		}
		next += uint64(len(msg.Roots))
		u.noteCommitted(next, height)
	}
	return nil
}

// sendCommit outlasts a restart of the node. Repeating a commit is harmless.
func (u *Upload) sendCommit(msg *types.MsgCommitMDU) (height int64, _ error) {
	for start := time.Now(); ; {
		height, err := u.env.Send(u.ctx, msg, nil)
		mayReturn := errors.Is(err, chain.ErrUnreachable) && time.Since(start) <= chainview.NodeOutage
		if !mayReturn || !retry.Pause(u.ctx, checkInterval) {
			return height, err
		}
	}
}

func (s *shared) noteCommitted(count uint64, height int64) {
	s.update(func() {
		if count > s.committed {
			s.committed, s.height = count, max(s.height, height)
		}
	})
}
