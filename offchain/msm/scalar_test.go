package msm

import (
	"math"
	"math/big"
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

// FuzzDigits checks that a chunk is refused unless it is below r, and that
// otherwise its terms add up to it.
func FuzzDigits(f *testing.F) {
	for _, k := range []*big.Int{big.NewInt(1), zSquared, fr.Modulus(), everyDigit(13, 1<<12), everyDigit(10, 1<<10-1)} {
		for d := int64(-1); d <= 1; d++ {
			f.Add(new(big.Int).Add(k, big.NewInt(d)).FillBytes(make([]byte, kzg.ChunkSize)))
		}
	}
	f.Add(repeatedBlob("\xff")[1:33])
	f.Fuzz(func(t *testing.T, input []byte) {
		chunk := make([]byte, kzg.ChunkSize)
		copy(chunk, input)
		k := new(big.Int).SetBytes(chunk)
		low, high, canonical := split(chunk)
		require.Equal(t, k.Cmp(fr.Modulus()) < 0, canonical)
		if !canonical {
			return
		}
		for _, l := range candidateLayouts() {
			sum := recompose(l, high)
			sum.Mul(sum, zSquared).Add(sum, recompose(l, low))
			require.Equal(t, k.String(), sum.String(), "%+v", l)
		}
	})
}

// recompose returns the multiple of its base that a half's terms stand for. The
// half lies between two full ones, whose bits must not leak into its digits.
func recompose(l layout, value half) *big.Int {
	var h halves
	h.set(0, half{math.MaxUint64, math.MaxUint64})
	h.set(1, value)
	h.set(2, half{math.MaxUint64, math.MaxUint64})
	sum := new(big.Int)
	for position := range l.digits() {
		for _, t := range l.terms(make([]term, 1), &h, position, 1, 2) {
			group, magnitude := int(t.bucket-1)/l.magnitudes(), int(t.bucket-1)%l.magnitudes()+1
			digit := big.NewInt(int64(magnitude * (1 - 2*t.point.bit(refNegated))))
			sum.Add(sum, digit.Lsh(digit, uint((group+t.point.index()/kzg.ChunksPerBlob)*l.window)))
		}
	}
	return sum
}
