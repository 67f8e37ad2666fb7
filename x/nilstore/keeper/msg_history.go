package keeper

import (
	"bytes"
	"context"
	"errors"

	"cosmossdk.io/math"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (m msgServer) SubmitSegment(ctx context.Context, msg *types.MsgSubmitSegment) (*types.MsgSubmitSegmentResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	s.chargeFlat(types.GasSubmitSegment, "history segment")
	validator, err := types.CanonicalAddress("validator", msg.Validator)
	if err != nil {
		return nil, err
	}
	if power, err := s.power(validator); err != nil {
		return nil, err
	} else if power == 0 {
		return nil, types.ErrUnauthorized.Wrapf("%s is not a bonded validator", validator)
	}
	header, err := msg.Header.Parse()
	if err != nil {
		return nil, err
	}
	if stored, err := s.checkNextSegment(header); err != nil || stored {
		return &types.MsgSubmitSegmentResponse{Stored: stored}, err
	}

	hash := header.Hash()
	if err := errors.Join(
		s.votes.Set(s.ctx, validator, types.SegmentVote{Validator: validator, HeaderHash: hash[:]}),
		s.emit(&types.EventSegmentSubmitted{Index: header.Index, Validator: validator, HeaderHash: hash[:]}),
	); err != nil {
		return nil, err
	}
	if agreed, err := s.tally(hash); err != nil || !agreed {
		return &types.MsgSubmitSegmentResponse{}, err
	}
	return &types.MsgSubmitSegmentResponse{Stored: true}, s.storeSegment(msg.Header)
}

// power is the voting power of an operator account; 0 unless it is a bonded validator's.
func (s step) power(account string) (int64, error) {
	address, err := sdk.AccAddressFromBech32(account)
	if err != nil {
		return 0, err
	}
	return s.staking.GetLastValidatorPower(s.ctx, sdk.ValAddress(address))
}

// checkNextSegment accepts a header that can come next, or reports that it is already stored.
func (s step) checkNextSegment(header segment.Header) (stored bool, _ error) {
	history, err := s.history.Get(s.ctx)
	if err != nil {
		return false, err
	}
	if header.Index > history.Segments {
		return false, types.ErrWrongSegment.Wrapf("the next index is %d, not %d", history.Segments, header.Index)
	}
	if header.Index < history.Segments {
		_, agreed, err := s.parsedSegment(header.Index)
		if err == nil && agreed != header {
			err = types.ErrWrongSegment.Wrapf("segment %d is stored with another header", header.Index)
		}
		return err == nil, err
	}
	if err := header.Validate(); err != nil {
		return false, types.ErrInvalid.Wrap(err.Error())
	}
	if err := s.checkLink(header); err != nil {
		return false, err
	}
	if depth := s.height - header.LastHeight; depth < int64(s.rules.ArchiveDepth) {
		return false, types.ErrWrongSegment.Wrapf("block %d is %d deep, not %d", header.LastHeight, depth, s.rules.ArchiveDepth)
	}
	return false, nil
}

// checkLink requires the header to name the last one and to start where that one stopped. A chain
// that was restarted from an export lacks the blocks before its initial height, and starts there.
func (s step) checkLink(header segment.Header) error {
	height, err := s.initialHeight.Get(s.ctx)
	if err != nil {
		return err
	}
	var link segment.Hash
	var offset uint64
	if header.Index > 0 {
		stored, previous, err := s.parsedSegment(header.Index - 1)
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
func (s step) tally(hash segment.Hash) (bool, error) {
	var votes []types.SegmentVote
	if err := export(s.ctx, s.votes, &votes, valueOnly[string, types.SegmentVote]); err != nil {
		return false, err
	}
	agreeing := math.ZeroInt()
	for _, vote := range votes {
		power, err := s.power(vote.Validator)
		if err == nil && power == 0 {
			err = s.votes.Remove(s.ctx, vote.Validator)
		}
		if err != nil {
			return false, err
		}
		if bytes.Equal(vote.HeaderHash, hash[:]) {
			agreeing = agreeing.AddRaw(power)
		}
	}
	total, err := s.staking.GetLastTotalPower(s.ctx)
	return err == nil && agreeing.MulRaw(3).GT(total.MulRaw(2)), err
}
