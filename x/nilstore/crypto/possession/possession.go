// Package possession proves that sampled blobs are held, by one KZG opening of
// Σ weight^i · blob_i. The caller draws the sample, the weight and the point
// from a seed that the prover cannot foresee.
package possession

import (
	"errors"
	"fmt"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
)

// MaxTargets is the most blobs that one proof covers.
const MaxTargets = 256

// Target is a sampled blob.
type Target struct {
	// Root is its MDU's mdu.Roots.Commitments, from chain state.
	Root merkle.Hash
	Row  int
	Slot mdu.Slot
}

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

// Verify checks a proof over the targets, with evidence for each in order. It
// is deterministic, and checks every path before any curve arithmetic. Deriving
// the slots' commitments and folding them is one MSM; one pairing check follows.
func Verify(targets []Target, evidence []Evidence, weight, point, value kzg.Scalar, proof kzg.Proof) error {
	if len(evidence) != len(targets) {
		return fmt.Errorf("evidence for %d blobs, want %d", len(evidence), len(targets))
	}
	targetWeights, err := powers(weight, len(targets))
	if err != nil {
		return err
	}
	for i, target := range targets {
		if err := merkle.Verify(target.Root, evidence[i].Row.Leaf(), target.Row, mdu.Rows, evidence[i].Path[:]); err != nil {
			return fmt.Errorf("blob %d: %w", i, err)
		}
	}
	folded, err := fold(targets, evidence, targetWeights)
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
