package msm

import bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"

// A table holds, base after base, the multiples 2^(j·window)·base that its
// layout asks for. A sum reads it from front to back, once for each half.
type table[P any] struct {
	layout
	points []P
}

// fill computes the table's points for up to batchSize bases, from first on.
func (w *worker[P]) fill(t *table[P], bases []bls12381.G1Affine, first int) {
	a, multiples := &w.adder, t.multiples()
	points := t.points[first*multiples:]
	for i := range bases {
		points[i*multiples] = a.kernel.pack(&bases[i])
	}
	if multiples == 1 {
		return
	}

	a.reset(t.points, 0)
	for i := range bases {
		a.batch.a[i], a.batch.dst[i] = slotRef(1+i), slotRef(1+i)
		a.store.slots[1+i] = points[i*multiples]
	}
	a.batch.n = len(bases)
	for j := 1; j < multiples; j++ {
		for range t.window {
			a.kernel.double(&a.batch, &a.store)
		}
		for i := range bases {
			points[i*multiples+j] = a.store.slots[1+i]
		}
	}
	a.batch.n = 0
}
