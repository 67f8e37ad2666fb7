package erasure

import (
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/field"
)

// interpolator evaluates the polynomial that passes through some slots.
type interpolator struct {
	slots []int
	scale []fr.Element // 1/Π(x_i - x_j) over the other slots j
}

func newInterpolator(slots []int) interpolator {
	x := field.Domain()
	products := make([]fr.Element, len(slots))
	for i, slot := range slots {
		products[i].SetOne()
		for _, other := range slots {
			if other != slot {
				var gap fr.Element
				products[i].Mul(&products[i], gap.Sub(&x[slot], &x[other]))
			}
		}
	}
	return interpolator{slots: slots, scale: fr.BatchInvert(products)}
}

// weights returns the Lagrange coefficients at a slot's point. Products from
// both ends leave out each slot's own factor without a division, so the point
// may be one of the interpolator's own.
func (p interpolator) weights(at int) []fr.Element {
	x := field.Domain()
	weights := make([]fr.Element, len(p.slots))
	var gap fr.Element
	before, after := fr.One(), fr.One()
	for i, slot := range p.slots {
		weights[i].Mul(&p.scale[i], &before)
		before.Mul(&before, gap.Sub(&x[at], &x[slot]))
	}
	for i := len(p.slots) - 1; i >= 0; i-- {
		weights[i].Mul(&weights[i], &after)
		after.Mul(&after, gap.Sub(&x[at], &x[p.slots[i]]))
	}
	return weights
}
