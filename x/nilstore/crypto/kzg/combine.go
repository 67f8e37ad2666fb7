package kzg

import (
	"fmt"

	"github.com/consensys/gnark-crypto/ecc"
	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/field"
	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/parallel"
)

// CombineBlobs sets dst, which is none of the blobs, to Σ weights[i]·blobs[i].
func CombineBlobs(dst *Blob, blobs []*Blob, weights []fr.Element) error {
	if len(blobs) != len(weights) {
		return fmt.Errorf("%d blobs for %d weights", len(blobs), len(weights))
	}
	src := make([][]byte, len(blobs))
	for i, blob := range blobs {
		if blob == nil {
			return fmt.Errorf("blob %d is missing", i)
		}
		src[i] = blob[:]
	}
	return field.Combine([][]byte{dst[:]}, src, [][]fr.Element{weights})
}

// CombineCommitments returns Σ weights[i]·commitments[i]: the commitment of
// the same combination of their blobs. A commitment whose weight is zero is not
// read; the others must be subgroup points. They are decoded on every core, and
// neither the result nor the error depends on how many there are.
func CombineCommitments(commitments []Commitment, weights []fr.Element) (bls12381.G1Affine, error) {
	if len(commitments) != len(weights) {
		return bls12381.G1Affine{}, fmt.Errorf("%d commitments for %d weights", len(commitments), len(weights))
	}
	points := make([]bls12381.G1Affine, len(commitments))
	err := parallel.For(len(commitments), func(i int) (err error) {
		if weights[i].IsZero() {
			return nil
		}
		if points[i], err = commitments[i].Point(); err != nil {
			return fmt.Errorf("commitment %d: %w", i, err)
		}
		return nil
	})
	if err != nil {
		return bls12381.G1Affine{}, err
	}
	return CombinePoints(points, weights)
}

// CombinePoints is CombineCommitments for decoded commitments.
func CombinePoints(points []bls12381.G1Affine, weights []fr.Element) (bls12381.G1Affine, error) {
	if len(points) != len(weights) {
		return bls12381.G1Affine{}, fmt.Errorf("%d points for %d weights", len(points), len(weights))
	}
	// gnark sizes its buckets by the number of terms, so leave out the empty ones.
	var (
		bases   []bls12381.G1Affine
		scalars []fr.Element
		sum     bls12381.G1Affine
	)
	for i := range points {
		if !weights[i].IsZero() && !points[i].IsInfinity() {
			bases, scalars = append(bases, points[i]), append(scalars, weights[i])
		}
	}
	if len(bases) == 0 {
		return sum, nil
	}
	_, err := sum.MultiExp(bases, scalars, ecc.MultiExpConfig{NbTasks: 1})
	return sum, err
}
