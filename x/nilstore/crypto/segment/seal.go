package segment

import (
	"fmt"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"

	"github.com/nilchain/nilchain/x/nilstore/crypto/erasure"
	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/parallel"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

// Code returns the erasure code of a segment with that many source records.
func Code(records int) (*erasure.Code, error) {
	if records < 1 || 2*records > MaxPieces {
		return nil, fmt.Errorf("a segment has from 1 to %d source records, not %d", MaxPieces/2, records)
	}
	return erasure.New(records, 2*records)
}

// Extend returns the commitments of all of a segment's records, given those of its source
// records. It reads no parity data.
func Extend(sources []Commitments) ([]Commitments, error) {
	k := len(sources)
	code, err := Code(k)
	if err != nil {
		return nil, err
	}
	all := append(append(make([]Commitments, 0, 2*k), sources...), make([]Commitments, k)...)
	return all, parallel.For(RecordBlobs, func(blob int) (err error) {
		column := make([]bls12381.G1Affine, k)
		for i := range column {
			if column[i], err = sources[i][blob].Point(); err != nil {
				return fmt.Errorf("record %d, blob %d: %w", i, blob, err)
			}
		}
		for i := k; i < 2*k; i++ {
			weights, err := code.Weights(i)
			if err != nil {
				return err
			}
			point, err := kzg.CombinePoints(column, weights)
			if err != nil {
				return err
			}
			all[i][blob] = point.Bytes()
		}
		return nil
	})
}

// Polynomial is the lowest-degree polynomial whose value at each record's point is its digest.
type Polynomial struct {
	records []Commitments
	values  *kzg.Blob
}

// Interpolate takes the commitments of all of a segment's records, as Extend returns them.
func Interpolate(records []Commitments) (*Polynomial, error) {
	if len(records) == 0 || len(records) > MaxPieces {
		return nil, fmt.Errorf("a segment has up to %d records, not %d", MaxPieces, len(records))
	}
	// Extending the digests to every point of the domain gives the polynomial as a blob.
	code, err := erasure.New(len(records), kzg.ChunksPerBlob)
	if err != nil {
		return nil, err
	}
	p := &Polynomial{records: records, values: new(kzg.Blob)}
	chunks := make([][]byte, kzg.ChunksPerBlob)
	for i := range chunks {
		chunks[i] = p.values[i*kzg.ChunkSize:][:kzg.ChunkSize]
	}
	for i := range records {
		digest := records[i].Digest()
		copy(chunks[i], digest[:])
	}
	return p, code.Extend(chunks[:len(records)], chunks[len(records):])
}

// Commitment returns the segment commitment.
func (p *Polynomial) Commitment(c kzg.Committer) (kzg.Commitment, error) {
	return kzg.CommitBlob(c, p.values)
}

// PieceHeader returns a record's commitments with their witness, for the price of one MSM.
func (p *Polynomial) PieceHeader(c kzg.Committer, index int) (PieceHeader, error) {
	if index < 0 || index >= len(p.records) {
		return PieceHeader{}, fmt.Errorf("the segment has no piece %d", index)
	}
	witness, _, err := kzg.Open(c, p.values, Point(index))
	return PieceHeader{Commitments: p.records[index], Witness: witness}, err
}

// Seal returns the segment commitment and the header of every piece, given the commitments of
// the source records. It uses every core.
func Seal(c kzg.Committer, sources []Commitments) (kzg.Commitment, []PieceHeader, error) {
	records, err := Extend(sources)
	if err != nil {
		return kzg.Commitment{}, nil, err
	}
	polynomial, err := Interpolate(records)
	if err != nil {
		return kzg.Commitment{}, nil, err
	}
	commitment, err := polynomial.Commitment(c)
	if err != nil {
		return kzg.Commitment{}, nil, err
	}
	headers := make([]PieceHeader, len(records))
	return commitment, headers, parallel.For(len(headers), func(i int) (err error) {
		headers[i], err = polynomial.PieceHeader(c, i)
		return err
	})
}
