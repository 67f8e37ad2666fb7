package upload

import (
	"context"
	"io"
	"testing"
	"time"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// delegate has the client believe that it is so slow that any provider that works is worth waiting for.
func (w *world) delegate() { w.env.BlobTime = func() time.Duration { return time.Minute } }

// up and down cancel, and order3 is outside the subgroup.
var up, down, order3 = func() (up, down, order3 bls12381.G1Affine) {
	_, _, up, _ = bls12381.Generators()
	down.Neg(&up)
	order3.Y.SetUint64(2)
	return up, down, order3
}()

// shift adds points to the first of some commitments.
func shift(column *mdu.ShardCommitments, by ...bls12381.G1Affine) {
	for i := range by {
		point, _ := column[i].Point()
		column[i] = point.Add(&point, &by[i]).Bytes()
	}
}

func TestProvidersComputeEverythingAndGetEachShardOnce(t *testing.T) {
	inWorld(t, speckled, func(t *testing.T, w *world) {
		w.delegate()
		w.falsify = func(r request, _ *mdu.ShardCommitments) error { return r.take(time.Second) }
		result, _ := w.succeed(false)
		require.Empty(t, result.Unhelpful)
		require.Zero(t, w.computed.Load())
		require.EqualValues(t, 3*mdu.Slots, w.shards.Load())
	})
}

func TestAQuickFileIsNotOffered(t *testing.T) {
	inWorld(t, twoMDUs, func(t *testing.T, w *world) {
		w.env.BlobTime = func() time.Duration { return blockTime / 100 }
		w.succeed(false)
		require.Empty(t, w.offered)
	})
}

func TestBadProvidersAreNamedAndWorkedAround(t *testing.T) {
	bad := []struct {
		by    []bls12381.G1Affine
		err   error
		cause string
	}{
		{by: []bls12381.G1Affine{up}, cause: "not that of its blob"},
		{by: []bls12381.G1Affine{up, down}, cause: "not that of its blob"},
		{by: []bls12381.G1Affine{order3}, cause: "subgroup"},
		{err: io.ErrUnexpectedEOF, cause: "unexpected EOF"},
		{err: transfer.Errorf(transfer.CodeNotFound, "no such route"), cause: "does not compute"},
		// These two collude.
		{by: []bls12381.G1Affine{up}, cause: "not that of its blob"},
		{by: []bls12381.G1Affine{down}, cause: "not that of its blob"},
	}
	inWorld(t, speckled, func(t *testing.T, w *world) {
		w.delegate()
		w.falsify = func(r request, column *mdu.ShardCommitments) error {
			if int(r.Slot) >= len(bad) {
				return nil
			}
			shift(column, bad[r.Slot].by...)
			return bad[r.Slot].err
		}
		result, _ := w.succeed(false)
		require.Empty(t, result.Faults)
		require.Len(t, result.Unhelpful, len(bad))
		for slot, f := range result.Unhelpful {
			require.Equal(t, providerOf(slot), f.Provider)
			require.ErrorContains(t, f.Err, bad[slot].cause)
		}
		require.EqualValues(t, 3*len(bad)*mdu.Rows, w.computed.Load())
	})
}

func TestSilentProvidersCostNoMoreThanCommittingHere(t *testing.T) {
	// With a rounder cost the work would end in the same instant as a block, and either could come first.
	const blob = 190 * time.Millisecond
	var local time.Duration
	inWorld(t, speckled, func(_ *testing.T, w *world) {
		w.blobCost = blob
		_, local = w.succeed(false)
	})
	inWorld(t, speckled, func(t *testing.T, w *world) {
		w.blobCost, w.env.BlobTime = blob, func() time.Duration { return blob }
		w.falsify = func(r request, _ *mdu.ShardCommitments) error { return r.take(time.Hour) }
		result, took := w.succeed(false)
		require.Len(t, result.Unhelpful, mdu.DataSlots)
		require.ErrorIs(t, result.Unhelpful[0].Err, errLate)
		// The stake on the providers can cost a block. Roots that pass one check may go in two transactions, for another.
		require.LessOrEqual(t, took, local+2*blockTime)
	})
}

func TestANearDeadlineHasARootMadeHere(t *testing.T) {
	inWorld(t, speckled, func(t *testing.T, w *world) {
		w.delegate()
		w.change(func() { w.params.ActivationBlocks, w.deal.ActivationDeadline, w.deal.GraceHeight = 40, 41, 41 })
		// The link is so slow that no offer arrives by the first deadline.
		w.meddle = func(r request) error {
			if r.method == "Offer" && r.MDU == 0 {
				return r.take(45 * blockTime)
			}
			return nil
		}
		w.succeed(false)
		require.GreaterOrEqual(t, w.computed.Load(), int64(mdu.Blobs))
	})
}

func TestAProviderThatLosesAnOfferGetsTheShardAgain(t *testing.T) {
	inWorld(t, speckled, func(t *testing.T, w *world) {
		w.delegate()
		w.meddle = func(r request) error {
			if r.on(3) && r.method == "PutHeader" && r.MDU == 1 {
				return transfer.Errorf(transfer.CodeNotFound, "no such shard")
			}
			return nil
		}
		result, _ := w.succeed(false)
		require.Empty(t, result.Faults)
		require.EqualValues(t, 3*mdu.Slots+1, w.shards.Load())
	})
}

// interrupt stops an upload that has got as far as it can.
func (w *world) interrupt(resumed bool) {
	ctx, cancel := context.WithTimeout(w.t.Context(), 3*blockTime)
	defer cancel()
	_, _, err := w.run(ctx, w.job(resumed))
	require.ErrorIs(w.t, err, context.DeadlineExceeded)
}

func stallUploads(r request) error {
	if r.method == "PutShard" || r.method == "PutHeader" {
		return r.stall()
	}
	return nil
}

func TestAResumedUploadSendsAndComputesNothingAgain(t *testing.T) {
	inWorld(t, speckled, func(t *testing.T, w *world) {
		w.delegate()
		honest := w.falsify
		w.falsify = func(r request, _ *mdu.ShardCommitments) error {
			if r.MDU == 2 {
				return r.stall()
			}
			return nil
		}
		w.meddle = stallUploads
		w.interrupt(false)
		require.Less(t, len(w.roots), 3)

		w.falsify = honest
		w.interrupt(true)
		require.Len(t, w.roots, 3)

		w.kill()
		w.succeed(true)
		require.Zero(t, w.computed.Load())
		require.EqualValues(t, 3*mdu.Slots, w.shards.Load())
	})
}

func TestALieToAResumedUpload(t *testing.T) {
	inWorld(t, speckled, func(t *testing.T, w *world) {
		w.delegate()
		w.meddle = stallUploads
		w.interrupt(false)

		w.kill()
		w.falsify = func(r request, column *mdu.ShardCommitments) error {
			if r.on(0) && r.MDU == 2 {
				shift(column, up)
			}
			return nil
		}
		result, _ := w.succeed(true)
		require.Equal(t, []int{0}, slotsOf(result.Unhelpful))
		require.EqualValues(t, mdu.Blobs, w.computed.Load())
	})
}
