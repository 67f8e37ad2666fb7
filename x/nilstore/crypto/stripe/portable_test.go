package stripe

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/klauspost/reedsolomon"
	"github.com/stretchr/testify/require"
)

// Workers code with whatever their CPU has, and the chain judges them with none of it. A path that
// this CPU lacks falls back to the next.
func TestEveryVectorPathAgreesWithTheChains(t *testing.T) {
	sse := []reedsolomon.Option{reedsolomon.WithSSE2(true), reedsolomon.WithSSSE3(true)}
	avx2 := append(slices.Clip(sse), reedsolomon.WithAVX2(true))
	paths := map[string][]reedsolomon.Option{
		"SSSE3":        slices.Concat(portable, sse),
		"AVX2":         slices.Concat(portable, avx2),
		"AVX2, GFNI":   slices.Concat(portable, avx2, []reedsolomon.Option{reedsolomon.WithAVXGFNI(true)}),
		"AVX-512":      slices.Concat(portable, avx2, []reedsolomon.Option{reedsolomon.WithAVX512(true), reedsolomon.WithGFNI(false)}),
		"all that are": nil,
	}
	r := rand.New(rand.NewPCG(16, 0))
	for _, code := range []Code{{Shares: 4, Threshold: 2}, {Shares: 7, Threshold: 3}, {Shares: 100, Threshold: 34}, {Shares: 1000, Threshold: 334}} {
		for _, size := range []uint64{1, 30_000, 1 << 20} {
			l, err := NewLayout(size, code)
			require.NoError(t, err)
			source := make([]byte, l.carried(0))
			_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(source)
			chain, err := newCoder(l, portable...)
			require.NoError(t, err)
			shares, want, err := chain.encode(source, tree.setLeaves)
			require.NoError(t, err)

			for name, options := range paths {
				c, err := newCoder(l, options...)
				require.NoError(t, err)
				_, got, err := c.encode(source, tree.setLeaves)
				require.NoError(t, err)
				require.Equal(t, want.root(), got.root(), "%s, %v, %d bytes", name, code, size)

				// With a spoilt share, as in a fraud proof, both must decode the same wrong bytes.
				some := make([][]byte, len(shares))
				for _, i := range r.Perm(len(shares))[:code.Threshold] {
					some[i] = slices.Clone(shares[i])
					some[i][r.IntN(len(some[i]))] ^= byte(r.IntN(2))
				}
				a, b := make([]byte, len(source)), make([]byte, len(source))
				require.NoError(t, chain.decode(a, some))
				require.NoError(t, c.decode(b, some))
				require.True(t, slices.Equal(a, b), "%s, %v, %d bytes", name, code, size)
			}
		}
	}
}
