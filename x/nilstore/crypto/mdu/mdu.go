// Package mdu is the unit in which deals are stored: 64 blobs of user data in 8
// rows, each row coded to 12 slots, and a header by which any slot's shard can
// be checked alone.
package mdu

import (
	"errors"
	"fmt"
	"sync"
	"unsafe"

	"github.com/nilchain/nilchain/x/nilstore/crypto/erasure"
	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

// The shape of an MDU. Blob b is in row b/DataSlots and slot b%DataSlots.
const (
	Slots     = 12
	DataSlots = 8
	Rows      = 8
)

// Sizes that follow from the shape.
const (
	Blobs         = Rows * DataSlots
	ShardSize     = Rows * kzg.BlobSize
	BlobUserBytes = kzg.BlobSize / fr32.GroupSize * fr32.GroupBytes
	RowUserBytes  = DataSlots * BlobUserBytes
	UserBytes     = Blobs * BlobUserBytes

	// BlobHeight and Height are the heights of a blob and an MDU in the piece tree.
	BlobHeight = 12
	Height     = BlobHeight + 6
)

var (
	// ErrInvalidHeader reports a malformed header.
	ErrInvalidHeader = errors.New("invalid MDU header")
	// ErrMismatch reports a shard or blob that is not the one in the header.
	ErrMismatch = errors.New("data does not match the MDU header")
)

// Slot is a provider's place in a deal. The first DataSlots hold user data.
type Slot uint8

// IsData reports whether the slot holds user data rather than parity.
func (s Slot) IsData() bool { return s < DataSlots }

// Shard is one slot's blobs in row order.
type Shard [Rows]kzg.Blob

// Bytes returns the shard's own memory, as it is stored and sent.
func (s *Shard) Bytes() []byte { return (*[ShardSize]byte)(unsafe.Pointer(s))[:] }

// MDU is a header and its shards. It takes 12 MiB, so keep it behind a pointer
// and reuse it.
type MDU struct {
	Header Header
	Shards [Slots]Shard
}

// Count returns how many MDUs hold size bytes. An empty file has one.
func Count(size uint64) uint64 {
	if size == 0 {
		return 1
	}
	return (size-1)/UserBytes + 1
}

// Code returns the erasure code of a row.
func Code() *erasure.Code { return rowCode() }

var rowCode = sync.OnceValue(func() *erasure.Code {
	code, err := erasure.New(DataSlots, Slots)
	if err != nil {
		panic(err) // the arguments are constants
	}
	return code
})

// RebuildRow fills the non-nil entries of want from the first 8 non-nil entries
// of have, which the caller has verified or will verify the result of.
func RebuildRow(have, want [Slots]*kzg.Blob) error {
	var src, dst [Slots][]byte
	for slot := range Slots {
		if have[slot] != nil {
			src[slot] = have[slot][:]
		}
		if want[slot] != nil {
			dst[slot] = want[slot][:]
		}
	}
	return Code().Rebuild(src[:], dst[:])
}

func checkPlace(row int, slot Slot) error {
	if row < 0 || row >= Rows || slot >= Slots {
		return fmt.Errorf("an MDU has no row %d, slot %d", row, slot)
	}
	return nil
}

var blobPool = sync.Pool{New: func() any { return new(kzg.Blob) }}

// scratchBlob returns a blob of undefined content, to be put back in blobPool.
func scratchBlob() *kzg.Blob {
	blob, _ := blobPool.Get().(*kzg.Blob)
	return blob
}
