package aggregate

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Index is the entries of a deal's index that could be true.
type Index struct {
	shape   shape
	entries []Entry
}

// ReadIndex reads the index from the bytes of a deal of dealSize bytes. It
// skips entries with a wrong checksum, entries that the layout forbids or that
// reach outside the data, and exact repeats.
//
// The index alone cannot tell which of two conflicting entries is true, and
// coming first must not decide it, so both remain. Check settles them all; a
// reader of one file tries what Find returns until the bytes have its CID.
func ReadIndex(deal io.ReaderAt, dealSize uint64, layout Layout) (*Index, error) {
	return ReadIndexStart(deal, dealSize, layout, MaxIndexEntries)
}

// ReadIndexStart is ReadIndex for the index's first places only, an even number.
func ReadIndexStart(deal io.ReaderAt, dealSize uint64, layout Layout, places uint64) (*Index, error) {
	s, err := layout.shapeOf(piece.CID{Size: dealSize})
	if err != nil {
		return nil, err
	}
	end := s.entryOffset(min(places&^1, s.entries()))
	b, _ := blockPool.Get().(*block)
	defer blockPool.Put(b)
	index := &Index{shape: s}
	seen := map[Entry]bool{}
	for offset := s.indexStart; offset < end; offset += blockSize {
		leaves, err := b.load(deal, extent{offset, min(blockSize, end-offset)})
		if err != nil {
			return nil, fmt.Errorf("reading the index: %w", err)
		}
		for data := range slices.Chunk(leaves, EntrySize) {
			if [EntrySize]byte(data) == [EntrySize]byte{} {
				continue
			}
			if entry, ok := parseEntry(data); ok && s.admit(entry) == nil && !seen[entry] {
				seen[entry] = true
				index.entries = append(index.entries, entry)
			}
		}
	}
	return index, nil
}

// load returns the leaves of a padded range of at most blockSize.
func (b *block) load(deal io.ReaderAt, at extent) ([]byte, error) {
	data := b.data[:Unpadded(at.size)]
	if n, err := deal.ReadAt(data, int64(Unpadded(at.offset))); n < len(data) {
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return nil, err
	}
	fr32.Pack(b.leaves[:at.size], data)
	return b.leaves[:at.size], nil
}

// Entries returns the entries, in the index's order unless they were settled.
// The caller must not change them.
func (x *Index) Entries() []Entry { return x.entries }

// Find returns the entries that claim to hold a file, largest first: a v1 name
// also fits any smaller data segment made of a level of the file's own tree.
func (x *Index) Find(name piece.Name) []Entry {
	var found []Entry
	for _, entry := range x.entries {
		if entry.Holds(name) {
			found = append(found, entry)
		}
	}
	slices.SortStableFunc(found, func(a, b Entry) int { return cmp.Compare(b.Size, a.Size) })
	return found
}

// Check returns the index without the entries that the deal's bytes contradict,
// and with one entry for each root and size. True entries may still overlap, as
// a part of a file is a file too, and dropping either would hide it. However
// entries overlap, Check reads and hashes no byte twice.
func (x *Index) Check(deal io.ReaderAt) (*Index, error) {
	var wanted []claim
	for _, entry := range x.entries {
		size, count, _ := entry.subtrees()
		for i := range count {
			wanted = append(wanted, claim{extent: extent{entry.Offset + i*size, size}})
		}
	}
	slices.SortFunc(wanted, func(a, b claim) int { return a.compare(b.extent) })
	wanted = slices.Compact(wanted)
	if err := hashSubtrees(deal, extent{0, x.shape.size}, wanted); err != nil {
		return nil, fmt.Errorf("checking the index: %w", err)
	}

	checked := &Index{shape: x.shape}
	seen := map[Entry]bool{}
	for _, entry := range x.entries {
		size, count, _ := entry.subtrees()
		var subtrees [MaxSubtrees]piece.Node
		for i := range count {
			at, _ := slices.BinarySearchFunc(wanted, extent{entry.Offset + i*size, size}, claim.compare)
			subtrees[i] = wanted[at].node
		}
		anywhere := Entry{Root: entry.Root, Size: entry.Size}
		if !seen[anywhere] && rootOver(subtrees[:count], size) == entry.Root {
			seen[anywhere] = true
			checked.entries = append(checked.entries, entry)
		}
	}
	return checked, nil
}

// Settle is Check for only those entries that share their root with another.
// An honest index seldom has any, and then it reads nothing.
func (x *Index) Settle(deal io.ReaderAt) (*Index, error) {
	claims := make(map[piece.Node]int, len(x.entries))
	for _, entry := range x.entries {
		claims[entry.Root]++
	}
	settled, rivals := &Index{shape: x.shape}, &Index{shape: x.shape}
	for _, entry := range x.entries {
		if claims[entry.Root] == 1 {
			settled.entries = append(settled.entries, entry)
		} else {
			rivals.entries = append(rivals.entries, entry)
		}
	}
	rivals, err := rivals.Check(deal)
	if err != nil {
		return nil, err
	}
	settled.entries = append(settled.entries, rivals.entries...)
	return settled, nil
}

// Shortest returns the CID of the shortest file that a checked entry holds: its
// bytes without their final zeros. That is the file that was stored, unless it
// ended in zeros; only a v2 CID tells how many.
func (e Entry) Shortest(deal io.ReaderAt) (piece.CID, error) {
	least, size := e.fileSizes()
	buffer := make([]byte, min(size-least, 64<<10))
	for size > least {
		tail := buffer[:min(size-least, uint64(len(buffer)))]
		if n, err := deal.ReadAt(tail, int64(Unpadded(e.Offset)+size)-int64(len(tail))); n < len(tail) {
			return piece.CID{}, err
		}
		for _, b := range slices.Backward(tail) {
			if b != 0 {
				return piece.CID{Root: e.Root, Size: size}, nil
			}
			size--
		}
	}
	return piece.CID{Root: e.Root, Size: size}, nil
}
