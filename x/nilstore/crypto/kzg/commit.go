package kzg

import (
	"fmt"
	"runtime"

	"github.com/consensys/gnark-crypto/ecc"
	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/parallel"
)

// maxTasks is the most tasks that gnark accepts for one MSM.
const maxTasks = 1024

// Committer computes EIP-4844 commitments. Implementations are safe for
// concurrent use and spread a call over every core.
type Committer interface {
	// Commit returns the blobs' commitments in order. Its error wraps
	// ErrNonCanonical if a chunk is not below r.
	Commit(blobs []*Blob) ([]Commitment, error)
}

// NewCommitter returns the reference Committer, on gnark-crypto's general MSM.
// The setup is loaded by the first commitment.
func NewCommitter() Committer { return stockCommitter{} }

type stockCommitter struct{}

func (stockCommitter) Commit(blobs []*Blob) ([]Commitment, error) {
	commitments := make([]Commitment, len(blobs))
	tasks := min(max(runtime.GOMAXPROCS(0)/max(len(blobs), 1), 1), maxTasks)
	err := parallel.For(len(blobs), func(i int) error {
		scalars := make([]fr.Element, ChunksPerBlob)
		for j := range scalars {
			var err error
			if scalars[j], err = Scalar(blobs[i][j*ChunkSize:]).Element(); err != nil {
				return fmt.Errorf("blob %d, chunk %d: %w", i, j, err)
			}
		}
		var sum bls12381.G1Affine
		if _, err := sum.MultiExp(LagrangeBasis(), scalars, ecc.MultiExpConfig{NbTasks: tasks}); err != nil {
			return fmt.Errorf("blob %d: %w", i, err)
		}
		commitments[i] = sum.Bytes()
		return nil
	})
	if err != nil {
		return nil, err
	}
	return commitments, nil
}

// CommitBlob returns the commitment of a single blob.
func CommitBlob(c Committer, blob *Blob) (Commitment, error) {
	commitments, err := c.Commit([]*Blob{blob})
	if err != nil {
		return Commitment{}, err
	}
	return commitments[0], nil
}
