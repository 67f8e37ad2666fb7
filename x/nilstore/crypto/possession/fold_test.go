package possession

import (
	"math/rand/v2"
	"testing"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// An owner chooses the commitments, so they may repeat, cancel or be infinity.
func TestFoldDerivesWhatTheErasureCodeDoes(t *testing.T) {
	basis := kzg.LagrangeBasis()
	pool := append([]bls12381.G1Affine{basis[0], {}, *new(bls12381.G1Affine).Neg(&basis[0])}, basis[1:18]...)
	rng := rand.New(rand.NewPCG(1, 2))
	for choices := range pool {
		var evidence Evidence
		for i := range evidence.Row {
			evidence.Row[i] = pool[rng.IntN(choices+1)].Bytes()
		}
		for slot := range mdu.Slot(mdu.Slots) {
			want, err := mdu.Code().Commitment(evidence.Row[:], int(slot))
			require.NoError(t, err)
			got, err := fold([]Sample{{row: evidence.Row, slot: slot}}, []fr.Element{fr.One()})
			require.NoError(t, err)
			require.Equal(t, want, kzg.Commitment(got.Bytes()))

			derived, err := derive(&evidence.Row, slot)
			require.NoError(t, err)
			require.LessOrEqual(t, len(derived.points), 5)
		}
	}
}
