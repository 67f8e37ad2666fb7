// Package field does linear algebra on runs of big-endian BLS12-381 scalars,
// the form that chunks have in a blob.
//
// Chunks are never converted to Montgomery form. Their limbs are used as they
// are, which scales every value by the same constant; a linear map with proper
// coefficients keeps that scale, so its output limbs are plain values again.
package field

import (
	"encoding/binary"
	"errors"
	"math/bits"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// ChunkSize is the length of one encoded scalar.
const ChunkSize = fr.Bytes

// ErrNonCanonical reports a scalar that is not below the field's modulus.
var ErrNonCanonical = errors.New("non-canonical field element")

// The limbs of the modulus r, least significant first.
const (
	r0 = 0xffffffff00000001
	r1 = 0x53bda402fffe5bfe
	r2 = 0x3339d80809a1d805
	r3 = 0x73eda753299d7d48
)

// Load fills dst with the plain limbs of the first len(dst) chunks of src.
func Load(dst []fr.Element, src []byte) error {
	for i := range dst {
		chunk, e := (*[ChunkSize]byte)(src[i*ChunkSize:]), &dst[i]
		e[0] = binary.BigEndian.Uint64(chunk[24:])
		e[1] = binary.BigEndian.Uint64(chunk[16:])
		e[2] = binary.BigEndian.Uint64(chunk[8:])
		e[3] = binary.BigEndian.Uint64(chunk[:])
		if e[3] >= r3 && !belowModulus(e) {
			return ErrNonCanonical
		}
	}
	return nil
}

// Store is the inverse of Load.
func Store(dst []byte, src []fr.Element) {
	for i := range src {
		chunk, e := (*[ChunkSize]byte)(dst[i*ChunkSize:]), &src[i]
		binary.BigEndian.PutUint64(chunk[24:], e[0])
		binary.BigEndian.PutUint64(chunk[16:], e[1])
		binary.BigEndian.PutUint64(chunk[8:], e[2])
		binary.BigEndian.PutUint64(chunk[:], e[3])
	}
}

func belowModulus(e *fr.Element) bool {
	_, borrow := bits.Sub64(e[0], r0, 0)
	_, borrow = bits.Sub64(e[1], r1, borrow)
	_, borrow = bits.Sub64(e[2], r2, borrow)
	_, borrow = bits.Sub64(e[3], r3, borrow)
	return borrow == 1
}
