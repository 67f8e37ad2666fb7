//go:build !purego

package msm

import (
	"math/big"
	"math/bits"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
)

// curveParameter is z without its sign.
const curveParameter uint64 = 0xd201000000010000

// combineVectors sets z to m·x − n·y + bias, which must not be negative. It may overwrite an operand.
//
//go:noescape
func combineVectors(z *vectorPair, m uint64, x *vectorPair, n uint64, y *vectorPair, bias *ifmaElement)

// nineModuli is above eight times any product.
var nineModuli = func() (e ifmaElement) {
	rest, limb := new(big.Int).Mul(fp.Modulus(), big.NewInt(9)), new(big.Int)
	for i := range e {
		rest.DivMod(rest, big.NewInt(1<<limbBits), limb)
		e[i] = limb.Uint64()
	}
	return e
}()

// combine sets v to m·x − n·y, where y is a product and n is at most 8. It adds 9p, and the
// formulas below stay under 30p, far within what multiplyVectors takes.
func (v *vectorPair) combine(m uint64, x *vectorPair, n uint64, y *vectorPair) {
	combineVectors(v, m, x, n, y, &nineModuli)
}

// jacobianLanes is sixteen points in Jacobian coordinates. A z that is zero stays so.
type jacobianLanes struct{ x, y, z vectorPair }

func (p *jacobianLanes) double() {
	var slope, slope2, y2, xy2, t vectorPair
	multiplyVectors(&slope, &p.x, &p.x)
	slope.combine(3, &slope, 0, &slope)
	multiplyVectors(&slope2, &slope, &slope)
	multiplyVectors(&y2, &p.y, &p.y)
	multiplyVectors(&xy2, &p.x, &y2)
	multiplyVectors(&p.z, &p.y, &p.z)
	p.z.combine(2, &p.z, 0, &p.z)
	p.x.combine(1, &slope2, 8, &xy2)
	t.combine(12, &xy2, 1, &slope2) // 4xy² less the new x
	multiplyVectors(&t, &t, &slope)
	multiplyVectors(&y2, &y2, &y2)
	p.y.combine(1, &t, 8, &y2)
}

// scaledBy returns the x and y that p has if its z is multiplied by f.
func (p *jacobianLanes) scaledBy(f *vectorPair) (x, y vectorPair) {
	multiplyVectors(&x, f, f)
	multiplyVectors(&y, &x, f)
	multiplyVectors(&x, &x, &p.x)
	multiplyVectors(&y, &y, &p.y)
	return x, y
}

// add leaves a z of zero in a lane where p is q or its negative.
func (p *jacobianLanes) add(q *jacobianLanes) {
	x1, y1 := p.scaledBy(&q.z)
	x2, y2 := q.scaledBy(&p.z)
	var run, fall, run2, run3, t vectorPair
	run.combine(1, &x2, 1, &x1)
	fall.combine(1, &y1, 1, &y2)
	multiplyVectors(&p.z, &p.z, &q.z)
	multiplyVectors(&p.z, &p.z, &run)
	multiplyVectors(&run2, &run, &run)
	multiplyVectors(&run3, &run2, &run)
	multiplyVectors(&x1, &x1, &run2)
	multiplyVectors(&y1, &y1, &run3)
	multiplyVectors(&t, &fall, &fall)
	t.combine(1, &t, 1, &run3)
	p.x.combine(1, &t, 2, &x1)
	t.combine(1, &p.x, 1, &x1)
	multiplyVectors(&t, &t, &fall)
	p.y.combine(1, &t, 1, &y1)
}

// inSubgroup reports whether up to step finite points of the curve are all in G1, which is where
// z²·(x, y) = (β·x, −y). Each gets that test for itself: in a random combination of them, a part
// of order 3 would vanish one time in three.
func inSubgroup(points []*bls12381.G1Affine) bool {
	var p jacobianLanes
	for lane, point := range points {
		p.x.setLane(lane, toIFMA(&point.X))
		p.y.setLane(lane, toIFMA(&point.Y))
	}
	p.z.fill(toIFMA(new(fp.One())))
	one := p.z
	for range 2 {
		base := p
		for bit := bits.Len64(curveParameter) - 2; bit >= 0; bit-- {
			p.double()
			if curveParameter>>bit&1 == 1 {
				p.add(&base)
			}
		}
	}
	// Only a product is small enough to convert.
	p.x, p.y = p.scaledBy(&one)
	multiplyVectors(&p.z, &p.z, &one)
	for lane, point := range points {
		got := bls12381.G1Jac{
			X: fromIFMA(new(p.x.lane(lane))), Y: fromIFMA(new(p.y.lane(lane))), Z: fromIFMA(new(p.z.lane(lane))),
		}
		want := bls12381.G1Jac{Z: fp.One()}
		want.X.Mul(&point.X, &beta)
		want.Y.Neg(&point.Y)
		// Only a point of small order meets itself or its negative on the way.
		if got.Z.IsZero() || !got.Equal(&want) {
			return false
		}
	}
	return true
}
