package aggregate

import (
	"cmp"
	"errors"
	"slices"
	"sort"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// extent is the padded range under a node of the deal's tree.
type extent struct{ offset, size uint64 }

func (e extent) end() uint64 { return e.offset + e.size }

func (e extent) halves() (left, right extent) {
	half := e.size / 2
	return extent{e.offset, half}, extent{e.offset + half, half}
}

func (e extent) parent() extent  { return extent{e.offset &^ e.size, 2 * e.size} }
func (e extent) sibling() extent { return extent{e.offset ^ e.size, e.size} }

// compare orders extents as a walk from the root first meets them.
func (e extent) compare(other extent) int {
	return cmp.Or(cmp.Compare(e.offset, other.offset), cmp.Compare(other.size, e.size))
}

// claim says that a node of the deal's tree has some value.
type claim struct {
	extent
	node piece.Node
}

// fold returns the root that the claims lead to. It walks the tree from left to
// right and calls sibling for each largest subtree with no claim in it, so
// claims share every node that their paths have in common. The claims are
// aligned and within the tree; fold sorts them. It joins nodes at most once for
// each claim and sibling.
func fold(tree extent, claims []claim, sibling func(extent) (piece.Node, error)) (piece.Node, error) {
	slices.SortFunc(claims, func(a, b claim) int { return a.compare(b.extent) })
	for i := 1; i < len(claims); i++ {
		if claims[i].offset < claims[i-1].end() {
			return piece.Node{}, errors.New("its data segments overlap")
		}
	}
	return foldSorted(tree, claims, sibling)
}

func foldSorted(at extent, claims []claim, sibling func(extent) (piece.Node, error)) (piece.Node, error) {
	if len(claims) == 0 {
		return sibling(at)
	}
	if claims[0].size >= at.size {
		return claims[0].node, nil
	}
	left, right := at.halves()
	split := sort.Search(len(claims), func(i int) bool { return claims[i].offset >= right.offset })
	leftNode, err := foldSorted(left, claims[:split], sibling)
	if err != nil {
		return piece.Node{}, err
	}
	rightNode, err := foldSorted(right, claims[split:], sibling)
	if err != nil {
		return piece.Node{}, err
	}
	return piece.Join(leftNode, rightNode), nil
}
