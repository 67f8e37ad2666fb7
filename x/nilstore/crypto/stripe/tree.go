package stripe

import (
	"math/bits"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
)

// tree is the Merkle tree over one stripe's shares, with its nodes in left-to-right order. A node
// that is not known is zero.
type tree []merkle.Hash

func newTree(leaves int) tree { return make(tree, 2*leaves-1) }

func (t tree) leaves() int { return (len(t) + 1) / 2 }

// middle is where the subtree over the leaves from lo up to hi splits.
func middle(lo, hi int) int { return lo + 1<<(bits.Len(uint(hi-lo-1))-1) }

func (t tree) node(lo, hi int) *merkle.Hash {
	if hi-lo == 1 {
		return &t[2*lo]
	}
	return &t[2*middle(lo, hi)-1]
}

func (t tree) root() merkle.Hash { return *t.node(0, t.leaves()) }

func (t tree) setLeaves(shares [][]byte) {
	for i, share := range shares {
		t[2*i] = merkle.Leaf(share)
	}
}

// join computes the nodes above the given leaves, which ascend. Those leaves and their gaps must be set.
func (t tree) join(lo, hi int, indexes []int) merkle.Hash {
	node := t.node(lo, hi)
	if len(indexes) > 0 && hi-lo > 1 {
		mid := middle(lo, hi)
		left, _ := slices.BinarySearch(indexes, mid)
		*node = merkle.Root([]merkle.Hash{t.join(lo, mid, indexes[:left]), t.join(mid, hi, indexes[left:])})
	}
	return *node
}

// gaps visits, from the left, the largest subtrees that hold none of the given leaves.
func gaps(lo, hi int, indexes []int, visit func(lo, hi int)) {
	if len(indexes) == 0 {
		visit(lo, hi)
	} else if len(indexes) < hi-lo {
		mid := middle(lo, hi)
		left, _ := slices.BinarySearch(indexes, mid)
		gaps(lo, mid, indexes[:left], visit)
		gaps(mid, hi, indexes[left:], visit)
	}
}

// An opening is some shares of a stripe, in ascending order, and then the hashes of their gaps.

func (l Layout) openingSize(indexes []int) int {
	size := len(indexes) * l.shareSize
	gaps(0, l.code.Shares, indexes, func(int, int) { size += merkle.HashSize })
	return size
}

func (t tree) appendOpening(out []byte, indexes []int, shares [][]byte) []byte {
	for _, i := range indexes {
		out = append(out, shares[i]...)
	}
	gaps(0, t.leaves(), indexes, func(lo, hi int) { out = append(out, t.node(lo, hi)[:]...) })
	return out
}

// open reads an opening of the right size into t and shares, and returns the root that it leads to.
func (t tree) open(opening []byte, indexes []int, shares [][]byte, shareSize int) merkle.Hash {
	for _, i := range indexes {
		shares[i], opening = opening[:shareSize:shareSize], opening[shareSize:]
		t[2*i] = merkle.Leaf(shares[i])
	}
	gaps(0, t.leaves(), indexes, func(lo, hi int) { opening = opening[copy(t.node(lo, hi)[:], opening):] })
	return t.join(0, t.leaves(), indexes)
}
