package aggregate

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// EntrySize is the padded length of an index entry: two leaves.
const EntrySize = 2 * piece.NodeSize

// Where an entry's fields start, after the root.
const (
	offsetAt   = piece.NodeSize
	sizeAt     = offsetAt + 8
	checksumAt = sizeAt + 8
)

// chunkMask cuts the last byte of a leaf or node to leave 254 bits.
const chunkMask = 0x3f

// Entry is what the index says of a data segment. Offset and Size are padded.
type Entry struct {
	Root   piece.Node
	Offset uint64
	Size   uint64
}

// Bytes returns the entry's two leaves, which end in its checksum.
func (e Entry) Bytes() [EntrySize]byte {
	var data [EntrySize]byte
	copy(data[:], e.Root[:])
	binary.LittleEndian.PutUint64(data[offsetAt:], e.Offset)
	binary.LittleEndian.PutUint64(data[sizeAt:], e.Size)
	checksum := sha256.Sum256(data[:])
	copy(data[checksumAt:], checksum[:])
	data[EntrySize-1] &= chunkMask
	return data
}

// fileSizes returns the least and the most bytes that a file in this data
// segment can have. Its root does not tell how many zeros a file ends in.
func (e Entry) fileSizes() (least, most uint64) {
	if e.Size > fr32.GroupSize {
		least = Unpadded(piece.NodeSize<<(heightOf(e.Size)-1)) + 1
	}
	return least, Unpadded(e.Size)
}

// Holds reports whether the entry claims to hold the named file. Given the
// size it compares the tree's height too, as it must: the nodes at any level of
// a tree are the leaves of a lower tree with the same root.
func (e Entry) Holds(name piece.Name) bool {
	least, most := e.fileSizes()
	size, sized := name.Size()
	return e.Root == name.Root() && (!sized || least <= size && size <= most)
}

// parseEntry reads EntrySize bytes, and reports whether their checksum holds.
func parseEntry(data []byte) (Entry, bool) {
	e := Entry{
		Root:   piece.Node(data),
		Offset: binary.LittleEndian.Uint64(data[offsetAt:]),
		Size:   binary.LittleEndian.Uint64(data[sizeAt:]),
	}
	return e, e.Bytes() == [EntrySize]byte(data)
}

// node returns the parent of the entry's two leaves.
func (e Entry) node() piece.Node {
	data := e.Bytes()
	return piece.Join(piece.Node(data[:piece.NodeSize]), piece.Node(data[piece.NodeSize:]))
}

// subtrees cuts the data segment into the largest equal subtrees that are
// aligned both in the deal and in the file, and returns their size and number.
func (e Entry) subtrees() (size, count uint64, err error) {
	both := e.Offset | e.Size
	size = both & -both
	switch {
	case e.Size == 0 || size < fr32.GroupSize:
		return 0, 0, fmt.Errorf("offset %d and size %d are not whole groups of %d bytes",
			e.Offset, e.Size, fr32.GroupSize)
	case e.Size/size > MaxSubtrees:
		return 0, 0, fmt.Errorf("it lies in %d subtrees, and the limit is %d", e.Size/size, MaxSubtrees)
	}
	return size, e.Size / size, nil
}

// rootOver returns the root of the lowest tree that starts with 1 to
// MaxSubtrees subtrees of one padded size and is zero after them.
func rootOver(subtrees []piece.Node, size uint64) piece.Node {
	var level [MaxSubtrees]piece.Node
	count := copy(level[:], subtrees)
	for height := heightOf(size); count > 1; height++ {
		if count%2 == 1 {
			level[count] = piece.Zero(height)
			count++
		}
		count /= 2
		for i := range count {
			level[i] = piece.Join(level[2*i], level[2*i+1])
		}
	}
	return level[0]
}
