// Package segment is the unit in which the chain's history is stored: source records, as many
// parity records, and one KZG commitment by which any of them can be checked alone.
//
// Here a record is a history record, which is 8 blobs, and a piece is a history piece: one record with
// the header that verifies it.
package segment

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

const headerVersion = 1

// HeaderSize is the length of a binary header.
const HeaderSize = 1 + 8 + kzg.PointSize + sha256.Size + 4*8

// Hash is the SHA-256 of a binary header.
type Hash [sha256.Size]byte

// Header describes a segment. Offsets count a block's length prefix as part of it.
type Header struct {
	Index      uint64
	Commitment kzg.Commitment
	// Previous is the last header's hash, or zero in the first.
	Previous Hash
	// FirstOffset bytes of the block at FirstHeight lie in earlier segments.
	FirstHeight int64
	FirstOffset uint64
	// LastBytes bytes of the block at LastHeight lie here or earlier; 0 means all of them.
	LastHeight int64
	LastBytes  uint64
}

// Validate checks that the commitment is a subgroup point and that the segment moves history on.
func (h Header) Validate() error {
	if h.FirstHeight < 1 || h.LastHeight < h.FirstHeight ||
		h.LastHeight == h.FirstHeight && h.LastBytes != 0 && h.LastBytes <= h.FirstOffset {
		return fmt.Errorf("a segment cannot run from byte %d of block %d to byte %d of block %d",
			h.FirstOffset, h.FirstHeight, h.LastBytes, h.LastHeight)
	}
	if _, err := h.Commitment.Point(); err != nil {
		return fmt.Errorf("segment commitment: %w", err)
	}
	return nil
}

// Bytes returns the version and then the fields in order, with numbers as 8 big-endian bytes.
func (h Header) Bytes() []byte {
	// Fixed-size fields cannot fail.
	data, _ := binary.Append(append(make([]byte, 0, HeaderSize), headerVersion), binary.BigEndian, h)
	return data
}

// ParseHeader reads what Bytes writes. It does not decode the commitment.
func ParseHeader(data []byte) (h Header, err error) {
	if len(data) != HeaderSize {
		return h, fmt.Errorf("a segment header has %d bytes, not %d", HeaderSize, len(data))
	}
	if data[0] != headerVersion {
		return h, fmt.Errorf("segment header format %d is not supported", data[0])
	}
	_, err = binary.Decode(data[1:], binary.BigEndian, &h)
	return h, err
}

// Hash returns what the next header links to, and what validators vote on.
func (h Header) Hash() Hash { return sha256.Sum256(h.Bytes()) }
