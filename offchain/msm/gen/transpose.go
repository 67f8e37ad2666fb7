package main

import (
	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
)

// A stored point is the limbs of x, then those of y: a cache line each.
const (
	coordinateSize = 8 * limbs
	pointSize      = 2 * coordinateSize

	xOffset = 0
	yOffset = coordinateSize
)

// gather loads one coordinate of the eight points whose addresses are listed.
// Loading by halves does the first of a transposition's three steps.
func (s *stream) gather(addresses operand.Mem, coordinate int) (v value) {
	for i, lane := range []int{0, 1, 4, 5} {
		v[i], v[i+4] = s.alloc(), s.alloc()
		p := s.point(addresses.Offset(8 * lane)).Offset(coordinate)
		s.simple(build.VMOVDQU64, p, v[i].AsY())
		s.simple(build.VMOVDQU64, p.Offset(coordinateSize/2), v[i+4].AsY())
		p = s.point(addresses.Offset(8 * (lane + 2))).Offset(coordinate)
		s.simple(build.VINSERTI64X4, operand.U8(1), p, v[i], v[i])
		s.simple(build.VINSERTI64X4, operand.U8(1), p.Offset(coordinateSize/2), v[i+4], v[i+4])
	}
	s.exchange(&v, 1)
	s.exchange(&v, 2)
	return v
}

// scatter stores v as one coordinate of the eight points whose addresses are
// listed, and releases it.
func (s *stream) scatter(addresses operand.Mem, coordinate int, v value) {
	s.exchange(&v, 1)
	s.exchange(&v, 2)
	s.exchange(&v, 4)
	for lane := range lanes {
		s.simple(build.VMOVDQU64, v[lane], s.point(addresses.Offset(8*lane)).Offset(coordinate))
	}
	s.release(v[:]...)
}

// exchange is a step of a transposition. Of each two registers that are
// distance apart, the first gets the even parts of both and the second the odd
// ones: words at distance 1, otherwise pairs of words.
func (s *stream) exchange(v *value, distance int) {
	for i := range v {
		if i&distance != 0 {
			continue
		}
		even := s.alloc()
		first, second := v[i], v[i+distance]
		if distance == 1 {
			s.simple(build.VPUNPCKLQDQ, second, first, even)
			s.simple(build.VPUNPCKHQDQ, second, first, second)
		} else {
			s.simple(build.VSHUFI64X2, operand.U8(0b10_00_10_00), second, first, even)
			s.simple(build.VSHUFI64X2, operand.U8(0b11_01_11_01), second, first, second)
		}
		s.release(first)
		v[i] = even
	}
}
