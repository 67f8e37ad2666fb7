// Package possession proves that sampled blobs are held, by one KZG opening of
// Σ weight^i · blob_i. The caller draws the sample, the weight and the point
// from a seed that the prover cannot foresee.
package possession

import (
	"errors"
	"fmt"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
)

// MaxTargets is the most blobs that one proof covers.
const MaxTargets = 256

// Prove opens the weighted sum of the sampled blobs at point, with one MSM. It
// returns the proof and the value.
func Prove(c kzg.Committer, blobs []*kzg.Blob, weight, point kzg.Scalar) (kzg.Proof, kzg.Scalar, error) {
	weights, err := powers(weight, len(blobs))
	if err != nil {
		return kzg.Proof{}, kzg.Scalar{}, err
	}
	combined := new(kzg.Blob)
	if err := kzg.CombineBlobs(combined, blobs, weights); err != nil {
		return kzg.Proof{}, kzg.Scalar{}, err
	}
	return kzg.Open(c, combined, point)
}

// Verify checks a proof over the samples in order, deterministically. Deriving
// their commitments and folding them is one MSM, and one pairing check follows;
// the witnesses of any history pieces share one more.
func Verify(samples []Sample, weight, point, value kzg.Scalar, proof kzg.Proof) error {
	weights, err := powers(weight, len(samples))
	if err != nil {
		return err
	}
	var claims []segment.Claim
	for _, sample := range samples {
		claims = append(claims, sample.claims...)
	}
	if err := segment.VerifyClaims(claims...); err != nil {
		return err
	}
	folded, err := fold(samples, weights)
	if err != nil {
		return err
	}
	return kzg.VerifyPoint(&folded, point, value, proof)
}

// powers returns weight^0 … weight^(n-1).
func powers(weight kzg.Scalar, n int) ([]fr.Element, error) {
	if n < 1 || n > MaxTargets {
		return nil, fmt.Errorf("a proof covers 1 to %d blobs, not %d", MaxTargets, n)
	}
	base, err := weight.Element()
	if err != nil {
		return nil, fmt.Errorf("weight: %w", err)
	}
	if base.IsZero() {
		return nil, errors.New("a weight of zero would prove the first blob only")
	}
	result := make([]fr.Element, n)
	result[0].SetOne()
	for i := 1; i < n; i++ {
		result[i].Mul(&result[i-1], &base)
	}
	return result, nil
}
