package kzg

import (
	"slices"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/field"
)

// Evaluator is Evaluate for many blobs at one point, with one multiplication a chunk. It is not safe for
// concurrent use.
type Evaluator struct {
	// weights has each chunk's Lagrange polynomial at the point.
	weights, chunks fr.Vector
}

// NewEvaluator prepares for a point, which may be one of the domain.
func NewEvaluator(z Scalar) (*Evaluator, error) {
	at, err := z.Element()
	if err != nil {
		return nil, err
	}
	domain := fr.Vector(field.Domain())
	e := &Evaluator{weights: make(fr.Vector, len(domain)), chunks: make(fr.Vector, len(domain))}
	if i := slices.Index(domain, at); i >= 0 {
		e.weights[i].SetOne()
		return e, nil
	}
	for i := range domain {
		e.weights[i].Sub(&domain[i], &at)
	}
	e.weights = barycentricWeights(fr.BatchInvert(e.weights), at)
	return e, nil
}

// Evaluate returns the value of the blob's polynomial, and refuses a chunk that is not below r.
func (e *Evaluator) Evaluate(blob *Blob) (value Scalar, _ error) {
	if err := field.Load(e.chunks, blob[:]); err != nil {
		return value, err
	}
	field.Store(value[:], []fr.Element{e.chunks.InnerProduct(e.weights)})
	return value, nil
}
