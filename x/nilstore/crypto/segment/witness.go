package segment

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/field"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

const (
	// RecordBlobs is the number of blobs in a record.
	RecordBlobs = 8
	// MaxPieces is the most pieces, source and parity, in a segment.
	MaxPieces = 256
	// PieceHeaderSize is the length of an encoded PieceHeader.
	PieceHeaderSize = (RecordBlobs + 1) * kzg.PointSize
)

// ErrInvalidWitness reports commitments that are not those at their index in the segment.
var ErrInvalidWitness = errors.New("the piece does not belong to the segment")

// Commitments are a record's blob commitments in order.
type Commitments [RecordBlobs]kzg.Commitment

// Digest is the value that the segment's polynomial has at the record's point.
func (c *Commitments) Digest() kzg.Scalar {
	input := []byte("nilstore/record/v1")
	for i := range c {
		input = append(input, c[i][:]...)
	}
	return kzg.ScalarFromHash(sha256.Sum256(input))
}

// Point returns x_index, at which the witness of the piece with that index, below MaxPieces, opens
// the segment commitment.
func Point(index int) kzg.Scalar { return field.Domain()[index].Bytes() }

// PieceHeader is all of a piece but its record.
type PieceHeader struct {
	Commitments Commitments
	Witness     kzg.Proof
}

// Bytes returns the commitments followed by the witness.
func (h *PieceHeader) Bytes() []byte {
	data := make([]byte, 0, PieceHeaderSize)
	for i := range h.Commitments {
		data = append(data, h.Commitments[i][:]...)
	}
	return append(data, h.Witness[:]...)
}

// ParsePieceHeader reads what Bytes writes. It does not decode points.
func ParsePieceHeader(data []byte) (h PieceHeader, err error) {
	if len(data) != PieceHeaderSize {
		return h, fmt.Errorf("a piece header has %d bytes, not %d", PieceHeaderSize, len(data))
	}
	for i := range h.Commitments {
		data = data[copy(h.Commitments[i][:], data):]
	}
	copy(h.Witness[:], data)
	return h, nil
}

// Claim says that a piece header is the one at an index of a segment.
type Claim struct {
	Segment kzg.Commitment
	Index   int
	Header  PieceHeader
}

// VerifyClaims checks any number of witnesses, of any segments, with one pairing check. It is
// deterministic: the weights that keep false claims from cancelling come from a hash of them all.
func VerifyClaims(claims ...Claim) error {
	if len(claims) == 0 {
		return nil
	}
	transcript := []byte("nilstore/witnesses/v1")
	for i := range claims {
		c := &claims[i]
		if c.Index < 0 || c.Index >= MaxPieces {
			return fmt.Errorf("%w: there is no piece %d", ErrInvalidWitness, c.Index)
		}
		transcript = append(binary.BigEndian.AppendUint16(append(transcript, c.Segment[:]...), uint16(c.Index)),
			c.Header.Bytes()...)
	}
	challenge := sha256.Sum256(transcript)

	// Each claim is C - y·G + x·π = τ·π, so their weighted sum is an opening at zero.
	n := len(claims)
	points, weights := make([]bls12381.G1Affine, 2*n), make([]fr.Element, 2*n)
	var base, value, term fr.Element
	base.SetBytes(challenge[:])
	for i, weight := 0, fr.One(); i < n; i++ {
		c := &claims[i]
		segment, err := c.Segment.Point()
		witness, witnessErr := kzg.Commitment(c.Header.Witness).Point()
		if err := errors.Join(err, witnessErr); err != nil {
			return fmt.Errorf("%w: %w", ErrInvalidWitness, err)
		}
		digest := c.Header.Commitments.Digest()
		value.Add(&value, term.SetBytes(digest[:]).Mul(&term, &weight))
		points[i], points[n+i], weights[i] = segment, witness, weight
		weights[n+i].Mul(&weight, &field.Domain()[c.Index])
		weight.Mul(&weight, &base)
	}
	commitment, err := kzg.CombinePoints(points, weights)
	if err != nil {
		return err
	}
	proof, err := kzg.CombinePoints(points[n:], weights[:n])
	if err != nil {
		return err
	}
	if err := kzg.VerifyPoint(&commitment, kzg.Scalar{}, value.Bytes(), proof.Bytes()); err != nil {
		return fmt.Errorf("%w: %w", ErrInvalidWitness, err)
	}
	return nil
}
