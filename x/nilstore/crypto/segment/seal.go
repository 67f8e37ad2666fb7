package segment

import (
	"fmt"
	"slices"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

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
	known := make([]*Commitments, 2*len(sources))
	for i := range sources {
		known[i] = &sources[i]
	}
	return Recover(known)
}

// Recover returns the commitments of all of a segment's records, given at least half of them.
// known has an entry for every piece, which is nil if it is missing.
func Recover(known []*Commitments) ([]Commitments, error) {
	from, weights, err := recoveryWeights(known)
	if err != nil {
		return nil, err
	}
	all := make([]Commitments, len(known))
	return all, parallel.For(RecordBlobs, func(blob int) (err error) {
		column := make([]bls12381.G1Affine, len(from))
		for i, piece := range from {
			if column[i], err = known[piece][blob].Point(); err != nil {
				return fmt.Errorf("record %d, blob %d: %w", piece, blob, err)
			}
		}
		for piece := range all {
			if known[piece] != nil {
				all[piece][blob] = known[piece][blob]
				continue
			}
			point, err := kzg.CombinePoints(column, weights[piece])
			if err != nil {
				return err
			}
			all[piece][blob] = point.Bytes()
		}
		return nil
	})
}

// recoveryWeights picks half of the pieces, and gives each missing one as a combination of them.
// The code is linear, so rebuilding from unit vectors yields the coefficients.
func recoveryWeights(known []*Commitments) (from []int, weights [][]fr.Element, err error) {
	k := len(known) / 2
	code, err := Code(k)
	if err != nil {
		return nil, nil, err
	}
	have, want := make([][]byte, len(known)), make([][]byte, len(known))
	for piece := range known {
		if known[piece] == nil {
			want[piece] = make([]byte, k*kzg.ChunkSize)
		} else if len(from) < k {
			from, have[piece] = append(from, piece), make([]byte, k*kzg.ChunkSize)
			have[piece][len(from)*kzg.ChunkSize-1] = 1
		}
	}
	if err := code.Rebuild(have, want); err != nil {
		return nil, nil, err
	}
	weights = make([][]fr.Element, len(known))
	for piece, chunks := range want {
		for chunk := range slices.Chunk(chunks, kzg.ChunkSize) {
			weights[piece] = append(weights[piece], *new(fr.Element).SetBytes(chunk))
		}
	}
	return from, weights, nil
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
