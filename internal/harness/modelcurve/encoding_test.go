package modelcurve_test

import (
	"math/big"
	"testing"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/harness/modelcurve"
)

// TestFlippedBitsDecodeAsOnTheRealCurve covers the point at infinity, and points of both signs.
func TestFlippedBitsDecodeAsOnTheRealCurve(t *testing.T) {
	for _, log := range []*big.Int{big.NewInt(0), big.NewInt(7), big.NewInt(-7)} {
		model := new(modelcurve.G1Affine).ScalarMultiplicationBase(log)
		curve := new(bls12381.G1Affine).ScalarMultiplicationBase(log)
		var decoded modelcurve.G1Affine
		data := model.Bytes()
		_, err := decoded.SetBytes(data[:])
		require.NoError(t, err)
		require.Equal(t, *model, decoded)

		for bit := range 8 * len(data) {
			ours, theirs := model.Bytes(), curve.Bytes()
			ours[bit/8] ^= 1 << (bit % 8)
			theirs[bit/8] ^= 1 << (bit % 8)
			_, want := new(bls12381.G1Affine).SetBytes(theirs[:])
			_, got := decoded.SetBytes(ours[:])
			require.Equal(t, want == nil, got == nil, "bit %d of %v times the generator", bit, log)
			if got == nil {
				require.Equal(t, *model, *decoded.Neg(&decoded))
			}
		}
	}
}
