package possession

import (
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
)

// pathLength is the depth of the Merkle tree over an MDU's 8 rows.
const pathLength = 3

// EvidenceSize is the length of encoded Evidence.
const EvidenceSize = mdu.DataSlots*kzg.PointSize + pathLength*merkle.HashSize

// Evidence ties a sampled blob to chain state: its row's commitments, and the
// path from that row to the MDU's root.
type Evidence struct {
	Row  mdu.Row
	Path [pathLength]merkle.Hash
}

// NewEvidence returns the evidence for a row, which must be below mdu.Rows.
func NewEvidence(h *mdu.Header, row int) Evidence {
	return Evidence{Row: *h.Row(row), Path: [pathLength]merkle.Hash(h.RowPath(row))}
}

// Bytes returns the commitments followed by the path, lowest sibling first.
func (e Evidence) Bytes() []byte {
	data := make([]byte, 0, EvidenceSize)
	for i := range e.Row {
		data = append(data, e.Row[i][:]...)
	}
	for i := range e.Path {
		data = append(data, e.Path[i][:]...)
	}
	return data
}

// ParseEvidence reads what Bytes writes. It does not decode points.
func ParseEvidence(data []byte) (Evidence, error) {
	var e Evidence
	if len(data) != EvidenceSize {
		return e, fmt.Errorf("evidence has %d bytes, want %d", len(data), EvidenceSize)
	}
	for i := range e.Row {
		data = data[copy(e.Row[i][:], data):]
	}
	for i := range e.Path {
		data = data[copy(e.Path[i][:], data):]
	}
	return e, nil
}
