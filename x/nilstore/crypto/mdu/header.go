package mdu

import (
	"encoding/json"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// headerVersion is the first byte of a binary header, and a JSON one's version.
const headerVersion = 1

// HeaderSize is the length of a binary header.
const HeaderSize = 1 + Blobs*(kzg.PointSize+piece.NodeSize)

// Header lists an MDU's data blobs. Parity commitments are derived from it.
type Header struct {
	Commitments [Blobs]kzg.Commitment
	BlobRoots   [Blobs]piece.Node
}

// Roots is what the chain keeps of an MDU. Together they fix its header.
type Roots struct {
	// Commitments is the Merkle root over the rows of commitments.
	Commitments merkle.Hash `json:"commitments"`
	// Piece is the root of the MDU's subtree of the piece tree.
	Piece piece.Node `json:"piece"`
}

// Row is the commitments of one row's data blobs.
type Row [DataSlots]kzg.Commitment

// Leaf returns the row's leaf in the tree under Roots.Commitments.
func (r *Row) Leaf() merkle.Hash {
	data := make([]byte, 0, DataSlots*kzg.PointSize)
	for i := range r {
		data = append(data, r[i][:]...)
	}
	return merkle.Leaf(data)
}

// Row returns the header's own copy of a row, which must be below Rows.
func (h *Header) Row(row int) *Row { return (*Row)(h.Commitments[row*DataSlots:]) }

// ShardCommitments are those of a data shard's blobs, in row order.
type ShardCommitments [Rows]kzg.Commitment

// Column returns the commitments of a data slot.
func (h *Header) Column(slot Slot) (column ShardCommitments) {
	for row := range column {
		column[row] = h.Row(row)[slot]
	}
	return column
}

// SetColumn replaces the commitments of a data slot.
func (h *Header) SetColumn(slot Slot, column ShardCommitments) {
	for row, commitment := range column {
		h.Row(row)[slot] = commitment
	}
}

// RowPath returns the Merkle path from a row to Roots.Commitments.
func (h *Header) RowPath(row int) []merkle.Hash { return merkle.Path(h.rowLeaves(), row) }

func (h *Header) rowLeaves() []merkle.Hash {
	leaves := make([]merkle.Hash, Rows)
	for row := range leaves {
		leaves[row] = h.Row(row).Leaf()
	}
	return leaves
}

// Roots returns the roots to compare with chain state before trusting h.
func (h *Header) Roots() Roots {
	return Roots{Commitments: merkle.Root(h.rowLeaves()), Piece: PieceRoot(h.BlobRoots)}
}

// PieceRoot returns the root over an MDU's blob roots.
func PieceRoot(level [Blobs]piece.Node) piece.Node {
	for width := Blobs / 2; width > 0; width /= 2 {
		for i := range width {
			level[i] = piece.Join(level[2*i], level[2*i+1])
		}
	}
	return level[0]
}

// MarshalBinary returns HeaderSize bytes: the version, the commitments, then
// the blob roots. It never fails.
func (h Header) MarshalBinary() ([]byte, error) {
	data := append(make([]byte, 0, HeaderSize), headerVersion)
	for i := range h.Commitments {
		data = append(data, h.Commitments[i][:]...)
	}
	for i := range h.BlobRoots {
		data = append(data, h.BlobRoots[i][:]...)
	}
	return data, nil
}

// UnmarshalBinary reads what MarshalBinary writes. It does not decode points.
func (h *Header) UnmarshalBinary(data []byte) error {
	if len(data) != HeaderSize {
		return fmt.Errorf("%w: %d bytes, want %d", ErrInvalidHeader, len(data), HeaderSize)
	}
	if data[0] != headerVersion {
		return fmt.Errorf("%w: version %d, want %d", ErrInvalidHeader, data[0], headerVersion)
	}
	data = data[1:]
	for i := range h.Commitments {
		data = data[copy(h.Commitments[i][:], data):]
	}
	for i := range h.BlobRoots {
		data = data[copy(h.BlobRoots[i][:], data):]
	}
	return nil
}

// headerJSON has slices of strings, since encoding/json would pad or cut an
// array, and skip a null, without a word.
type headerJSON struct {
	Version     int      `json:"version"`
	Commitments []string `json:"commitments"`
	BlobRoots   []string `json:"blob_roots"`
}

// MarshalJSON returns the version, and the commitments and blob roots in hex.
func (h Header) MarshalJSON() ([]byte, error) {
	out := headerJSON{Version: headerVersion}
	for i := range Blobs {
		out.Commitments = append(out.Commitments, "0x"+h.Commitments[i].String())
		out.BlobRoots = append(out.BlobRoots, "0x"+h.BlobRoots[i].String())
	}
	return json.Marshal(out)
}

// UnmarshalJSON reads what MarshalJSON writes. It does not decode points.
func (h *Header) UnmarshalJSON(data []byte) error {
	var in headerJSON
	if err := json.Unmarshal(data, &in); err != nil {
		return fmt.Errorf("%w: %w", ErrInvalidHeader, err)
	}
	if in.Version != headerVersion {
		return fmt.Errorf("%w: version %d, want %d", ErrInvalidHeader, in.Version, headerVersion)
	}
	if len(in.Commitments) != Blobs || len(in.BlobRoots) != Blobs {
		return fmt.Errorf("%w: %d commitments and %d blob roots, want %d of each",
			ErrInvalidHeader, len(in.Commitments), len(in.BlobRoots), Blobs)
	}
	var parsed Header
	for i := range Blobs {
		err := parsed.Commitments[i].UnmarshalText([]byte(in.Commitments[i]))
		if err == nil {
			err = parsed.BlobRoots[i].UnmarshalText([]byte(in.BlobRoots[i]))
		}
		if err != nil {
			return fmt.Errorf("%w: blob %d: %w", ErrInvalidHeader, i, err)
		}
	}
	*h = parsed
	return nil
}
