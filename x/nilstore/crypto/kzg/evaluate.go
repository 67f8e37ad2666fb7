package kzg

import (
	"fmt"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/field"
)

// Evaluate returns the value of the blob's polynomial at z. It refuses a chunk
// that is not below r: adding r to a chunk of an honest blob would otherwise
// change its root and leave its commitment.
func Evaluate(blob *Blob, z Scalar) (Scalar, error) {
	at, err := z.Element()
	if err != nil {
		return Scalar{}, err
	}
	// Σ f_i·x_i/(z - x_i) is kept as one fraction, whose denominator ends as
	// z^n - 1. The barycentric formula multiplies by (z^n - 1)/n, so the value
	// is the numerator over n, even for a z of the domain.
	var numerator, term, gap fr.Element
	denominator := fr.One()
	for i, x := range field.Domain() {
		if err := term.SetBytesCanonical(blob[i*ChunkSize:][:ChunkSize]); err != nil {
			return Scalar{}, fmt.Errorf("chunk %d: %w", i, ErrNonCanonical)
		}
		gap.Sub(&at, &x)
		term.Mul(&term, &x).Mul(&term, &denominator)
		numerator.Mul(&numerator, &gap).Add(&numerator, &term)
		denominator.Mul(&denominator, &gap)
	}
	n := fr.NewElement(ChunksPerBlob)
	return numerator.Div(&numerator, &n).Bytes(), nil
}
