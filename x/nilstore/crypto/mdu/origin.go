package mdu

import (
	"fmt"
	"math/bits"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Origin ties an MDU's data shards to a CID by hashing alone, before the MDU has commitments.
type Origin struct {
	BlobRoots [Blobs]piece.Node
	// Path has the siblings from the MDU's piece root up to the file's.
	Path []piece.Node
}

// PathLength is that of an Origin's path in a file of that many MDUs.
func PathLength(mdus uint64) int { return bits.Len64(mdus - 1) }

// OriginSize is the length of a binary Origin in a file of that many MDUs.
func OriginSize(mdus uint64) int { return (Blobs + PathLength(mdus)) * piece.NodeSize }

// Bytes returns the blob roots, and then the path.
func (o *Origin) Bytes() []byte {
	data := make([]byte, 0, (Blobs+len(o.Path))*piece.NodeSize)
	for _, nodes := range [][]piece.Node{o.BlobRoots[:], o.Path} {
		for i := range nodes {
			data = append(data, nodes[i][:]...)
		}
	}
	return data
}

// CheckOrigin reads a binary Origin. It returns the blob roots if they are those of the CID's MDU at
// index, and otherwise ErrWrongCID.
func CheckOrigin(cid piece.CID, index uint64, data []byte) (blobRoots [Blobs]piece.Node, _ error) {
	count := Count(cid.Size)
	if cid.Size > piece.MaxSize || index >= count || len(data) != OriginSize(count) {
		return blobRoots, fmt.Errorf("%w: an origin of %d bytes does not fit MDU %d of %d",
			ErrWrongCID, len(data), index, count)
	}
	nodes := make([]piece.Node, len(data)/piece.NodeSize)
	for i := range nodes {
		nodes[i] = piece.Node(data[i*piece.NodeSize:])
	}
	blobRoots = [Blobs]piece.Node(nodes)
	return blobRoots, checkPath(cid, 0, index, PieceRoot(blobRoots), nodes[Blobs:])
}

// Tree is the part of a file's piece tree from its MDUs up, level by level.
type Tree [][]piece.Node

// NewTree takes the piece roots of all the MDUs.
func NewTree(roots []piece.Node) (tree Tree) {
	for ; len(roots) > 1; roots = parents(roots, Height+len(tree)-1) {
		tree = append(tree, roots)
	}
	return tree
}

// Path returns that of an MDU's Origin.
func (t Tree) Path(index uint64) (path []piece.Node) {
	for level, nodes := range t {
		path = append(path, nodeAt(nodes, index>>level^1, Height+level))
	}
	return path
}
