// Package mismatch proves that an MDU's header contradicts itself: the blob
// under one of its commitments does not have the blob root listed beside it.
// Providers answer for the commitments and readers check the roots, so such a
// deal can be stored and proved but never read.
//
// The proof carries the blob. In place of an MSM, the verifier checks one
// opening of the commitment, at a point that hashes the blob and the commitment.
package mismatch

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
)

const (
	version = 1
	// pointDomain keeps the opening's point apart from any other use of SHA-256.
	pointDomain = "nilstore/mismatch/v1"
	// pathLength is the depth of a blob root below its MDU's piece root.
	pathLength = mdu.Height - mdu.BlobHeight
)

// Where each field of a proof starts, after the version.
const (
	evidenceAt = 1
	rootAt     = evidenceAt + possession.EvidenceSize
	pathAt     = rootAt + piece.NodeSize
	openingAt  = pathAt + pathLength*piece.NodeSize
	blobAt     = openingAt + kzg.PointSize

	// ProofSize is the length of every proof.
	ProofSize = blobAt + kzg.BlobSize
)

var (
	// ErrInvalidProof reports a proof that is malformed or not about the MDU.
	ErrInvalidProof = errors.New("invalid mismatch proof")
	// ErrNoMismatch reports a blob that has its blob root.
	ErrNoMismatch = errors.New("the blob matches its blob root")
)

// Prove accuses data blob index of the MDU with header h, for one MSM. It
// fails unless the blob is the one committed to and lacks its blob root.
func Prove(c kzg.Committer, h *mdu.Header, index int, blob *kzg.Blob) ([]byte, error) {
	if index < 0 || index >= mdu.Blobs {
		return nil, fmt.Errorf("an MDU has no blob %d", index)
	}
	proof, err := assemble(c, h, index, blob)
	if err != nil {
		return nil, err
	}
	if err := Verify(h.Roots(), index, proof); err != nil {
		return nil, err
	}
	return proof, nil
}

func assemble(c kzg.Committer, h *mdu.Header, index int, blob *kzg.Blob) ([]byte, error) {
	opening, _, err := kzg.Open(c, blob, point(h.Commitments[index], blob))
	if err != nil {
		return nil, err
	}
	proof := append(make([]byte, 0, ProofSize), version)
	proof = append(proof, possession.NewEvidence(h, index/mdu.DataSlots).Bytes()...)
	proof = append(proof, h.BlobRoots[index][:]...)
	level := h.BlobRoots
	for depth := range pathLength {
		proof = append(proof, level[index>>depth^1][:]...)
		for i := range mdu.Blobs >> (depth + 1) {
			level[i] = piece.Join(level[2*i], level[2*i+1])
		}
	}
	proof = append(proof, opening[:]...)
	return append(proof, blob[:]...), nil
}

// Verify returns nil if the proof shows that data blob index of the MDU with
// these roots does not match its blob root, or is not valid Fr32. It is
// deterministic, and costs at most about 4,100 short hashes, one hash and one
// evaluation of the blob, and one pairing check.
func Verify(roots mdu.Roots, index int, proof []byte) error {
	commitment, blobRoot, err := accused(roots, index, proof)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrInvalidProof, err)
	}
	blob := (*kzg.Blob)(proof[blobAt:])
	if hasRoot(blob, blobRoot) {
		return ErrNoMismatch
	}
	z := point(commitment, blob)
	y, err := kzg.Evaluate(blob, z)
	if err == nil {
		err = kzg.Verify(commitment, z, y, kzg.Proof(proof[openingAt:]))
	}
	if err != nil {
		return fmt.Errorf("%w: the blob is not the one committed to: %w", ErrInvalidProof, err)
	}
	return nil
}

// accused returns the commitment and the blob root that the MDU has at index.
func accused(roots mdu.Roots, index int, proof []byte) (commitment kzg.Commitment, blobRoot piece.Node, err error) {
	switch {
	case index < 0 || index >= mdu.Blobs:
		return commitment, blobRoot, fmt.Errorf("an MDU has no blob %d", index)
	case len(proof) != ProofSize:
		return commitment, blobRoot, fmt.Errorf("it has %d bytes, not %d", len(proof), ProofSize)
	case proof[0] != version:
		return commitment, blobRoot, fmt.Errorf("its version is %d, not %d", proof[0], version)
	}
	evidence, err := possession.ParseEvidence(proof[evidenceAt:rootAt])
	if err == nil {
		err = merkle.Verify(roots.Commitments, evidence.Row.Leaf(), index/mdu.DataSlots, mdu.Rows, evidence.Path[:])
	}
	if err != nil {
		return commitment, blobRoot, fmt.Errorf("its row of commitments: %w", err)
	}
	node := piece.Node(proof[rootAt:])
	for depth := range pathLength {
		sibling := piece.Node(proof[pathAt+depth*piece.NodeSize:])
		if index>>depth&1 == 0 {
			node = piece.Join(node, sibling)
		} else {
			node = piece.Join(sibling, node)
		}
	}
	if node != roots.Piece {
		return commitment, blobRoot, errors.New("its blob root does not lead to the MDU's piece root")
	}
	return evidence.Row[index%mdu.DataSlots], piece.Node(proof[rootAt:]), nil
}

// hasRoot reports whether the blob is valid Fr32 with the given root. It uses
// piece.Join, not the vector code that consensus keeps clear of.
func hasRoot(blob *kzg.Blob, root piece.Node) bool {
	var frontier []piece.Node
	for i := range kzg.ChunksPerBlob {
		var leaf piece.Node
		for j := range leaf {
			leaf[j] = blob[(i+1)*fr32.ChunkSize-1-j]
		}
		if leaf[piece.NodeSize-1]>>6 != 0 {
			return false
		}
		frontier = piece.Push(frontier, uint64(i), leaf)
	}
	return frontier[0] == root
}

// point returns where to open. A blob other than the committed one agrees with
// it at fewer than 4,096 points, and is fixed before this one is known.
func point(commitment kzg.Commitment, blob *kzg.Blob) kzg.Scalar {
	hash := sha256.New()
	hash.Write([]byte(pointDomain))
	hash.Write(commitment[:])
	hash.Write(blob[:])
	return kzg.ScalarFromHash([sha256.Size]byte(hash.Sum(nil)))
}
