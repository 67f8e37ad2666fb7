// Package modelcurve stands in for BLS12-381's group G1 in the simulator. A point is held as its discrete
// logarithm, and the setup's secret is known, so a commitment is just the polynomial's value at that secret and a
// pairing check is one field equation. Everything linear stays true and a wrong proof still fails, but anyone who
// reads this package can forge one.
//
// The names and signatures are those of gnark-crypto's bls12381 that the formats use. The patches in
// offchain/internal/sim/model swap the one import for the other, so the formats' own logic runs unchanged.
package modelcurve

import (
	"fmt"
	"math/big"

	"github.com/consensys/gnark-crypto/ecc"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// G1Affine is a multiple of the generator. The zero value is the point at infinity.
type G1Affine struct{ log fr.Element }

// G1Jac is the same type, since the model has no coordinates.
type G1Jac = G1Affine

// IsInfinity reports whether p is the group's zero.
func (p *G1Affine) IsInfinity() bool { return p.log.IsZero() }

// FromAffine sets p to a.
func (p *G1Affine) FromAffine(a *G1Affine) *G1Jac {
	*p = *a
	return p
}

// FromJacobian sets p to a.
func (p *G1Affine) FromJacobian(a *G1Jac) *G1Affine { return p.FromAffine(a) }

// BatchJacobianToAffineG1 returns the points as they are.
func BatchJacobianToAffineG1(points []G1Jac) []G1Affine { return points }

// Neg sets p to -a.
func (p *G1Affine) Neg(a *G1Affine) *G1Affine {
	p.log.Neg(&a.log)
	return p
}

// Sub sets p to a - b.
func (p *G1Affine) Sub(a, b *G1Affine) *G1Affine {
	p.log.Sub(&a.log, &b.log)
	return p
}

// AddAssign adds a to p.
func (p *G1Affine) AddAssign(a *G1Jac) *G1Jac {
	p.log.Add(&p.log, &a.log)
	return p
}

// AddMixed adds a to p.
func (p *G1Affine) AddMixed(a *G1Affine) *G1Jac { return p.AddAssign(a) }

// ScalarMultiplication sets p to s times a.
func (p *G1Affine) ScalarMultiplication(a *G1Jac, s *big.Int) *G1Jac {
	var scalar fr.Element
	p.log.Mul(&a.log, scalar.SetBigInt(s))
	return p
}

// ScalarMultiplicationBase sets p to s times the generator.
func (p *G1Affine) ScalarMultiplicationBase(s *big.Int) *G1Jac {
	p.log.SetBigInt(s)
	return p
}

// MultiExp sets p to Σ scalars[i]·points[i].
func (p *G1Affine) MultiExp(points []G1Affine, scalars []fr.Element, _ ecc.MultiExpConfig) (*G1Affine, error) {
	if len(points) != len(scalars) {
		return nil, fmt.Errorf("%d points for %d scalars", len(points), len(scalars))
	}
	var sum, term fr.Element
	for i := range points {
		sum.Add(&sum, term.Mul(&points[i].log, &scalars[i]))
	}
	p.log = sum
	return p, nil
}
