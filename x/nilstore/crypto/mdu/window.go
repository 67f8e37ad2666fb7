package mdu

import (
	"fmt"
	"math/bits"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// A reader checks the piece roots of one window against the CID, and so needs no others. The chain
// keeps the root of each group, and so makes a window's path without reading every MDU. Both are
// subtrees of the piece tree.
const (
	windowLevels, groupLevels = 6, 10

	// WindowSize is the number of MDUs in a window.
	WindowSize = 1 << windowLevels
	// GroupSize is the number of MDUs in a group.
	GroupSize = 1 << groupLevels
)

// rootAndPath returns the root that is some levels above nodes of a height, which zeros follow, and the
// siblings on the way to it from one of them.
func rootAndPath(nodes []piece.Node, index uint64, height, levels int) (root piece.Node, path []piece.Node) {
	for range levels {
		path = append(path, nodeAt(nodes, index^1, height))
		nodes, index, height = parents(nodes, height), index/2, height+1
	}
	return nodeAt(nodes, 0, height), path
}

func nodeAt(nodes []piece.Node, index uint64, height int) piece.Node {
	if index < uint64(len(nodes)) {
		return nodes[index]
	}
	return piece.Zero(height)
}

func parents(nodes []piece.Node, height int) []piece.Node {
	above := make([]piece.Node, (len(nodes)+1)/2)
	for i := range uint64(len(above)) {
		above[i] = piece.Join(nodes[2*i], nodeAt(nodes, 2*i+1, height))
	}
	return above
}

// GroupRoot returns the root over the piece roots of up to GroupSize MDUs.
func GroupRoot(roots []piece.Node) piece.Node {
	root, _ := rootAndPath(roots, 0, Height, groupLevels)
	return root
}

// GroupEndedBy returns the root of the group that appending an MDU's root would make whole, if any.
func (a Assembly) GroupEndedBy(root piece.Node) (group piece.Node, whole bool) {
	if (a.Count+1)%GroupSize != 0 {
		return group, false
	}
	frontier := piece.Push(slices.Clone(a.Frontier), GroupSize-1, root)
	return frontier[len(frontier)-1], true
}

// WindowPath returns the siblings from an MDU's window up to the root of a file of count MDUs, given
// the piece roots in its group and, if there are several, the roots of all groups.
func WindowPath(count, index uint64, own, groups []piece.Node) []piece.Node {
	levels := bits.Len64(count - 1)
	_, low := rootAndPath(own, index%GroupSize, Height, min(levels, groupLevels))
	_, high := rootAndPath(groups, index/GroupSize, Height+groupLevels, levels-groupLevels)
	return append(low, high...)[min(levels, windowLevels):]
}

// CheckWindow returns ErrWrongCID unless the roots are those of the CID's window that has the MDU at index.
func CheckWindow(cid piece.CID, index uint64, roots, path []piece.Node) error {
	count, window := Count(cid.Size), index/WindowSize
	levels := bits.Len64(count - 1)
	if cid.Size > piece.MaxSize || index >= count || uint64(len(roots)) != min(WindowSize, count-window*WindowSize) ||
		len(path) != max(levels-windowLevels, 0) {
		return fmt.Errorf("%w: %d roots and a path of %d do not fit MDU %d of %d",
			ErrWrongCID, len(roots), len(path), index, count)
	}
	root, _ := rootAndPath(roots, 0, Height, min(levels, windowLevels))
	return checkPath(cid, windowLevels, window, root, path)
}

// checkPath climbs to the CID from a node that is some levels above the MDUs.
func checkPath(cid piece.CID, levels int, index uint64, root piece.Node, path []piece.Node) error {
	for i, sibling := range path {
		switch level := levels + i; {
		case index>>i&1 == 1:
			root = piece.Join(sibling, root)
		case (index>>i+1)<<level >= Count(cid.Size) && sibling != piece.Zero(Height+level):
			return fmt.Errorf("%w: there is data beyond its size", ErrWrongCID)
		default:
			root = piece.Join(root, sibling)
		}
	}
	return checkRoot(root, cid)
}
