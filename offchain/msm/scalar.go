package msm

import (
	"encoding/binary"
	"math/bits"
)

// curveZ is the absolute value of BLS12-381's parameter z. The group's order is
// r = z⁴ − z² + 1, so a scalar has two digits in base z², each below 2¹²⁸.
const curveZ = 0xd201000000010000

// The group's order r, in little-endian words.
const (
	r0 = 0xffffffff00000001
	r1 = 0x53bda402fffe5bfe
	r2 = 0x3339d80809a1d805
	r3 = 0x73eda753299d7d48
)

// A half is one of a scalar's two digits in base z².
type half struct{ lo, hi uint64 }

// halfBits is the width that a half's signed digits must cover: its own, and a
// bit for the last carry.
const halfBits = 129

// split returns the halves of a big-endian chunk, which equals low + high·z².
// It reports whether the chunk is below r.
func split(chunk []byte) (low, high half, canonical bool) {
	k0, k1 := binary.BigEndian.Uint64(chunk[24:]), binary.BigEndian.Uint64(chunk[16:])
	k2, k3 := binary.BigEndian.Uint64(chunk[8:]), binary.BigEndian.Uint64(chunk)
	_, borrow := bits.Sub64(k0, r0, 0)
	_, borrow = bits.Sub64(k1, r1, borrow)
	_, borrow = bits.Sub64(k2, r2, borrow)
	if _, borrow = bits.Sub64(k3, r3, borrow); borrow == 0 {
		return half{}, half{}, false
	}

	// Divide by z twice. Both top words are below z, as Div64 requires.
	q2, first := bits.Div64(k3, k2, curveZ)
	q1, first := bits.Div64(first, k1, curveZ)
	q0, first := bits.Div64(first, k0, curveZ)
	var second, carry uint64
	high.hi, second = bits.Div64(q2, q1, curveZ)
	high.lo, second = bits.Div64(second, q0, curveZ)

	low.hi, low.lo = bits.Mul64(second, curveZ)
	low.lo, carry = bits.Add64(low.lo, first, 0)
	low.hi += carry
	return low, high, true
}

// A layout says how halves are cut into signed digits, and which table point
// and bucket each digit selects.
//
// With precomputed multiples, the table has a point for each base and digit
// position, and all positions share one group of buckets. Without, the table
// has the bases alone and each position has its own group.
type layout struct {
	window      int // bits in a digit
	precomputed bool
}

// digits is the number of digits in a half.
func (l layout) digits() int { return (halfBits + l.window - 1) / l.window }

// multiples is the number of table points for each base.
func (l layout) multiples() int {
	if l.precomputed {
		return l.digits()
	}
	return 1
}

// groups is the number of groups of buckets. Group g has the weight 2^(g·window).
func (l layout) groups() int { return l.digits() / l.multiples() }

// magnitudes is the largest magnitude of a digit. Group g keeps the magnitude
// m ≥ 1 in bucket g·magnitudes + m.
func (l layout) magnitudes() int { return 1 << (l.window - 1) }

// terms fills out with a term for each non-zero digit of the halves, which
// multiply the bases from first on, and returns the filled part. out must have
// room for every digit.
func (l layout) terms(out []term, halves []half, first int) []term {
	pointStep, bucketStep := ref(0), uint32(l.magnitudes())
	if l.precomputed {
		pointStep, bucketStep = 1<<refIndexShift, 0
	}
	window, digits, multiples := uint(l.window)%32, l.digits(), l.multiples()
	mask := uint32(1)<<window - 1

	n := 0
	for i, h := range halves {
		if h == (half{}) {
			continue
		}
		point := tableRef((first + i) * multiples)
		var group, carry uint32
		for range digits {
			// A digit above half its range becomes negative and carries one.
			digit := uint32(h.lo)&mask + carry
			h.lo, h.hi = h.lo>>window|h.hi<<(-window%64), h.hi>>window
			carry = (digit + mask>>1) >> window
			magnitude := ((digit ^ -carry) + carry) & mask
			if magnitude != 0 {
				out[n] = term{bucket: group + magnitude, point: point | ref(carry)}
				n++
			}
			point += pointStep
			group += bucketStep
		}
	}
	return out[:n]
}
