package aggregate

import (
	"fmt"
	"slices"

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
	return a.shape.inclusion(extent{entry.Offset, entry.Size}, numbers[0], a.node), nil
}

func (s shape) inclusion(data extent, number uint32, node func(extent) piece.Node) Inclusion {
	path := func(at extent) Path {
		path := Path{Index: at.offset / at.size}
		for ; at.size < s.size; at = at.parent() {
			path.Siblings = append(path.Siblings, node(at.sibling()))
		}
		return path
	}
	return Inclusion{Subtree: path(data), Entry: path(extent{s.entryOffset(uint64(number)), EntrySize})}
}

// Inclusion verifies the proof, and returns the two paths of one of its files that lies in one subtree.
func (p *Proof) Inclusion(file, deal piece.CID, layout Layout) (Inclusion, error) {
	segments, err := p.Verify(deal, layout)
	if err != nil {
		return Inclusion{}, err
	}
	i := slices.IndexFunc(segments, func(s Segment) bool { return s.CID == file })
	if i < 0 {
		return Inclusion{}, fmt.Errorf("%w: it is not about %s", ErrInvalidProof, file)
	}
	m := p.members[i]
	if len(m.subtrees) != 1 {
		return Inclusion{}, fmt.Errorf("the file is unaligned: it lies in %d subtrees, and FRC-0058's proof covers one",
			len(m.subtrees))
	}
	// Verify has shown that none of these can fail.
	s, _ := layout.shapeOf(deal)
	_, claims, _ := p.claims(s)
	known, siblings := knownNodes{}, p.siblings
	for _, c := range claims {
		known[c.extent] = c.node
	}
	_, _ = fold(extent{0, s.size}, claims, func(at extent) (piece.Node, error) {
		known[at], siblings = siblings[0], siblings[1:]
		return known[at], nil
	})
	return s.inclusion(extent{m.offset, m.span}, m.number, known.node), nil
}

// knownNodes are nodes of a deal's tree that together cover all of it.
type knownNodes map[extent]piece.Node

// node returns one of them, or one above them.
func (k knownNodes) node(at extent) piece.Node {
	if node, found := k[at]; found {
		return node
	}
	left, right := at.halves()
	return piece.Join(k.node(left), k.node(right))
}

// Proof verifies the two paths, and returns them in the compact form.
func (in Inclusion) Proof(file, deal piece.CID, layout Layout) (*Proof, error) {
	segment, err := in.Verify(file, deal, layout)
	if err != nil {
		return nil, err
	}
	s, _ := layout.shapeOf(deal) // Verify has checked it.
	span, entryAt := PaddedSize(file.Size), in.Entry.Index*EntrySize
	known := knownNodes{}
	for at, path := range map[extent]Path{{segment.Offset, span}: in.Subtree, {entryAt, EntrySize}: in.Entry} {
		for _, sibling := range path.Siblings {
			known[at.sibling()], at = sibling, at.parent()
		}
	}
	proof := &Proof{members: []member{{
		uint32((entryAt - s.indexStart) / EntrySize), segment.Offset, span, file.Size, []piece.Node{file.Root},
	}}}
	return proof, proof.addSiblings(s, known.node)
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
