package aggregate

import (
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	// MaxProofBytes is the length of the longest encoded Proof.
	MaxProofBytes = 512 << 10
	// MaxSegments is the most data segments that one Proof covers.
	MaxSegments = 4096
)

// ErrInvalidProof reports a proof that is malformed or false.
var ErrInvalidProof = errors.New("invalid inclusion proof")

// Segment is a file's place in a deal. Offset is padded.
type Segment struct {
	CID    piece.CID
	Offset uint64
}

// Proof shows that one or more data segments, and an index entry for each, are
// in a deal. It is FRC-0058's two Merkle proofs for each, with their common
// nodes shared.
type Proof struct {
	members  []member // by rising entry number
	siblings []piece.Node
}

// member is what a Proof says of one data segment.
type member struct {
	number   uint32 // of its index entry
	offset   uint64
	span     uint64 // padded
	fileSize uint64
	subtrees []piece.Node
}

// Len returns the number of data segments that the proof covers.
func (p *Proof) Len() int { return len(p.members) }

// Hashes returns an upper bound on the SHA-256 calls that Verify makes, each
// over 64 bytes, whatever deal it is given.
func (p *Proof) Hashes() uint64 {
	hashes := len(p.siblings)
	for _, m := range p.members {
		// Each subtree is joined into the deal's tree. The entry takes a
		// checksum, a join of its leaves and a join into the tree.
		hashes += len(m.subtrees) + 3
		if len(m.subtrees) > 1 {
			hashes += min(2*len(m.subtrees), MaxSubtrees) // the file's own root
		}
	}
	return uint64(hashes)
}

// Verify checks the proof against a deal and returns its data segments in the
// order of the index. It is deterministic.
//
// For each it shows that the file with that CID, if there is one, lies at the
// offset, before the index, and is listed in the index. It does not show that
// there is one: the prover states the size, and any size that the entry allows
// passes. A size that cuts off bytes other than zeros gives a CID that names
// nothing. So keep what a proof says under the whole CID, never the root alone.
func (p *Proof) Verify(deal piece.CID, layout Layout) ([]Segment, error) {
	s, err := layout.shapeOf(deal)
	if err != nil {
		return nil, err
	}
	segments, claims, err := p.claims(s)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalidProof, err)
	}
	siblings := p.siblings
	root, err := fold(extent{0, s.size}, claims, func(extent) (piece.Node, error) {
		if len(siblings) == 0 {
			return piece.Node{}, errors.New("it has too few nodes for this deal")
		}
		next := siblings[0]
		siblings = siblings[1:]
		return next, nil
	})
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrInvalidProof, err)
	case len(siblings) > 0:
		return nil, fmt.Errorf("%w: it has too many nodes for this deal", ErrInvalidProof)
	case root != deal.Root:
		return nil, fmt.Errorf("%w: it does not lead to the deal's CID", ErrInvalidProof)
	}
	return segments, nil
}

// claims returns what the proof says of the files and of the deal's tree.
func (p *Proof) claims(s shape) ([]Segment, []claim, error) {
	if len(p.members) == 0 {
		return nil, nil, errors.New("it has no data segments")
	}
	segments := make([]Segment, len(p.members))
	claims := make([]claim, 0, 2*len(p.members))
	for i, m := range p.members {
		entry, err := m.entry(s)
		if err != nil {
			return nil, nil, fmt.Errorf("data segment %d: %w", i, err)
		}
		size := m.span / uint64(len(m.subtrees))
		for j, node := range m.subtrees {
			claims = append(claims, claim{extent{m.offset + uint64(j)*size, size}, node})
		}
		claims = append(claims, claim{extent{s.entryOffset(uint64(m.number)), EntrySize}, entry.node()})
		segments[i] = Segment{CID: piece.CID{Root: entry.Root, Size: m.fileSize}, Offset: m.offset}
	}
	return segments, claims, nil
}

// entry returns the index entry that the member needs the deal to have.
func (m member) entry(s shape) (Entry, error) {
	entry := Entry{Offset: m.offset, Size: m.span}
	if err := s.admit(entry); err != nil {
		return Entry{}, err
	}
	if uint64(m.number) >= s.entries() {
		return Entry{}, fmt.Errorf("entry %d is outside an index of %d", m.number, s.entries())
	}
	if least, most := entry.fileSizes(); m.fileSize < least || m.fileSize > most {
		return Entry{}, fmt.Errorf("it holds from %d to %d bytes, not %d", least, most, m.fileSize)
	}
	entry.Root = rootOver(m.subtrees, m.span/uint64(len(m.subtrees)))
	return entry, nil
}
