// Package aggregate packs many files into one deal in the format of FRC-0058,
// and proves that a file is there to someone who does not trust the packer.
//
// Each file is a data segment: a run of the deal's piece tree, listed in an
// index at the deal's end. Offsets and sizes called padded count the tree's
// leaves, which take 128 bytes for every 127 of the deal's own.
package aggregate

import (
	"errors"
	"fmt"
	"math/bits"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	// MinSize is an aggregate's least padded size, which is a power of two.
	MinSize uint64 = 512
	// MaxSize is its greatest.
	MaxSize uint64 = 1 << 40
	// MaxIndexEntries is the largest index, that of a plain deal of MaxSize.
	MaxIndexEntries = MaxSize / bytesPerPlainEntry
	// MaxSubtrees is the most subtrees that an unaligned data segment lies in.
	MaxSubtrees = 16

	bytesPerPlainEntry = 2048 * EntrySize
	minIndexEntries    = 4
)

// ErrInvalidLayout reports a deal that cannot be an aggregate of some layout.
var ErrInvalidLayout = errors.New("invalid aggregate layout")

// Layout is the extensions that an aggregate uses. The zero value is plain
// FRC-0058.
type Layout struct {
	// IndexEntries enlarges the index to this power of two. Zero means the
	// plain size.
	IndexEntries uint64 `json:"index_entries"`
	// Unaligned lets a data segment be any run of up to MaxSubtrees equal
	// subtrees, rather than one.
	Unaligned bool `json:"unaligned"`
}

// Validate returns ErrInvalidLayout unless the deal can have this layout.
func (l Layout) Validate(deal piece.CID) error {
	_, err := l.shapeOf(deal)
	return err
}

// Entries returns how many entries the index of a deal has room for.
func (l Layout) Entries(paddedSize uint64) uint64 {
	if l.IndexEntries != 0 {
		return l.IndexEntries
	}
	return max(minIndexEntries, paddedSize/bytesPerPlainEntry)
}

// Span returns the padded bytes that the builder gives a file of size bytes,
// at most piece.MaxSize, and the power of two that divides its offset.
func (l Layout) Span(size uint64) (span, alignment uint64) {
	tree := PaddedSize(size)
	if !l.Unaligned {
		return tree, tree
	}
	alignment = max(fr32.GroupSize, tree/MaxSubtrees)
	return alignment * ((max(size, 1)-1)/Unpadded(alignment) + 1), alignment
}

// PaddedSize returns the padded size of the piece tree over size bytes.
func PaddedSize(size uint64) uint64 { return piece.NodeSize << piece.Height(size) }

// Unpadded turns a padded offset or size, a multiple of 128, into deal bytes.
func Unpadded(padded uint64) uint64 { return padded / fr32.GroupSize * fr32.GroupBytes }

// heightOf returns the height of the lowest tree that covers padded bytes.
func heightOf(padded uint64) int { return bits.Len64((padded - 1) / piece.NodeSize) }

// shape is a valid layout applied to a deal's size. All its sizes are padded.
type shape struct {
	size       uint64
	indexStart uint64
	unaligned  bool
}

func (l Layout) shapeOf(deal piece.CID) (shape, error) {
	if deal.Size > MaxSize || deal.Size != Unpadded(PaddedSize(deal.Size)) {
		return shape{}, fmt.Errorf("%w: the deal has %d bytes, and an aggregate has 127 times a power of two, up to %d",
			ErrInvalidLayout, deal.Size, Unpadded(MaxSize))
	}
	return l.shape(PaddedSize(deal.Size))
}

func (l Layout) shape(size uint64) (shape, error) {
	if size < MinSize || size > MaxSize || bits.OnesCount64(size) != 1 {
		return shape{}, fmt.Errorf("%w: the padded size %d is not a power of two from %d to %d",
			ErrInvalidLayout, size, MinSize, MaxSize)
	}
	entries := l.Entries(size)
	least, most := Layout{}.Entries(size), min(size/2/EntrySize, MaxIndexEntries)
	if entries < least || entries > most || bits.OnesCount64(entries) != 1 {
		return shape{}, fmt.Errorf("%w: the index of this deal takes a power of two from %d to %d entries, not %d",
			ErrInvalidLayout, least, most, entries)
	}
	return shape{size: size, indexStart: size - entries*EntrySize, unaligned: l.Unaligned}, nil
}

func (s shape) entries() uint64 { return (s.size - s.indexStart) / EntrySize }

func (s shape) entryOffset(number uint64) uint64 { return s.indexStart + number*EntrySize }

// admit checks that a data segment may lie where the entry says.
func (s shape) admit(e Entry) error {
	_, count, err := e.subtrees()
	switch {
	case err != nil:
		return err
	case count > 1 && !s.unaligned:
		return errors.New("it is not one aligned subtree, as the deal's layout requires")
	case e.Size > s.indexStart || e.Offset > s.indexStart-e.Size:
		return errors.New("it does not end before the index")
	}
	return nil
}
