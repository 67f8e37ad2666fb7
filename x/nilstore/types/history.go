package types

import (
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
)

// NewSegmentHeader puts a header in the form that messages and state carry.
func NewSegmentHeader(h segment.Header) SegmentHeader {
	return SegmentHeader{
		Index: h.Index, Commitment: h.Commitment[:], Previous: h.Previous[:],
		FirstHeight: h.FirstHeight, FirstOffset: h.FirstOffset, LastHeight: h.LastHeight, LastBytes: h.LastBytes,
	}
}

// Parse checks the header's lengths and gives its fields their types.
func (h SegmentHeader) Parse() (segment.Header, error) {
	if len(h.Commitment) != len(kzg.Commitment{}) || len(h.Previous) != len(segment.Hash{}) {
		return segment.Header{}, ErrInvalid.Wrapf(
			"a segment's commitment and link must have 48 and 32 bytes, not %d and %d",
			len(h.Commitment), len(h.Previous))
	}
	return segment.Header{
		Index: h.Index, Commitment: kzg.Commitment(h.Commitment), Previous: segment.Hash(h.Previous),
		FirstHeight: h.FirstHeight, FirstOffset: h.FirstOffset, LastHeight: h.LastHeight, LastBytes: h.LastBytes,
	}, nil
}

// NextHeight is the first block that is not wholly archived up to and including this segment.
func (h SegmentHeader) NextHeight() int64 {
	if h.LastBytes != 0 {
		return h.LastHeight
	}
	return h.LastHeight + 1
}

// NewHistoryDeal returns the deal that stores a segment of that many source records.
func NewHistoryDeal(index, records uint64) Deal {
	zero := math.ZeroInt()
	return Deal{
		Id: FirstHistoryDeal + DealID(index), History: true, Status: DealPending, Mdus: 1,
		Slots: EmptySlots(2 * int(records)), SlotRate: zero, Escrow: zero, Deposit: zero, EndEpoch: Never,
	}
}

func (g *GenesisState) validateHistory(deals map[DealID]*Deal) error {
	if err := validateAmount("the history pool", g.History.Pool); err != nil {
		return err
	}
	var pieces uint64
	for _, h := range g.Holdings {
		if h.DealId.IsHistory() && h.Paid() {
			pieces++
		}
	}
	if h := g.History; h.Segments != uint64(len(g.Segments)) || h.Secured > h.Segments || h.Pieces != pieces {
		return ErrInvalid.Wrap("the history's counts do not match its segments and holdings")
	}
	var previous segment.Hash
	for i, s := range g.Segments {
		header, err := s.Header.Parse()
		if err != nil {
			return err
		}
		if header.Index != uint64(i) || header.Previous != previous {
			return ErrInvalid.Wrapf("segment %d is out of order or does not link to the one before", i)
		}
		d, slots := deals[s.DealId], 2*g.Params.SegmentRecords
		if d == nil || d.Id != FirstHistoryDeal+DealID(i) || d.Mdus != 1 || uint64(len(d.Slots)) != slots {
			return ErrInvalid.Wrapf("segment %d has no deal with a slot for each piece", i)
		}
		previous = header.Hash()
	}
	for _, vote := range g.SegmentVotes {
		if err := validateStoredAddress("a voting validator", vote.Validator); err != nil {
			return err
		}
	}
	return nil
}
