package keeper

import (
	"bytes"
	"context"
	"errors"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A history segment is stored by a deal of its own, so that its pieces are assigned, attested,
// challenged and repaired as any slots are. Only their pay is different: it comes from a pool.

// archive agrees on history segments, and says what nodes may prune.
type archive struct {
	deals   *dealTable
	history historyItem
	staking types.StakingKeeper

	initialHeight collections.Item[int64]
	votes         collections.Map[string, types.SegmentVote]
	segments      *records.Table[uint64, types.Segment]
	byLastHeight  records.Index[uint64, types.Segment, int64]
}

func newArchive(sc records.Schema, deals *dealTable, history historyItem, staking types.StakingKeeper) *archive {
	j := &archive{deals: deals, history: history, staking: staking}
	j.initialHeight = records.NewValue(sc, 0x81, "initial_height", collections.Int64Value)
	j.votes = records.NewMap[types.SegmentVote](sc, 0x82, "segment_votes", collections.StringKey)
	j.byLastHeight = records.NewIndex(sc, 0x84, "segments_by_last_height", collections.Int64Key, collections.Uint64Key,
		func(s types.Segment) (int64, bool) { return s.Header.LastHeight, !s.Superseded })
	j.segments = records.NewTable[types.Segment](sc, 0x83, "segments", collections.Uint64Key, j.byLastHeight)
	return j
}

func (j *archive) importAll(s *step.Step, g *types.GenesisState) error {
	return errors.Join(
		records.Import(s, j.segments.Set, g.Segments, func(v *types.Segment) uint64 { return v.Header.Index }),
		records.Import(s, j.votes.Set, g.SegmentVotes, func(v *types.SegmentVote) string { return v.Validator }),
		j.history.Set(s, g.History),
		j.initialHeight.Set(s, max(1, s.Height)),
	)
}

// RetainHeight is the lowest block that a node must keep: all below it lie in segments that
// enough providers have proved. It is 0 until the first such segment.
func (k *wired) RetainHeight(ctx sdk.Context) (int64, error) {
	history, err := k.history.Get(ctx)
	return history.RetainHeight, err
}

func (j *archive) segment(s *step.Step, index uint64) (types.Segment, error) {
	stored, err := j.segments.Get(s, index)
	if records.Missing(err) {
		err = types.ErrNotFound.Wrapf("history segment %d", index)
	}
	return stored, err
}

func (j *archive) saveSegment(s *step.Step, stored types.Segment) error {
	return j.segments.Set(s, stored.Header.Index, stored)
}

func (j *archive) parsedSegment(s *step.Step, index uint64) (types.Segment, segment.Header, error) {
	stored, err := j.segment(s, index)
	if err != nil {
		return stored, segment.Header{}, err
	}
	header, err := stored.Header.Parse()
	return stored, header, err
}

// storeSegment adds an agreed header and its deal, whose slots the block hook then assigns.
func (j *archive) storeSegment(s *step.Step, header types.SegmentHeader) error {
	d := types.NewHistoryDeal(header.Index, s.Rules.SegmentRecords)
	for i := range d.Slots {
		lifecycle.Want(&d.Slots[i], true)
	}
	stored := types.Segment{Header: header, DealId: d.Id}
	if err := j.deals.Save(s, &d); err != nil {
		return err
	}
	if err := j.saveSegment(s, stored); err != nil {
		return err
	}
	if err := j.votes.Clear(s, nil); err != nil {
		return err
	}
	err := j.history.Update(s, func(h *types.HistoryState) error {
		h.Segments++
		return nil
	})
	if err != nil {
		return err
	}
	return s.Emit(&types.EventSegmentStored{Segment: stored})
}

// advanceSecured lets nodes prune the blocks of segments that are now well enough held. It never
// passes over a segment that is not.
func (j *archive) advanceSecured(s *step.Step) error {
	return j.history.Update(s, func(h *types.HistoryState) error {
		for range min(securedPerBlock, h.Segments-h.Secured) {
			stored, err := j.segment(s, h.Secured)
			if err != nil {
				return err
			}
			d, err := j.deals.Load(s, stored.DealId)
			if err != nil || d.Proved() < d.SlotsToActivate() {
				return err
			}
			h.Secured++
			if !stored.Superseded {
				h.RetainHeight = stored.Header.NextHeight()
			}
		}
		return nil
	})
}

// supersede keeps the segments, but stops their heights from standing for this chain's.
func (j *archive) supersede(s *step.Step) error {
	var segments []types.Segment
	if err := records.All(s, j.segments, &segments); err != nil {
		return err
	}
	for _, stored := range segments {
		stored.Superseded = true
		if err := j.saveSegment(s, stored); err != nil {
			return err
		}
	}
	if err := j.votes.Clear(s, nil); err != nil {
		return err
	}
	return j.history.Update(s, func(h *types.HistoryState) error {
		h.RetainHeight = 0
		return nil
	})
}

func (m msgServer) SubmitSegment(ctx context.Context, msg *types.MsgSubmitSegment,
) (*types.MsgSubmitSegmentResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	s = s.ChargeFlat(types.GasSubmitSegment, "history segment")
	validator, err := types.CanonicalAddress("validator", msg.Validator)
	if err != nil {
		return nil, err
	}
	if power, err := m.archive.power(s, validator); err != nil {
		return nil, err
	} else if power == 0 {
		return nil, types.ErrUnauthorized.Wrapf("%s is not a bonded validator", validator)
	}
	header, err := msg.Header.Parse()
	if err != nil {
		return nil, err
	}
	if stored, err := m.archive.checkNextSegment(s, header); err != nil || stored {
		return &types.MsgSubmitSegmentResponse{Stored: stored}, err
	}

	hash := header.Hash()
	vote := types.SegmentVote{Validator: validator, HeaderHash: hash[:]}
	if err := m.archive.votes.Set(s, validator, vote); err != nil {
		return nil, err
	}
	submitted := &types.EventSegmentSubmitted{Index: header.Index, Validator: validator, HeaderHash: hash[:]}
	if err := s.Emit(submitted); err != nil {
		return nil, err
	}
	if agreed, err := m.archive.tally(s, hash); err != nil || !agreed {
		return &types.MsgSubmitSegmentResponse{}, err
	}
	return &types.MsgSubmitSegmentResponse{Stored: true}, m.archive.storeSegment(s, msg.Header)
}

// power is the voting power of an operator account; 0 unless it is a bonded validator's.
func (j *archive) power(s *step.Step, account string) (int64, error) {
	address, err := sdk.AccAddressFromBech32(account)
	if err != nil {
		return 0, err
	}
	return j.staking.GetLastValidatorPower(s, sdk.ValAddress(address))
}

// checkNextSegment accepts a header that can come next, or reports that it is already stored.
func (j *archive) checkNextSegment(s *step.Step, header segment.Header) (stored bool, _ error) {
	history, err := j.history.Get(s)
	if err != nil {
		return false, err
	}
	if header.Index > history.Segments {
		return false, types.ErrWrongSegment.Wrapf("the next index is %d, not %d", history.Segments, header.Index)
	}
	if header.Index < history.Segments {
		_, agreed, err := j.parsedSegment(s, header.Index)
		if err == nil && agreed != header {
			err = types.ErrWrongSegment.Wrapf("segment %d is stored with another header", header.Index)
		}
		return err == nil, err
	}
	if err := header.Validate(); err != nil {
		return false, types.ErrInvalid.Wrap(err.Error())
	}
	if err := j.checkLink(s, header); err != nil {
		return false, err
	}
	if depth := s.Height - header.LastHeight; depth < int64(s.Rules.ArchiveDepth) {
		return false, types.ErrWrongSegment.Wrapf("block %d is %d deep, not %d",
			header.LastHeight, depth, s.Rules.ArchiveDepth)
	}
	return false, nil
}

// checkLink requires the header to name the last one and to start where that one stopped. A chain
// that was restarted from an export lacks the blocks before its initial height, and starts there.
func (j *archive) checkLink(s *step.Step, header segment.Header) error {
	height, err := j.initialHeight.Get(s)
	if err != nil {
		return err
	}
	var link segment.Hash
	var offset uint64
	if header.Index > 0 {
		stored, previous, err := j.parsedSegment(s, header.Index-1)
		if err != nil {
			return err
		}
		link = previous.Hash()
		if next := stored.Header.NextHeight(); !stored.Superseded && next >= height {
			height, offset = next, previous.LastBytes
		}
	}
	if header.Previous != link {
		return types.ErrWrongSegment.Wrap("it does not link to the last header")
	}
	if header.FirstHeight != height || header.FirstOffset != offset {
		return types.ErrWrongSegment.Wrapf("it must start at byte %d of block %d", offset, height)
	}
	return nil
}

// tally reports whether more than 2/3 of the stake bonded now has voted for the hash. It drops the
// votes of those no longer bonded, which keeps their number within the validator set's.
func (j *archive) tally(s *step.Step, hash segment.Hash) (bool, error) {
	var votes []types.SegmentVote
	if err := records.All(s, j.votes, &votes); err != nil {
		return false, err
	}
	agreeing := math.ZeroInt()
	for _, vote := range votes {
		power, err := j.power(s, vote.Validator)
		if err == nil && power == 0 {
			err = j.votes.Remove(s, vote.Validator)
		}
		if err != nil {
			return false, err
		}
		if bytes.Equal(vote.HeaderHash, hash[:]) {
			agreeing = agreeing.AddRaw(power)
		}
	}
	total, err := j.staking.GetLastTotalPower(s)
	return err == nil && agreeing.MulRaw(3).GT(total.MulRaw(2)), err
}
