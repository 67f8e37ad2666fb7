// Package kzg commits to blobs, opens them and verifies openings exactly as
// EIP-4844 does, under the setup from Ethereum's KZG ceremony.
package kzg

import (
	"encoding/hex"
	"errors"
	"fmt"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/field"
	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/hextext"
)

// The sizes that EIP-4844 fixes.
const (
	ChunksPerBlob = field.DomainSize
	ChunkSize     = field.ChunkSize
	BlobSize      = ChunksPerBlob * ChunkSize
	PointSize     = bls12381.SizeOfG1AffineCompressed
)

var (
	// ErrNonCanonical reports a chunk or scalar that is not below the modulus r.
	ErrNonCanonical = field.ErrNonCanonical
	// ErrInvalidPoint reports bytes that are not a compressed point of G1.
	ErrInvalidPoint = errors.New("not a point of the G1 subgroup")
	// ErrInvalidProof reports a well-formed opening that is false.
	ErrInvalidProof = errors.New("KZG proof does not verify")
)

type (
	// Blob is 4,096 big-endian scalars: a polynomial's values over the
	// bit-reversed domain.
	Blob [BlobSize]byte
	// Commitment is the compressed G1 point that commits to a blob.
	Commitment [PointSize]byte
	// Proof is the compressed G1 point that proves an opening.
	Proof [PointSize]byte
	// Scalar is a big-endian element of the scalar field.
	Scalar [ChunkSize]byte
)

// ZeroCommitment returns the commitment of the all-zero blob, the point at
// infinity.
func ZeroCommitment() Commitment { return Commitment{0xc0} }

// ScalarFromHash reduces a big-endian hash modulo r.
func ScalarFromHash(hash [32]byte) Scalar {
	var e fr.Element
	return e.SetBytes(hash[:]).Bytes()
}

// Element decodes the scalar, or returns ErrNonCanonical.
func (s Scalar) Element() (fr.Element, error) {
	e, err := fr.BigEndian.Element((*[ChunkSize]byte)(&s))
	if err != nil {
		return fr.Element{}, ErrNonCanonical
	}
	return e, nil
}

// Point decodes the commitment and checks that it is in the subgroup, or
// returns ErrInvalidPoint.
func (c Commitment) Point() (bls12381.G1Affine, error) {
	var p bls12381.G1Affine
	if _, err := p.SetBytes(c[:]); err != nil {
		return bls12381.G1Affine{}, fmt.Errorf("%w: %w", ErrInvalidPoint, err)
	}
	return p, nil
}

// String returns the commitment in hex.
func (c Commitment) String() string { return hex.EncodeToString(c[:]) }

// MarshalText returns the commitment in hex.
func (c Commitment) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, c[:]), nil }

// UnmarshalText reads hex, with or without 0x. It does not decode the point.
func (c *Commitment) UnmarshalText(text []byte) error {
	return hextext.Decode(c[:], text, "commitment")
}
