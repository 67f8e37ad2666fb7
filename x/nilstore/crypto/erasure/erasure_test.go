package erasure_test

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/erasure"
	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/field"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

// codeword evaluates random polynomials of degree below k at the n slots' points.
func codeword(rng *rand.Rand, k, n, chunks int) [][]byte {
	slots := make([][]byte, n)
	for range chunks {
		values := make([]fr.Element, n)
		for range k {
			coefficient := fr.Element{rng.Uint64(), rng.Uint64(), rng.Uint64(), rng.Uint64() >> 2}
			for s := range values {
				values[s].Mul(&values[s], &field.Domain()[s]).Add(&values[s], &coefficient)
			}
		}
		for s := range slots {
			slots[s] = append(slots[s], values[s].Marshal()...)
		}
	}
	return slots
}

func blank(count, size int) [][]byte {
	slots := make([][]byte, count)
	for i := range slots {
		slots[i] = make([]byte, size)
	}
	return slots
}

func TestAnyKSlotsRebuildTheRest(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for _, shape := range [][3]int{{1, 1, 9}, {1, 3, 9}, {3, 7, 21}, {8, 12, 70}, {128, 256, 261}, {300, 310, 9}} {
		k, n, chunks := shape[0], shape[1], shape[2]
		code, err := erasure.New(k, n)
		require.NoError(t, err)
		slots := codeword(rng, k, n, chunks)

		parity := blank(n-k, len(slots[0]))
		require.NoError(t, code.Extend(slots[:k], parity))
		require.Equal(t, slots[k:], parity)

		for range 3 {
			have, want := make([][]byte, n), blank(n, len(slots[0]))
			for _, slot := range rng.Perm(n)[:k] {
				have[slot] = slots[slot]
			}
			require.NoError(t, code.Rebuild(have, want))
			require.Equal(t, slots, want)
		}
	}
}

func TestBadInput(t *testing.T) {
	for _, shape := range [][2]int{{0, 1}, {-1, 1}, {3, 2}, {1, erasure.MaxSlots + 1}} {
		_, err := erasure.New(shape[0], shape[1])
		require.Error(t, err)
	}
	code, err := erasure.New(2, 3)
	require.NoError(t, err)
	chunk := make([]byte, kzg.ChunkSize)
	require.ErrorIs(t, code.Rebuild([][]byte{chunk, nil, nil}, blank(3, 32)), erasure.ErrTooFewSlots)
	require.ErrorContains(t, code.Rebuild(blank(2, 32), blank(3, 32)), "want 3")
	require.ErrorContains(t, code.Extend(blank(2, 32), blank(2, 32)), "want 2 and 1")
	require.ErrorContains(t, code.Extend(blank(2, 33), blank(1, 33)), "whole number of chunks")
	require.ErrorContains(t, code.Extend(blank(2, 32), blank(1, 64)), "slot 2 has 64 bytes")
	require.ErrorIs(t, code.Extend([][]byte{chunk, bytes.Repeat([]byte{0xff}, 32)}, blank(1, 32)), kzg.ErrNonCanonical)

	zero := kzg.ZeroCommitment()
	for _, slot := range []int{-1, 3} {
		_, err = code.Commitment([]kzg.Commitment{zero, zero}, slot)
		require.ErrorContains(t, err, "no slot")
	}
	_, err = code.Commitment([]kzg.Commitment{zero}, 2)
	require.Error(t, err)
	_, err = code.Commitment([]kzg.Commitment{zero, {}}, 2)
	require.ErrorIs(t, err, kzg.ErrInvalidPoint)
}

// One blob from each of a history segment's records.
func BenchmarkExtend128To256(b *testing.B) {
	code, err := erasure.New(128, 256)
	require.NoError(b, err)
	sources, parity := codeword(rand.New(rand.NewPCG(1, 2)), 2, 128, kzg.ChunksPerBlob), blank(128, kzg.BlobSize)
	b.SetBytes(128 * kzg.BlobSize)
	for b.Loop() {
		require.NoError(b, code.Extend(sources, parity))
	}
}
