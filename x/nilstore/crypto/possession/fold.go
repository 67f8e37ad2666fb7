package possession

import (
	"fmt"
	"slices"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/parallel"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// terms is a sum of points times scalars, not yet computed.
type terms struct {
	points  []bls12381.G1Jac
	scalars []fr.Element
}

func (t *terms) add(point *bls12381.G1Jac, scalar fr.Element) {
	t.points, t.scalars = append(t.points, *point), append(t.scalars, scalar)
}

// fold returns Σ weights[i] · (the commitment of samples[i]) with one MSM. Rows
// are decoded on every core; neither the result nor the error depends on that.
func fold(samples []Sample, weights []fr.Element) (bls12381.G1Affine, error) {
	derived := make([]terms, len(samples))
	err := parallel.For(len(samples), func(i int) (err error) {
		if derived[i], err = derive(&samples[i].row, samples[i].slot); err != nil {
			return fmt.Errorf("blob %d: %w", i, err)
		}
		return nil
	})
	if err != nil {
		return bls12381.G1Affine{}, err
	}
	var all terms
	for i, t := range derived {
		for j, scalar := range t.scalars {
			all.add(&t.points[j], *scalar.Mul(&scalar, &weights[i]))
		}
	}
	return kzg.CombinePoints(bls12381.BatchJacobianToAffineG1(all.points), all.scalars)
}

// derive returns the terms of a slot's commitment, having checked that each
// commitment that counts in it is a subgroup point.
//
// In slots 8 to 15, the eight weights form pairs that add up to 1/4. For such a pair
// a·P + b·Q = a·(P - Q) + Q/4, and the four Q share a term: five terms, not eight.
func derive(row *mdu.Row, slot mdu.Slot) (terms, error) {
	weights, err := mdu.WideCode().Weights(int(slot))
	if err != nil {
		return terms{}, err
	}
	var points [mdu.DataSlots]bls12381.G1Affine
	for i := range points {
		if weights[i].IsZero() {
			continue
		}
		if points[i], err = row[i].Point(); err != nil {
			return terms{}, fmt.Errorf("commitment %d: %w", i, err)
		}
	}

	quarter := fr.One()
	quarter.Halve()
	quarter.Halve()
	var (
		result terms
		shared bls12381.G1Jac // starts at infinity
	)
	for i := range points {
		if weights[i].IsZero() {
			continue
		}
		var (
			point    bls12381.G1Jac
			negative bls12381.G1Affine
			rest     fr.Element
		)
		point.FromAffine(&points[i])
		if j := slices.Index(weights, *rest.Sub(&quarter, &weights[i])); j > i {
			point.AddMixed(negative.Neg(&points[j]))
			shared.AddMixed(&points[j])
			weights[j].SetZero()
		}
		result.add(&point, weights[i])
	}
	result.add(&shared, quarter)
	return result, nil
}
