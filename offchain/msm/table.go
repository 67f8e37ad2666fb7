package msm

import (
	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

// A table holds the bases, then the bases times 2^window, and so on for as many
// multiples as its layout asks for. A sum reads it from front to back.
type table[P any] struct {
	layout
	points []P
}

// fill computes the table's points for up to batchSize bases, from first on.
func (w *worker[P]) fill(t *table[P], bases []bls12381.G1Affine, first int) {
	a := &w.adder
	multiple := func(j int) []P { return t.points[j*kzg.ChunksPerBlob+first:][:len(bases)] }
	for i := range bases {
		multiple(0)[i] = a.kernel.pack(&bases[i])
	}
	if !t.precomputed {
		return
	}

	a.reset(t.points, 0)
	doubled := a.store.slots[1:][:len(bases)]
	copy(doubled, multiple(0))
	for i := range bases {
		a.batch.a[i], a.batch.dst[i] = slotRef(1+i), slotRef(1+i)
	}
	a.batch.n = len(bases)
	for j := 1; j < t.multiples(); j++ {
		for range t.window {
			a.kernel.double(&a.batch, &a.store)
		}
		copy(multiple(j), doubled)
	}
	a.batch.n = 0
}
