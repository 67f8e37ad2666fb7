package modelcurve

import (
	"encoding/binary"
	"errors"
	"io"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// SizeOfG1AffineCompressed is the length of an encoded point.
const SizeOfG1AffineCompressed = 48

// An encoded point has the three flags of a real one, then a checksum of 125 bits, and then the smaller of its
// logarithm and that of its negative. As on the real curve, flipping the sign's flag gives the negative, and
// other damage or random bytes give no point at all.
const (
	compressedFlag = 0x80
	infinityFlag   = 0x40
	negativeFlag   = 0x20

	logAt = SizeOfG1AffineCompressed - fr.Bytes
)

type encoding = [SizeOfG1AffineCompressed]byte

var errNoPoint = errors.New("invalid point encoding")

// Bytes returns the point's only encoding.
func (p *G1Affine) Bytes() (data [SizeOfG1AffineCompressed]byte) {
	if p.IsInfinity() {
		return encoding{compressedFlag | infinityFlag}
	}
	log, sign := p.log, byte(0)
	if log.LexicographicallyLargest() {
		log.Neg(&log)
		sign = negativeFlag
	}
	fr.BigEndian.PutElement((*[fr.Bytes]byte)(data[logAt:]), log)
	*(*[logAt]byte)(data[:]) = front(data[logAt:], sign)
	return data
}

// SetBytes reads what Bytes writes, and returns its length.
func (p *G1Affine) SetBytes(data []byte) (int, error) {
	if len(data) < SizeOfG1AffineCompressed {
		return 0, io.ErrShortBuffer
	}
	if encoding(data) == (encoding{compressedFlag | infinityFlag}) {
		*p = G1Affine{}
		return SizeOfG1AffineCompressed, nil
	}
	sign := data[0] & negativeFlag
	log, err := fr.BigEndian.Element((*[fr.Bytes]byte)(data[logAt:]))
	if err != nil || log.IsZero() || log.LexicographicallyLargest() || [logAt]byte(data) != front(data[logAt:], sign) {
		return 0, errNoPoint
	}
	if sign != 0 {
		log.Neg(&log)
	}
	p.log = log
	return SizeOfG1AffineCompressed, nil
}

// front returns the flags and the checksum that go before a logarithm.
func front(log []byte, sign byte) (data [logAt]byte) {
	// Multiplying by an odd number loses nothing, so damage to any one word always changes low.
	const odd = 0x9e3779b97f4a7c15
	high, low := uint64(odd), uint64(odd)
	for at := 0; at < fr.Bytes; at += 8 {
		low = (low ^ binary.BigEndian.Uint64(log[at:])) * odd
		high = (high ^ low>>32) * odd
	}
	binary.BigEndian.PutUint64(data[:], high>>3)
	binary.BigEndian.PutUint64(data[8:], low)
	data[0] |= compressedFlag | sign
	return data
}
