package kzg_test

import (
	"bytes"
	"math/big"
	"strings"
	"testing"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/vectors"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

func testBlob(seed string) *kzg.Blob {
	blob := (*kzg.Blob)(vectors.Input(seed, kzg.BlobSize))
	for i := 0; i < len(blob); i += kzg.ChunkSize {
		blob[i] &= 0x3f
	}
	return blob
}

func TestVerifyRefusesEachChangedField(t *testing.T) {
	c, blob, z := kzg.NewCommitter(), testBlob("a"), kzg.Scalar{31: 9}
	commitment, err := kzg.CommitBlob(c, blob)
	require.NoError(t, err)
	proof, y, err := kzg.Open(c, blob, z)
	require.NoError(t, err)
	require.NoError(t, kzg.Verify(commitment, z, y, proof))

	other := kzg.Scalar{31: 10}
	require.ErrorIs(t, kzg.Verify(kzg.Commitment(proof), z, y, proof), kzg.ErrInvalidProof)
	require.ErrorIs(t, kzg.Verify(commitment, other, y, proof), kzg.ErrInvalidProof)
	require.ErrorIs(t, kzg.Verify(commitment, z, other, proof), kzg.ErrInvalidProof)
	require.ErrorIs(t, kzg.Verify(commitment, z, y, kzg.Proof(commitment)), kzg.ErrInvalidProof)
	require.ErrorIs(t, kzg.Verify(commitment, z, y, kzg.Proof(kzg.ZeroCommitment())), kzg.ErrInvalidProof)
	for name, bad := range vectors.BadPoints() {
		require.ErrorIs(t, kzg.Verify(bad, z, y, proof), kzg.ErrInvalidPoint, name)
		require.ErrorIs(t, kzg.Verify(commitment, z, y, bad), kzg.ErrInvalidPoint, name)
	}
}

func TestCommitNamesTheNonCanonicalChunk(t *testing.T) {
	bad := new(kzg.Blob)
	fr.Modulus().FillBytes(bad[7*kzg.ChunkSize:][:kzg.ChunkSize])
	_, err := kzg.NewCommitter().Commit([]*kzg.Blob{new(kzg.Blob), bad, bad})
	require.ErrorIs(t, err, kzg.ErrNonCanonical)
	require.ErrorContains(t, err, "blob 1, chunk 7")

	none, err := kzg.NewCommitter().Commit(nil)
	require.NoError(t, err)
	require.Empty(t, none)
}

func TestCommitmentsAreLinear(t *testing.T) {
	c := kzg.NewCommitter()
	blobs := []*kzg.Blob{testBlob("a"), new(kzg.Blob), testBlob("b"), testBlob("a")}
	weights := []fr.Element{fr.NewElement(3), fr.NewElement(5), {1, 2, 3, 4}, {}}
	commitments, err := c.Commit(blobs)
	require.NoError(t, err)
	require.Equal(t, kzg.ZeroCommitment(), commitments[1])

	combined := new(kzg.Blob)
	require.NoError(t, kzg.CombineBlobs(combined, blobs, weights))
	want, err := kzg.CommitBlob(c, combined)
	require.NoError(t, err)
	got, err := kzg.CombineCommitments(commitments, weights)
	require.NoError(t, err)
	require.Equal(t, want, kzg.Commitment(got.Bytes()))

	require.Error(t, kzg.CombineBlobs(combined, blobs, weights[1:]))
	_, err = kzg.CombineCommitments(commitments[1:], weights)
	require.Error(t, err)
}

func TestLagrangeBasisSumsToTheGenerator(t *testing.T) {
	var sum bls12381.G1Jac
	for _, point := range kzg.LagrangeBasis() {
		sum.AddMixed(&point)
	}
	generator, _, _, _ := bls12381.Generators()
	require.True(t, sum.Equal(&generator))
}

func TestScalarFromHashReduces(t *testing.T) {
	ones := bytes.Repeat([]byte{0xff}, 32)
	var want kzg.Scalar
	new(big.Int).Mod(new(big.Int).SetBytes(ones), fr.Modulus()).FillBytes(want[:])
	require.Equal(t, want, kzg.ScalarFromHash([32]byte(ones)))
	require.Equal(t, kzg.Scalar{}, kzg.ScalarFromHash([32]byte(fr.Modulus().Bytes())))
}

func TestCommitmentText(t *testing.T) {
	want := kzg.Commitment(vectors.Input("text", kzg.PointSize))
	for _, text := range []string{want.String(), " 0x" + want.String() + "\r\n", strings.ToUpper("0x" + want.String())} {
		var got kzg.Commitment
		require.NoError(t, got.UnmarshalText([]byte(text)))
		require.Equal(t, want, got)
	}
	require.ErrorContains(t, want.UnmarshalText([]byte("abcd")), "4 hex digits, want 96")
	require.ErrorContains(t, want.UnmarshalText(bytes.Repeat([]byte("z"), 96)), "not hex")
}
