package main

import (
	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	registerSize = 8 * lanes
	vectorSize   = limbs * registerSize
)

// A value is eight field elements in registers, one register for each limb, in
// Montgomery form with R = 2^416. R is 2^35 times p, so operands may be many
// times p and a product still comes out below 1.01p.
//
// Limbs are signed and may overflow their 52 bits until they are carried. The
// multiplier ignores the upper 12 bits, so its operands need carrying but not
// masking.
type value [limbs]reg.VecPhysical

// A vector is a value in memory.
type vector operand.Mem

func (v vector) limb(i int) operand.Mem { return operand.Mem(v).Offset(i * registerSize) }

func (s *stream) load(from vector) (v value) {
	for i := range v {
		v[i] = s.alloc()
		s.simple(build.VMOVDQU64, from.limb(i), v[i])
	}
	return v
}

// copyTo stores v and keeps it.
func (s *stream) copyTo(to vector, v value) {
	for i := range v {
		s.simple(build.VMOVDQU64, v[i], to.limb(i))
	}
}

// store stores v and releases it.
func (s *stream) store(to vector, v value) {
	s.copyTo(to, v)
	s.release(v[:]...)
}

// storeSum stores v + w, uncarried, and keeps v.
func (s *stream) storeSum(to vector, v value, w vector) {
	for i := range v {
		t := s.alloc()
		s.simple(build.VPADDQ, w.limb(i), v[i], t)
		s.simple(build.VMOVDQU64, t, to.limb(i))
		s.release(t)
	}
}

func (s *stream) subtract(v value, w vector) value {
	for i := range v {
		s.simple(build.VPSUBQ, w.limb(i), v[i], v[i])
	}
	return v
}

// times multiplies v by 2 or 3.
func (s *stream) times(k int, v value) value {
	for i := range v {
		t := s.alloc()
		s.simple(build.VPADDQ, v[i], v[i], t)
		if k == 3 {
			s.simple(build.VPADDQ, v[i], t, t)
		}
		s.release(v[i])
		v[i] = t
	}
	return v
}

// negateWhere negates the lanes of v that the stream's mask selects.
func (s *stream) negateWhere(v value) value {
	zero := s.alloc()
	s.simple(build.VPXORQ, zero, zero, zero)
	for i := range v {
		s.simple(build.VPSUBQ, v[i], zero, s.mask, v[i])
	}
	s.release(zero)
	return v
}

// carry makes the low 52 bits of the limbs spell v, which must not be negative.
func (s *stream) carry(v value) value {
	t := s.alloc()
	for i := range limbs - 1 {
		s.op(costChained, build.VPSRAQ, operand.U8(limbBits), v[i], t)
		s.op(costChained, build.VPADDQ, t, v[i+1], v[i+1])
	}
	s.release(t)
	return v
}

// normalize carries v and masks its limbs, so that it can be added to as well.
func (s *stream) normalize(v value) value {
	s.carry(v)
	for i := range limbs - 1 {
		s.simple(build.VPANDQ_BCST, constants.limbMask, v[i], v[i])
	}
	return v
}

// lift readies v, which is above −5p, for the multiplier.
func (s *stream) lift(v value) value {
	for i := range v {
		s.simple(build.VPADDQ_BCST, constants.bias.Offset(8*i), v[i], v[i])
	}
	return s.carry(v)
}

// reduce takes v from within ±4.9p to a normalized value in [0, 2.24p), by
// adding a multiple of p that its top bits look up.
func (s *stream) reduce(v value) value {
	index := s.alloc()
	s.op(costChained, build.VPSRAQ, operand.U8(topShift), v[limbs-1], index)
	for i := range v {
		t := s.alloc()
		s.simple(build.VPERMQ, vector(constants.correction).limb(i), index, t)
		s.simple(build.VPADDQ, t, v[i], v[i])
		s.release(t)
	}
	s.release(index)
	return s.normalize(v)
}

// columns are the accumulators of a product; nine are live at a time.
type columns [2 * limbs]reg.VecPhysical

// accumulate adds limb i of one operand times limb j of the other to t.
func (s *stream) accumulate(t *columns, i, j int, x reg.VecPhysical, y operand.Op) {
	s.op(costMultiply, build.VPMADD52LUQ, y, x, t[i+j])
	if i+j < 2*(limbs-1) { // two top limbs have no high half
		s.op(costMultiply, build.VPMADD52HUQ, y, x, t[i+j+1])
	}
}

// multiply returns x·y, uncarried.
func (s *stream) multiply(x, y vector) value {
	return s.montgomery(x, func(t *columns, i int, xi reg.VecPhysical) {
		for j := range limbs {
			s.accumulate(t, i, j, xi, y.limb(j))
		}
	})
}

// square returns x², uncarried. The normalized x is both in registers, which
// are released, and in memory. scratch is overwritten.
//
// Row i is limb i times itself and twice the limbs above it. Doubling those
// shifts a bit into each but the lowest.
func (s *stream) square(x value, stored, scratch vector) value {
	for j := 2; j < limbs; j++ {
		twice := s.alloc()
		s.simple(build.VPSRLQ, operand.U8(limbBits-1), x[j-1], twice)
		s.simple(build.VPADDQ, x[j], twice, twice)
		s.simple(build.VPADDQ, x[j], twice, twice)
		s.simple(build.VMOVDQU64, twice, scratch.limb(j))
		s.release(twice)
	}
	s.release(x[:]...)
	return s.montgomery(stored, func(t *columns, i int, xi reg.VecPhysical) {
		s.accumulate(t, i, i, xi, xi)
		if i+1 < limbs {
			twice := s.alloc()
			s.simple(build.VPSLLQ, operand.U8(1), stored.limb(i+1), twice)
			s.accumulate(t, i, i+1, xi, twice)
			s.release(twice)
		}
		for j := i + 2; j < limbs; j++ {
			s.accumulate(t, i, j, xi, scratch.limb(j))
		}
	})
}

// montgomery calls row for each limb of x, and after each clears the lowest
// column by adding a multiple m of p.
//
// The low half of m·p₀ only rounds that column up to a multiple of 2^52.
// Starting the column at 2^52 − 1 has the same effect on its carry and saves
// the multiplication; starting m at −1/p makes up for the offset.
func (s *stream) montgomery(x vector, row func(t *columns, i int, xi reg.VecPhysical)) value {
	var t columns
	for i := range limbs {
		t[i] = s.alloc()
		s.simple(build.VPBROADCASTQ, constants.limbMask, t[i])
	}
	for i := range limbs {
		t[i+limbs] = s.alloc()
		s.simple(build.VPXORQ, t[i+limbs], t[i+limbs], t[i+limbs])
		xi := s.alloc()
		s.simple(build.VMOVDQU64, x.limb(i), xi)
		row(&t, i, xi)
		s.release(xi)

		m := s.alloc()
		s.simple(build.VPBROADCASTQ, constants.negInverse, m)
		s.op(costMultiply, build.VPMADD52LUQ, m, t[i], m)
		s.simple(build.VPSRLQ, operand.U8(limbBits), t[i], t[i])
		s.simple(build.VPADDQ, t[i], t[i+1], t[i+1])
		s.op(costMultiply, build.VPMADD52HUQ, modulusLimb(0), m, t[i+1])
		for j := 1; j < limbs; j++ {
			s.op(costMultiply, build.VPMADD52LUQ, modulusLimb(j), m, t[i+j])
			s.op(costMultiply, build.VPMADD52HUQ, modulusLimb(j), m, t[i+j+1])
		}
		s.release(m, t[i])
	}
	return value(t[limbs:])
}
