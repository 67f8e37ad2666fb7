package possession

import (
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
)

// Sample is a sampled blob with the commitments from which its own is derived.
type Sample struct {
	row    mdu.Row
	slot   mdu.Slot
	claims []segment.Claim
}

// Target is a sampled blob of a deal.
type Target struct {
	// Root is its MDU's mdu.Roots.Commitments, from chain state.
	Root merkle.Hash
	Row  int
	Slot mdu.Slot
}

// PieceTarget is a sampled blob of a history piece.
type PieceTarget struct {
	// Segment is the segment commitment, from chain state.
	Segment    kzg.Commitment
	Index, Row int
}

// MDUSample checks encoded Evidence against the MDU's root, with no curve arithmetic.
func MDUSample(target Target, evidence []byte) (Sample, error) {
	parsed, err := ParseEvidence(evidence)
	if err != nil {
		return Sample{}, err
	}
	if err := merkle.Verify(target.Root, parsed.Row.Leaf(), target.Row, mdu.Rows, parsed.Path[:]); err != nil {
		return Sample{}, err
	}
	return Sample{row: parsed.Row, slot: target.Slot}, nil
}

// PieceSample reads the evidence for a blob of history, which is its piece's header. Verify
// checks the witness.
func PieceSample(target PieceTarget, evidence []byte) (Sample, error) {
	header, err := segment.ParsePieceHeader(evidence)
	if err != nil {
		return Sample{}, err
	}
	if target.Row < 0 || target.Row >= segment.RecordBlobs {
		return Sample{}, fmt.Errorf("a record has no blob %d", target.Row)
	}
	// A record's blobs each have their own commitment, as a row's data slots do.
	return Sample{
		row:    mdu.Row(header.Commitments),
		slot:   mdu.Slot(target.Row),
		claims: []segment.Claim{{Segment: target.Segment, Index: target.Index, Header: header}},
	}, nil
}
