package mismatch

import (
	"math/big"
	"slices"
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/field"
	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/vectors"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const index = 21

var committer = kzg.NewCommitter()

func dataBlob() *kzg.Blob {
	blob := new(kzg.Blob)
	fr32.Pack(blob[:], vectors.Input("mismatch", mdu.BlobUserBytes))
	fr32.Reverse(blob[:], blob[:])
	return blob
}

// headerOf returns the header of an MDU that is zero but for the blob at index.
func headerOf(t testing.TB, blob *kzg.Blob) *mdu.Header {
	t.Helper()
	h := new(mdu.Header)
	for i := range mdu.Blobs {
		h.Commitments[i], h.BlobRoots[i] = kzg.ZeroCommitment(), piece.Zero(mdu.BlobHeight)
	}
	var err error
	h.Commitments[index], err = kzg.CommitBlob(committer, blob)
	require.NoError(t, err)
	leaves := make([]byte, kzg.BlobSize)
	fr32.Reverse(leaves, blob[:])
	h.BlobRoots[index] = piece.Reduce(leaves)
	return h
}

func falseRootProof(t testing.TB) (mdu.Roots, []byte) {
	t.Helper()
	blob := dataBlob()
	h := headerOf(t, blob)
	h.BlobRoots[index][0] ^= 1
	proof, err := Prove(committer, h, index, blob)
	require.NoError(t, err)
	return h.Roots(), proof
}

func TestTamperedProof(t *testing.T) {
	roots, proof := falseRootProof(t)
	require.Len(t, proof, ProofSize)
	require.NoError(t, Verify(roots, index, proof))

	places := []int{0, blobAt - 1, blobAt, blobAt + 31, ProofSize - 1}
	for at := evidenceAt; at < blobAt; at += 16 {
		places = append(places, at)
	}
	for _, at := range places {
		tampered := slices.Clone(proof)
		tampered[at] ^= 1
		require.ErrorIs(t, Verify(roots, index, tampered), ErrInvalidProof, "byte %d", at)
	}
	for _, other := range []int{-1, index ^ 1, index ^ 8, index + mdu.Blobs} {
		require.ErrorIs(t, Verify(roots, other, proof), ErrInvalidProof, "index %d", other)
	}
	for _, resized := range [][]byte{nil, proof[:ProofSize-1], append(slices.Clone(proof), 0)} {
		require.ErrorIs(t, Verify(roots, index, resized), ErrInvalidProof)
	}
	require.ErrorIs(t, Verify(mdu.Roots{Piece: roots.Piece}, index, proof), ErrInvalidProof)
	require.ErrorIs(t, Verify(mdu.Roots{Commitments: roots.Commitments}, index, proof), ErrInvalidProof)
}

func TestWideChunkCountsDespiteItsRoot(t *testing.T) {
	blob := dataBlob()
	blob[5*kzg.ChunkSize] = 0x40
	h := headerOf(t, blob)
	proof, err := Prove(committer, h, index, blob)
	require.NoError(t, err)
	require.NoError(t, Verify(h.Roots(), index, proof))
}

func TestZeroBlobUnderAnotherRoot(t *testing.T) {
	h := headerOf(t, dataBlob())
	h.Commitments[index] = kzg.ZeroCommitment()
	proof, err := Prove(committer, h, index, new(kzg.Blob))
	require.NoError(t, err)
	require.NoError(t, Verify(h.Roots(), index, proof))
}

func TestHonestMDUCannotBeAccused(t *testing.T) {
	blob := dataBlob()
	h := headerOf(t, blob)
	_, err := Prove(committer, h, index, blob)
	require.ErrorIs(t, err, ErrNoMismatch)
	_, err = Prove(committer, h, index+1, blob)
	require.ErrorIs(t, err, ErrInvalidProof)
	_, err = Prove(committer, h, mdu.Blobs, blob)
	require.ErrorContains(t, err, "no blob 64")

	// accuse presents another blob with a true opening at that blob's point.
	accuse := func(other *kzg.Blob) error {
		proof, err := assemble(committer, h, index, blob)
		require.NoError(t, err)
		opening, _, err := kzg.Open(committer, blob, point(h.Commitments[index], other))
		require.NoError(t, err)
		copy(proof[openingAt:], opening[:])
		copy(proof[blobAt:], other[:])
		return Verify(h.Roots(), index, proof)
	}
	require.ErrorIs(t, accuse(blob), ErrNoMismatch)

	changed := *blob
	changed[100] ^= 1
	require.ErrorIs(t, accuse(&changed), kzg.ErrInvalidProof)

	aliased := *blob
	chunk := new(big.Int).SetBytes(aliased[:kzg.ChunkSize])
	chunk.Add(chunk, fr.Modulus()).FillBytes(aliased[:kzg.ChunkSize])
	require.ErrorIs(t, accuse(&aliased), kzg.ErrNonCanonical)
}

func TestEvaluateOnTheDomain(t *testing.T) {
	blob := dataBlob()
	y, err := kzg.Evaluate(blob, field.Domain()[7].Bytes())
	require.NoError(t, err)
	require.Equal(t, kzg.Scalar(blob[7*kzg.ChunkSize:]), y)
}

// BenchmarkVerify also reports its time in units of one kzg.Verify, for gas.
func BenchmarkVerify(b *testing.B) {
	roots, proof := falseRootProof(b)
	blob := dataBlob()
	commitment := headerOf(b, blob).Commitments[index]
	z := point(commitment, blob)
	opening, y, err := kzg.Open(committer, blob, z)
	require.NoError(b, err)
	for b.Loop() {
		require.NoError(b, Verify(roots, index, proof))
	}
	whole := b.Elapsed()
	b.StartTimer()
	for range b.N {
		require.NoError(b, kzg.Verify(commitment, z, y, opening))
	}
	b.StopTimer()
	b.ReportMetric(float64(whole)/float64(b.N), "ns/op")
	b.ReportMetric(float64(whole)/float64(b.Elapsed()-whole), "kzg-verifications/op")
}
