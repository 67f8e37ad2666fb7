package aggregate

import (
	"fmt"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

var errProofTooLarge = fmt.Errorf("one proof holds at most %d data segments and %d bytes", MaxSegments, MaxProofBytes)

// Prove returns one proof for the files, or an error if they are too many.
func (a *Aggregate) Prove(files ...int) (*Proof, error) {
	numbers, err := a.entryNumbers(files)
	if err != nil {
		return nil, err
	}
	return a.prove(numbers)
}

func (a *Aggregate) entryNumbers(files []int) ([]uint32, error) {
	numbers := make([]uint32, len(files))
	for i, file := range files {
		if file < 0 || file >= a.Len() {
			return nil, fmt.Errorf("the aggregate has no file %d", file)
		}
		numbers[i] = a.numbers[file]
	}
	slices.Sort(numbers)
	return slices.Compact(numbers), nil
}

func (a *Aggregate) prove(numbers []uint32) (*Proof, error) {
	if len(numbers) > MaxSegments {
		return nil, errProofTooLarge
	}
	proof := &Proof{members: make([]member, len(numbers))}
	for i, number := range numbers {
		p := &a.placed[number]
		size, count, err := p.Entry.subtrees()
		if err != nil {
			return nil, err
		}
		subtrees := make([]piece.Node, count)
		for j := range count {
			subtrees[j] = a.node(extent{p.Offset + j*size, size})
		}
		proof.members[i] = member{number, p.Offset, p.Size, p.fileSize, subtrees}
	}
	if err := proof.addSiblings(a.shape, a.node); err != nil {
		return nil, fmt.Errorf("cannot make the proof: %w", err)
	}
	if proof.encodedSize() > MaxProofBytes {
		return nil, errProofTooLarge
	}
	return proof, nil
}

// addSiblings completes a proof that has its members.
func (p *Proof) addSiblings(s shape, node func(extent) piece.Node) error {
	_, claims, err := p.claims(s)
	if err == nil {
		_, err = fold(extent{0, s.size}, claims, func(at extent) (piece.Node, error) {
			sibling := node(at)
			p.siblings = append(p.siblings, sibling)
			return sibling, nil
		})
	}
	return err
}
