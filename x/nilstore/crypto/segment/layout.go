package segment

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// A segment's bytes fill the blobs of its source records in order. Numbers are big-endian.
//
//	HeaderSize bytes   the previous header, or zeros
//	1 byte             layoutVersion
//	4 bytes            the number of bytes in use, counted from the segment's first
//	8 bytes a blob     of the first frame to start in that blob, how many frames start before it in
//	                   the segment, and its position; zeros if none starts there
//	the body           the rest of an earlier segment's last frame, then more frames, then zeros
//
// A frame is a block's length in PrefixSize bytes, and the block.
const (
	layoutVersion = 1
	usedAt        = HeaderSize + 1
	marksAt       = usedAt + 4
	markSize      = 8

	// BlobBytes is how many of a segment's bytes a blob holds.
	BlobBytes = mdu.BlobUserBytes
	// PrefixSize is the length of the number that starts a frame.
	PrefixSize = 4
	// MaxBlockSize is above the 100 MiB that CometBFT allows.
	MaxBlockSize = 128 << 20
)

// ErrLayout reports committed bytes that are not a segment's.
var ErrLayout = errors.New("malformed history segment")

// Record is the data of a piece. It has the shape of a shard, so that providers treat both alike.
type Record = mdu.Shard

// Capacity is the number of bytes in a segment of that many source records.
func Capacity(records int) int { return records * RecordBlobs * BlobBytes }

// BodyStart is the position of the body in a segment of that many source records.
func BodyStart(records int) int { return marksAt + records*RecordBlobs*markSize }

// Unpack turns a source blob, in place, into its BlobBytes bytes of the segment.
func Unpack(blob *kzg.Blob) ([]byte, error) {
	var leaves kzg.Blob
	fr32.Reverse(leaves[:], blob[:])
	if err := fr32.Unpack(blob[:BlobBytes], leaves[:]); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrLayout, err)
	}
	return blob[:BlobBytes], nil
}

// Index says where a segment's blocks start.
type Index struct {
	// Used is the position at which the zero fill starts.
	Used int

	header Header
	marks  []byte
}

// ParseIndex reads the bytes of a segment's first blob, and checks its link to the segment before.
func ParseIndex(header Header, records int, first []byte) (*Index, error) {
	if records < 1 || 2*records > MaxPieces || len(first) < BodyStart(records) {
		return nil, fmt.Errorf("%w: %d bytes cannot index %d records", ErrLayout, len(first), records)
	}
	if version := first[HeaderSize]; version != layoutVersion {
		return nil, fmt.Errorf("segment %d has layout %d, and this program reads layout %d",
			header.Index, version, layoutVersion)
	}
	if header.Index > 0 {
		if previous, err := ParseHeader(first[:HeaderSize]); err != nil || previous.Hash() != header.Previous {
			return nil, fmt.Errorf("%w: segment %d does not start with the header before it", ErrLayout, header.Index)
		}
	}
	used := int64(binary.BigEndian.Uint32(first[usedAt:]))
	if used <= int64(BodyStart(records)) || used > int64(Capacity(records)) {
		return nil, fmt.Errorf("%w: segment %d claims %d bytes", ErrLayout, header.Index, used)
	}
	return &Index{Used: int(used), header: header, marks: first[marksAt:BodyStart(records)]}, nil
}

// Locate returns the position and the height of the first frame in the blob where a block starts.
// The block is that frame or a later one.
func (x *Index) Locate(height int64) (position int, at int64, err error) {
	first := x.header.FirstHeight
	if x.header.FirstOffset > 0 {
		first++
	}
	for mark := x.marks; len(mark) > 0 && height <= x.header.LastHeight; mark = mark[markSize:] {
		h, p := first+int64(binary.BigEndian.Uint32(mark)), int64(binary.BigEndian.Uint32(mark[4:]))
		if p != 0 && p < int64(x.Used) && h <= height {
			position, at = int(p), h
		}
	}
	if position == 0 {
		return 0, 0, fmt.Errorf("block %d does not start in segment %d", height, x.header.Index)
	}
	return position, at, nil
}
