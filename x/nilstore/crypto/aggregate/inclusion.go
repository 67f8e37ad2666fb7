package aggregate

import (
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Inclusion is the proof of one aligned data segment as FRC-0058 writes it, for
// exchange with other implementations. Proof is the compact form.
type Inclusion struct {
	Subtree Path `json:"subtree_proof"`
	Entry   Path `json:"index_proof"`
}

// Path is a Merkle proof of one node.
type Path struct {
	// Index counts the nodes to its left at its level.
	Index uint64 `json:"index"`
	// Siblings go from the node's own to the root's child.
	Siblings []piece.Node `json:"path"`
}

// Inclusion returns the two paths of a file that lies in one subtree.
func (a *Aggregate) Inclusion(file int) (Inclusion, error) {
	numbers, err := a.entryNumbers([]int{file})
	if err != nil {
		return Inclusion{}, err
	}
	entry := a.Entry(file)
	if _, count, _ := entry.subtrees(); count != 1 {
		return Inclusion{}, fmt.Errorf("file %d lies in %d subtrees, so only a Proof covers it", file, count)
	}
	return Inclusion{
		Subtree: a.path(extent{entry.Offset, entry.Size}),
		Entry:   a.path(extent{a.shape.entryOffset(uint64(numbers[0])), EntrySize}),
	}, nil
}

func (a *Aggregate) path(at extent) Path {
	path := Path{Index: at.offset / at.size}
	for ; at.size < a.shape.size; at = (extent{at.offset &^ at.size, 2 * at.size}) {
		path.Siblings = append(path.Siblings, a.node(extent{at.offset ^ at.size, at.size}))
	}
	return path
}

// Verify shows of one file what Proof.Verify does, and returns its place.
func (in Inclusion) Verify(file, deal piece.CID, layout Layout) (Segment, error) {
	s, err := layout.shapeOf(deal)
	if err != nil {
		return Segment{}, err
	}
	size := PaddedSize(min(file.Size, MaxSize))
	entry := Entry{Root: file.Root, Offset: in.Subtree.Index * size, Size: size}
	switch {
	case !in.Subtree.leads(file.Root, size, deal):
		return Segment{}, fmt.Errorf("%w: the subtree does not lead to the deal's CID", ErrInvalidProof)
	case !in.Entry.leads(entry.node(), EntrySize, deal):
		return Segment{}, fmt.Errorf("%w: the entry does not lead to the deal's CID", ErrInvalidProof)
	case in.Entry.Index*EntrySize < s.indexStart:
		return Segment{}, fmt.Errorf("%w: the entry is outside the index", ErrInvalidProof)
	}
	if err := s.admit(entry); err != nil {
		return Segment{}, fmt.Errorf("%w: %w", ErrInvalidProof, err)
	}
	return Segment{CID: file, Offset: entry.Offset}, nil
}

// leads reports whether the path ties a node over size padded bytes to the deal.
func (p Path) leads(node piece.Node, size uint64, deal piece.CID) bool {
	if len(p.Siblings) != piece.Height(deal.Size)-heightOf(size) || p.Index>>len(p.Siblings) != 0 {
		return false
	}
	for level, sibling := range p.Siblings {
		if p.Index>>level&1 == 0 {
			node = piece.Join(node, sibling)
		} else {
			node = piece.Join(sibling, node)
		}
	}
	return node == deal.Root
}
