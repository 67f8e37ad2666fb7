package segment

import (
	"crypto/rand"
	"errors"
	"fmt"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

// weightBytes is the size of a random weight. Wrong blobs pass with probability 2^-128.
const weightBytes = 16

// ErrMismatch reports blobs that are not those of their piece's commitments.
var ErrMismatch = errors.New("the record does not match its commitments")

// CheckBlobs checks a run of a record's blobs, from the one at first, with one MSM. It also checks
// that all of the record's commitments are subgroup points, without which it could not be proved.
func (c *Commitments) CheckBlobs(committer kzg.Committer, first int, blobs []kzg.Blob) error {
	if first < 0 || len(blobs) == 0 || first > RecordBlobs-len(blobs) {
		return fmt.Errorf("a record has no %d blobs from blob %d", len(blobs), first)
	}
	var points [RecordBlobs]bls12381.G1Affine
	for i := range c {
		var err error
		if points[i], err = c[i].Point(); err != nil {
			return fmt.Errorf("%w: commitment %d: %w", ErrMismatch, i, err)
		}
	}
	terms, weights := make([]*kzg.Blob, len(blobs)), make([]fr.Element, len(blobs))
	for i := range blobs {
		var random [weightBytes]byte
		_, _ = rand.Read(random[:]) // never fails
		terms[i] = &blobs[i]
		weights[i].SetBytes(random[:])
	}
	combined := new(kzg.Blob)
	if err := kzg.CombineBlobs(combined, terms, weights); err != nil {
		return fmt.Errorf("%w: %w", ErrMismatch, err)
	}
	got, err := kzg.CommitBlob(committer, combined)
	if err != nil {
		return err
	}
	want, err := kzg.CombinePoints(points[first:][:len(blobs)], weights)
	if err == nil && got != want.Bytes() {
		return ErrMismatch
	}
	return err
}
