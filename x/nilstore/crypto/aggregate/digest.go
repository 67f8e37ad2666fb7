package aggregate

import (
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// blockSize is the padded size of the largest subtree hashed in one buffer.
const blockSize = 256 << 10

type block struct {
	data   [blockSize / fr32.GroupSize * fr32.GroupBytes]byte
	leaves [blockSize]byte
}

var blockPool = sync.Pool{New: func() any { return new(block) }}

// Digest is all that the builder needs to know of a file.
type Digest struct {
	CID piece.CID
	// Subtrees are the roots of the file's span in an unaligned layout, cut at
	// its alignment. Other layouts need only the CID.
	Subtrees []piece.Node
}

// Sum returns the digest of the next size bytes of r, and reads no further. Its
// error is io.ErrUnexpectedEOF if there are fewer.
func Sum(r io.Reader, size uint64) (Digest, error) {
	if size > piece.MaxSize {
		return Digest{}, fmt.Errorf("%d bytes are too many for a piece", size)
	}
	span, alignment := Layout{Unaligned: true}.Span(size)
	subtrees := make([]piece.Node, span/alignment)
	sum := sumSmall
	if span > blockSize {
		sum = sumLarge
	}
	if err := sum(r, size, alignment, subtrees); errors.Is(err, io.EOF) {
		return Digest{}, io.ErrUnexpectedEOF
	} else if err != nil {
		return Digest{}, err
	}
	return Digest{CID: piece.CID{Root: rootOver(subtrees, alignment), Size: size}, Subtrees: subtrees}, nil
}

func sumSmall(r io.Reader, size, subtreeSize uint64, subtrees []piece.Node) error {
	b, _ := blockPool.Get().(*block)
	defer blockPool.Put(b)
	if _, err := io.ReadFull(r, b.data[:size]); err != nil {
		return err
	}
	leaves := b.leaves[:subtreeSize*uint64(len(subtrees))]
	fr32.Pack(leaves, b.data[:size])
	for i := range subtrees {
		subtrees[i] = piece.Reduce(leaves[:subtreeSize])
		leaves = leaves[subtreeSize:]
	}
	return nil
}

func sumLarge(r io.Reader, size, subtreeSize uint64, subtrees []piece.Node) error {
	for i := range subtrees {
		want := min(size, Unpadded(subtreeSize))
		cid, err := piece.Sum(io.LimitReader(r, int64(want)))
		if err != nil {
			return err
		}
		if cid.Size < want {
			return io.ErrUnexpectedEOF
		}
		subtrees[i] = piece.Lift(cid.Root, piece.Height(want), heightOf(subtreeSize))
		size -= want
	}
	return nil
}
