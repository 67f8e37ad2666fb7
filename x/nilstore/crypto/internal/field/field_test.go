package field

import (
	"fmt"
	"math/big"
	"math/bits"
	"math/rand/v2"
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	"github.com/stretchr/testify/require"
)

type combiner func(dst, src [][]byte, weights [][]fr.Element) error

var combiners = map[string]combiner{
	"best":     Combine,
	"portable": func(dst, src [][]byte, w [][]fr.Element) error { return combinePortable(dst, src, w, 0) },
}

func uniform(rng *rand.Rand) fr.Element {
	return fr.Element{rng.Uint64(), rng.Uint64(), rng.Uint64(), rng.Uint64N(r3)}
}

// awkward favours values whose limbs carry and borrow: ±2^n and their neighbours.
func awkward(rng *rand.Rand) (e fr.Element) {
	if rng.IntN(4) == 0 {
		return uniform(rng)
	}
	n := new(big.Int).Lsh(big.NewInt(rng.Int64N(3)-1), rng.UintN(255))
	e.SetBigInt(n.Add(n, big.NewInt(rng.Int64N(3)-1)))
	return e
}

func largest(*rand.Rand) (e fr.Element) { return *e.SetInt64(-1) }

// problem returns a combination and its result by gnark's scalar arithmetic.
func problem(seed uint64, outputs, sources, chunks int, draw func(*rand.Rand) fr.Element) (want, src [][]byte, weights [][]fr.Element) {
	rng := rand.New(rand.NewPCG(seed, 0))
	want, src, weights = make([][]byte, outputs), make([][]byte, sources), make([][]fr.Element, outputs)
	for i := range weights {
		for range sources {
			weights[i] = append(weights[i], draw(rng))
		}
	}
	for range chunks {
		sums := make([]fr.Element, outputs)
		for j := range src {
			value := draw(rng)
			src[j] = append(src[j], value.Marshal()...)
			for i := range sums {
				var term fr.Element
				sums[i].Add(&sums[i], term.Mul(&value, &weights[i][j]))
			}
		}
		for i := range sums {
			want[i] = append(want[i], sums[i].Marshal()...)
		}
	}
	return want, src, weights
}

func sameShape(slots [][]byte) [][]byte {
	blank := make([][]byte, len(slots))
	for i := range blank {
		blank[i] = make([]byte, len(slots[i]))
	}
	return blank
}

func checkCombine(t *testing.T, seed uint64, outputs, sources, chunks int) {
	t.Helper()
	for _, draw := range []func(*rand.Rand) fr.Element{uniform, awkward, largest} {
		want, src, weights := problem(seed, outputs, sources, chunks, draw)
		for name, combine := range combiners {
			got := sameShape(want)
			require.NoError(t, combine(got, src, weights))
			require.Equal(t, want, got, "%s: %d outputs, %d sources, %d chunks", name, outputs, sources, chunks)
		}
	}
}

func TestCombine(t *testing.T) {
	for _, sources := range []int{1, 2, 8, 16, 128, 256, 257} {
		for _, chunks := range []int{1, 7, 8, 9, 64, 139} {
			checkCombine(t, uint64(sources*chunks), 3, sources, chunks)
		}
	}
	checkCombine(t, 1, 40, 1, 2048)
}

func FuzzCombine(f *testing.F) {
	f.Add(uint64(1), uint8(7), uint8(70))
	f.Fuzz(func(t *testing.T, seed uint64, sources, chunks uint8) {
		checkCombine(t, seed, 2, int(sources)+1, int(chunks)+1)
	})
}

func TestCombineRefusesNonCanonicalChunks(t *testing.T) {
	const chunks = 75
	values := []*big.Int{fr.Modulus(), new(big.Int).Sub(new(big.Int).Lsh(big.NewInt(1), 256), big.NewInt(1))}
	for bit := uint(0); bit < 256; bit += 51 {
		values = append(values, new(big.Int).Add(fr.Modulus(), new(big.Int).Lsh(big.NewInt(1), bit)))
	}
	for chunk := range chunks {
		want, src, weights := problem(1, 1, 2, chunks, uniform)
		for _, value := range values {
			value.FillBytes(src[chunk%2][chunk*ChunkSize:][:ChunkSize])
			for name, combine := range combiners {
				require.ErrorIs(t, combine(want, src, weights), ErrNonCanonical, "%s: chunk %d", name, chunk)
			}
		}
	}
}

func TestDomainIsBitReversedRootsOfUnity(t *testing.T) {
	root, err := fr.Generator(DomainSize)
	require.NoError(t, err)
	power := fr.One()
	for i := range uint16(DomainSize) {
		require.Equal(t, power, Domain()[bits.Reverse16(i)>>4])
		power.Mul(&power, &root)
	}
}

func BenchmarkCombine(b *testing.B) {
	for _, shape := range [][2]int{{4, 8}, {1, 16}, {128, 128}} {
		dst, src, weights := problem(1, shape[0], shape[1], 4096*8/max(shape[0], 8), uniform)
		for _, name := range []string{"best", "portable"} {
			b.Run(fmt.Sprintf("%d-from-%d/%s", shape[0], shape[1], name), func(b *testing.B) {
				b.SetBytes(int64(len(src) * len(src[0])))
				for b.Loop() {
					require.NoError(b, combiners[name](dst, src, weights))
				}
			})
		}
	}
}
