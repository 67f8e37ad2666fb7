package aggregate

import (
	"io"
	"sort"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// hashSubtrees fills in the nodes of distinct, sorted claims from the deal's
// bytes, in one pass that skips the blocks which none of them touches.
func hashSubtrees(deal io.ReaderAt, tree extent, wanted []claim) error {
	b, _ := blockPool.Get().(*block)
	defer blockPool.Put(b)
	h := subtreeHasher{deal: deal, block: b}
	h.visit(tree, wanted, false, nil)
	return h.err
}

type subtreeHasher struct {
	deal  io.ReaderAt
	block *block
	err   error
}

// visit fills in the claims at or under a node, and returns the node if it is
// needed. leaves are the node's own, once they have been read.
func (h *subtreeHasher) visit(at extent, wanted []claim, needed bool, leaves []byte) (node piece.Node) {
	if h.err != nil || len(wanted) == 0 && !needed {
		return node
	}
	if len(wanted) > 0 && wanted[0].extent == at {
		wanted[0].node = h.visit(at, wanted[1:], true, leaves)
		return wanted[0].node
	}
	if leaves == nil && at.size <= blockSize {
		leaves, h.err = h.block.load(h.deal, at)
		if h.err != nil {
			return node
		}
	}
	if leaves != nil && len(wanted) == 0 {
		return piece.Reduce(leaves)
	}
	left, right := at.halves()
	split := sort.Search(len(wanted), func(i int) bool { return wanted[i].offset >= right.offset })
	leftNode := h.visit(left, wanted[:split], needed, leaves[:len(leaves)/2])
	rightNode := h.visit(right, wanted[split:], needed, leaves[len(leaves)/2:])
	if needed {
		node = piece.Join(leftNode, rightNode)
	}
	return node
}
