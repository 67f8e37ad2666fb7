package main

import (
	"fmt"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
)

// history seals a segment of two source records, and checks and proves a source piece and a parity piece.
func (s *script) history() {
	const records = 2
	builder, err := segment.NewBuilder(segment.Rules{Records: records, MaxBlocks: 100}, nil, 1)
	must(err)
	for !builder.Closed() {
		must(builder.Add(s.bytes(3 * segment.BlobBytes)))
	}
	sealed, err := builder.Seal(s.committer)
	must(err)
	s.honest(sealed.Header.Validate(), "segment that ends in block %d", sealed.Header.LastHeight)

	for _, index := range []int{s.choices.IntN(records), records + s.choices.IntN(records)} {
		s.historyPiece(sealed, index)
	}

	known := make([]*segment.Commitments, 2*records)
	sources := s.choices.Perm(len(known))[:records]
	for _, index := range sources {
		known[index] = &sealed.Pieces[index].Commitments
	}
	all, err := segment.Recover(known)
	must(err)
	for index, commitments := range all {
		s.honest(expect(commitments == sealed.Pieces[index].Commitments), "piece %d from %v", index, sources)
	}
}

func (s *script) historyPiece(sealed *segment.Sealed, index int) {
	found, err := sealed.Records([]int{index})
	must(err)
	record, header, row := found[0], sealed.Pieces[index], s.choices.IntN(segment.RecordBlobs)
	step := fmt.Sprintf("history piece %d", index)
	check := func() error { return header.Commitments.CheckBlobs(s.committer, 0, record[:]) }
	s.honest(check(), "%s", step)
	s.tamper(step, record[row][:], scalarChanges, check)

	weight, point := s.scalar(), s.scalar()
	opening, value, err := possession.Prove(s.committer, []*kzg.Blob{&record[row]}, weight, point)
	must(err)
	target := possession.PieceTarget{Segment: sealed.Header.Commitment, Index: index, Row: row}
	verify := func(evidence []byte) error {
		sample, err := possession.PieceSample(target, evidence)
		if err != nil {
			return err
		}
		return possession.Verify([]possession.Sample{sample}, weight, point, value, opening)
	}
	fields := append(slices.Repeat([]field{{"commitment", kzg.PointSize, plainChanges}}, segment.RecordBlobs),
		field{"witness", kzg.PointSize, pointChanges})
	s.tamperFields("proof of "+step, header.Bytes(), fields, verify)
	s.tamper("proof of "+step+", segment", target.Segment[:], pointChanges, func() error {
		return verify(header.Bytes())
	})
	target.Index ^= 1
	s.tampered(verify(header.Bytes()), "proof of %s as another", step)
	target.Index = segment.MaxPieces - 1
	s.tampered(verify(header.Bytes()), "proof of %s as the last possible", step)
	target.Index = segment.MaxPieces
	s.tampered(verify(header.Bytes()), "proof of %s beyond the last", step)
}
