//go:build long

package history_test

import (
	"math/rand/v2"
	"testing"

	goethkzg "github.com/crate-crypto/go-eth-kzg"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
)

func TestFullSegment(t *testing.T) {
	sealed, all := fullSegment(t)
	oracle, err := goethkzg.NewContext4096Secure()
	require.NoError(t, err)
	committer, random := msm.New(), rand.New(rand.NewPCG(1, 2))
	check := func(index int, header segment.PieceHeader, record *segment.Record) error {
		if err := segment.VerifyClaims(segment.Claim{Segment: sealed.Header.Commitment, Index: index, Header: header}); err != nil {
			return err
		}
		return header.Commitments.CheckBlobs(committer, 0, record[:])
	}

	for i, header := range sealed.Pieces {
		// For a parity piece, this compares the extended commitments with the extended record.
		require.NoError(t, check(i, header, all[i]), "piece %d", i)
		require.NoError(t, oracle.VerifyKZGProof(goethkzg.KZGCommitment(sealed.Header.Commitment), goethkzg.Scalar(segment.Point(i)),
			goethkzg.Scalar(header.Commitments.Digest()), goethkzg.KZGProof(header.Witness)), "piece %d", i)
		if blob := i / 16 % segment.RecordBlobs; i%16 == 15 {
			commitment, err := oracle.BlobToKZGCommitment((*goethkzg.Blob)(&all[i][blob]), 0)
			require.NoError(t, err)
			require.EqualValues(t, commitment, header.Commitments[blob])
		}
	}

	for _, i := range []int{0, 127, 128, 255} {
		record, commitment, witness, other := *all[i], sealed.Pieces[i], sealed.Pieces[i], sealed.Pieces[i^1]
		record[3][999] ^= 1
		commitment.Commitments[5], witness.Witness = other.Commitments[5], other.Witness
		require.ErrorIs(t, check(i, sealed.Pieces[i], &record), segment.ErrMismatch)
		require.ErrorIs(t, check(i, commitment, all[i]), segment.ErrInvalidWitness)
		require.ErrorIs(t, check(i, witness, all[i]), segment.ErrInvalidWitness)
		require.ErrorIs(t, check(i^1, sealed.Pieces[i], all[i]), segment.ErrInvalidWitness)
	}

	code, err := segment.Code(fullRecords)
	require.NoError(t, err)
	parity := make([]int, fullRecords)
	for i := range parity {
		parity[i] = fullRecords + i
	}
	for _, half := range [][]int{parity, random.Perm(len(all))[:fullRecords], random.Perm(len(all))[:fullRecords]} {
		have, want := make([][]byte, len(all)), make([][]byte, len(all))
		for _, i := range half {
			have[i] = all[i].Bytes()
		}
		rebuilt := make([]segment.Record, fullRecords)
		for i := range rebuilt {
			want[i] = rebuilt[i].Bytes()
		}
		require.NoError(t, code.Rebuild(have, want))
		for i := range rebuilt {
			require.True(t, rebuilt[i] == *all[i], "record %d", i)
		}
	}
}
