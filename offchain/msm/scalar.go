package msm

import (
	"encoding/binary"
	"math/bits"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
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

const (
	halfSize = 16
	// halfBits is the width that a half's digits must cover: its own and a sign.
	halfBits = 8*halfSize + 1
	// halvesMargin lets a word be loaded from just outside any half.
	halvesMargin = 8
)

// halves holds one half of each chunk of a blob, in little-endian order.
type halves [halvesMargin + kzg.ChunksPerBlob*halfSize + halvesMargin]byte

func (h *halves) set(i int, value half) {
	bytes := h[halvesMargin+i*halfSize:][:halfSize]
	binary.LittleEndian.PutUint64(bytes, value.lo)
	binary.LittleEndian.PutUint64(bytes[8:], value.hi)
}

// split returns the halves of a big-endian chunk, which equals low + high·z².
// It reports whether the chunk is below r.
func split(chunk []byte) (low, high half, canonical bool) {
	k0, k1 := binary.BigEndian.Uint64(chunk[24:]), binary.BigEndian.Uint64(chunk[16:])
	k2, k3 := binary.BigEndian.Uint64(chunk[8:]), binary.BigEndian.Uint64(chunk)
	_, borrow := bits.Sub64(k0, r0, 0)
	_, borrow = bits.Sub64(k1, r1, borrow)
	_, borrow = bits.Sub64(k2, r2, borrow)
	_, borrow = bits.Sub64(k3, r3, borrow)
	if borrow == 0 {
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

// terms fills out with a term for each non-zero digit at one position of the
// halves first ≤ i < end, and returns the filled part.
//
// The digits are Booth's: a window read as a signed number, plus the bit below
// it. Each depends on window + 1 bits alone, so no carry passes between them.
func (l layout) terms(out []term, h *halves, position, first, end int) []term {
	group, point := uint32(position*l.magnitudes()), tableRef(first)
	if l.precomputed {
		group, point = 0, tableRef(position*kzg.ChunksPerBlob+first)
	}

	// Of a word loaded at offset, mask keeps the digit's bits that lie within
	// the half, and a multiplication by raise takes them to the top.
	lowest := position*l.window - 1
	offset := lowest >> 3
	from, to := max(lowest, 0)-8*offset, min(lowest+l.window+1, 8*halfSize)-8*offset
	mask, spare := uint64(1)<<to-uint64(1)<<from, uint(63-l.window)%64
	raise := uint64(1) << (spare - uint(lowest&7))

	n := 0
	for at := halvesMargin + first*halfSize + offset; at < halvesMargin+end*halfSize+offset; at += halfSize {
		word := binary.LittleEndian.Uint64(h[at : at+8])
		if digit := int32(int64((word&mask)*raise)>>spare+1) >> 1; digit != 0 {
			sign := digit >> 31
			out[n] = term{bucket: group + uint32((digit^sign)-sign), point: point | ref(sign)&refNegated}
			n++
		}
		point += 1 << refIndexShift
	}
	return out[:n]
}
