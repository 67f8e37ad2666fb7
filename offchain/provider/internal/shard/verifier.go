package shard

import (
	"context"
	"errors"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// maxMismatches bounds the mismatch proofs that wait to be sent. One that finds no place is made
// again at the next attempt to fill its slot.
const maxMismatches = 8

// Priority says whether a check waits for a core.
type Priority int

const (
	// Routine is for uploads and repairs. They take turns on the cores, so that a proof queues behind few.
	Routine Priority = iota
	// Urgent is for a proof or a demand. It waits neither for a core nor for a batch.
	Urgent
)

// An Anchor holds what chain state says of one shard. It refuses the header in b if hashing shows
// it to be wrong, and returns the rest of the check, for when b has the shard too.
type Anchor func(b *Buffer) (Check, error)

// A Check does curve arithmetic. For a wrong shard its error has transfer.CodeMismatch.
type Check func(ctx context.Context, priority Priority) error

// Verifier checks shards and pieces. It is safe for concurrent use.
type Verifier struct {
	committer  kzg.Committer
	cores      *semaphore.Weighted
	batcher    *batcher
	mismatches chan *types.MsgVoidDeal
}

// NewVerifier returns a Verifier whose routine checks each take one of the cores.
func NewVerifier(committer kzg.Committer, cores *semaphore.Weighted) *Verifier {
	return &Verifier{committer, cores, newBatcher(committer, cores), make(chan *types.MsgVoidDeal, maxMismatches)}
}

// Mismatches has the proofs, without a sender, of the deals that checks have found to contradict themselves.
func (v *Verifier) Mismatches() <-chan *types.MsgVoidDeal { return v.mismatches }

// takeCore returns a release that may be called twice.
func (v *Verifier) takeCore(ctx context.Context, priority Priority) (release func(), _ error) {
	if priority == Urgent {
		return func() {}, ctx.Err()
	}
	return sync.OnceFunc(func() { v.cores.Release(1) }), v.cores.Acquire(ctx, 1)
}

// ShardAnchor ties a shard's header to its MDU's roots, and the shard to the header.
func (v *Verifier) ShardAnchor(id disks.Shard, roots mdu.Roots) Anchor {
	return func(b *Buffer) (Check, error) {
		header := new(mdu.Header)
		if err := header.UnmarshalBinary(b.Header()); err != nil {
			return nil, transfer.Errorf(transfer.CodeMismatch, "%v", err)
		}
		if header.Roots() != roots {
			return nil, transfer.Errorf(transfer.CodeMismatch,
				"the header is not the one committed for MDU %d of deal %d", id.MDU, id.Deal)
		}
		return func(ctx context.Context, priority Priority) error {
			return v.CheckShard(ctx, id, header, b.Shard(), priority)
		}, nil
	}
}

// PieceAnchor ties a piece's commitments to the segment's through its witness, and its record to them.
func (v *Verifier) PieceAnchor(id disks.Shard, commitment kzg.Commitment) Anchor {
	return func(b *Buffer) (Check, error) {
		clear(b.Header()[segment.PieceHeaderSize:])
		header, err := segment.ParsePieceHeader(b.PieceHeader())
		return func(ctx context.Context, priority Priority) error {
			release, err := v.takeCore(ctx, priority)
			if err != nil {
				return err
			}
			defer release()
			err = segment.VerifyClaims(segment.Claim{Segment: commitment, Index: int(id.Index), Header: header})
			if err == nil {
				err = header.Commitments.CheckBlobs(v.committer, 0, b.Shard()[:])
			}
			if errors.Is(err, segment.ErrInvalidWitness) || errors.Is(err, segment.ErrMismatch) {
				return transfer.Errorf(transfer.CodeMismatch, "piece %d of deal %d: %v", id.Index, id.Deal, err)
			}
			return err
		}, err
	}
}

// CheckShard checks a shard against a header that is known to be the committed one.
func (v *Verifier) CheckShard(
	ctx context.Context, id disks.Shard, header *mdu.Header, blobs *mdu.Shard, priority Priority,
) error {
	err := v.verify(ctx, mdu.Slot(id.Index), header, blobs, priority)
	if errors.Is(err, mdu.ErrMismatch) && mdu.Slot(id.Index).IsData() {
		v.inspect(id, header, blobs)
	}
	if errors.Is(err, mdu.ErrMismatch) || errors.Is(err, mdu.ErrInvalidHeader) {
		return Mismatch(id, err)
	}
	return err
}

func (v *Verifier) verify(ctx context.Context, slot mdu.Slot, h *mdu.Header, blobs *mdu.Shard, p Priority) error {
	release, err := v.takeCore(ctx, p)
	if err != nil {
		return err
	}
	defer release()
	checker, err := h.CheckerWith(v.committer)
	if err != nil {
		return err
	}
	if p == Urgent {
		return checker.CheckShard(v.committer, slot, blobs)
	}
	claim, err := checker.Claim(slot, blobs)
	if err != nil {
		return err
	}
	release()
	return v.batcher.check(ctx, claim)
}

// CheckPoints refuses a header from which no parity commitment could be derived.
func (v *Verifier) CheckPoints(ctx context.Context, id disks.Shard, header *mdu.Header, priority Priority) error {
	release, err := v.takeCore(ctx, priority)
	if err != nil {
		return err
	}
	defer release()
	if _, err := header.CheckerWith(v.committer); err != nil {
		return Mismatch(id, err)
	}
	return nil
}

// Mismatch is the refusal of a shard that is not what the chain says.
func Mismatch(id disks.Shard, cause error) error {
	return transfer.Errorf(transfer.CodeMismatch, "%s: %v", id, cause)
}

// inspect is for a data shard that has failed its check. If its first blob without the right root
// is the one committed to, the fault is the owner's. That costs one MSM, as a parity shard's check does.
func (v *Verifier) inspect(id disks.Shard, header *mdu.Header, blobs *mdu.Shard) {
	for row := range blobs {
		index := row*mdu.DataSlots + int(id.Index)
		if header.ReadBlob(index, &blobs[row], nil) != nil {
			v.ProveMismatch(id, header, index, &blobs[row])
			return
		}
	}
}

// ProveMismatch adds to Mismatches if the blob is the one that is committed to at that index, and lacks its root.
func (v *Verifier) ProveMismatch(id disks.Shard, header *mdu.Header, index int, blob *kzg.Blob) {
	proof, err := mismatch.Prove(v.committer, header, index, blob)
	if err != nil {
		return // The blob is not the owner's.
	}
	select {
	case v.mismatches <- &types.MsgVoidDeal{DealId: id.Deal, Mdu: id.MDU, Blob: uint32(index), Proof: proof}:
	default:
	}
}
