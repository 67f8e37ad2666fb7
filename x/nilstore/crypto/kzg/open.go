package kzg

import (
	"fmt"
	"slices"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/field"
)

// Open returns the value of the blob's polynomial at z and its proof, for the
// price of one commitment. z may be a point of the domain.
func Open(c Committer, blob *Blob, z Scalar) (Proof, Scalar, error) {
	point, err := z.Element()
	if err != nil {
		return Proof{}, Scalar{}, fmt.Errorf("point: %w", err)
	}
	// Both results are linear in the blob, so its plain limbs serve as they are.
	values := make(fr.Vector, ChunksPerBlob)
	if err := field.Load(values, blob[:]); err != nil {
		return Proof{}, Scalar{}, fmt.Errorf("blob: %w", err)
	}
	value := divide(values, point)

	var y Scalar
	field.Store(y[:], []fr.Element{value})
	quotient := new(Blob)
	field.Store(quotient[:], values)
	proof, err := CommitBlob(c, quotient)
	if err != nil {
		return Proof{}, Scalar{}, err
	}
	return Proof(proof), y, nil
}

// divide replaces f by (f(X) - f(z)) / (X - z) and returns f(z).
func divide(f fr.Vector, z fr.Element) fr.Element {
	domain := fr.Vector(field.Domain())
	inverses := make(fr.Vector, len(domain)) // 1/(x_i - z), and 0 where x_i = z
	for i := range domain {
		inverses[i].Sub(&domain[i], &z)
	}
	inverses = fr.BatchInvert(inverses)

	var y fr.Element
	at := slices.Index(domain, z)
	if at >= 0 {
		y = f[at]
	} else {
		y = f.InnerProduct(barycentricWeights(inverses, z))
	}
	for i := range f {
		f[i].Sub(&f[i], &y)
	}
	f.Mul(f, inverses)
	if at >= 0 {
		// The quotient's degree is below n-1, so Σ q(x_i)·x_i = 0, which gives
		// the one value that division cannot.
		sum := f.InnerProduct(domain)
		f[at].Div(&sum, &z).Neg(&f[at])
	}
	return y
}

// barycentricWeights returns (1 - z^n)/n · x_i/(x_i - z), by which f(z) is a weighted sum of the f_i.
func barycentricWeights(inverses fr.Vector, z fr.Element) fr.Vector {
	weights := make(fr.Vector, len(inverses))
	weights.Mul(inverses, field.Domain())

	for power := 1; power < ChunksPerBlob; power *= 2 {
		z.Square(&z)
	}
	scale, n := fr.One(), fr.NewElement(ChunksPerBlob)
	scale.Sub(&scale, &z).Div(&scale, &n)
	weights.ScalarMul(weights, &scale)
	return weights
}
