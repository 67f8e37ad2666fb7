package keeper

import (
	"errors"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"

	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A history segment is stored by a deal of its own, so that its pieces are assigned, attested,
// challenged and repaired as any slots are. Only their pay is different: it comes from a pool.

// RetainHeight is the lowest block that a node must keep: all below it lie in segments that
// enough providers have proved. It is 0 until the first such segment.
func (k Keeper) RetainHeight(ctx sdk.Context) (int64, error) {
	history, err := k.history.Get(ctx)
	return history.RetainHeight, err
}

// updateHistory loads and changes the history's state, and saves it if it differs.
func (s step) updateHistory(change func(*types.HistoryState) error) error {
	before, err := s.history.Get(s.ctx)
	if err != nil {
		return err
	}
	// An amount is immutable, so comparing the structs' pointers detects a new one.
	after := before
	if err := change(&after); err != nil || after == before {
		return err
	}
	return s.history.Set(s.ctx, after)
}

func (s step) segment(index uint64) (types.Segment, error) {
	stored, err := s.segments.Get(s.ctx, index)
	if errors.Is(err, collections.ErrNotFound) {
		err = types.ErrNotFound.Wrapf("history segment %d", index)
	}
	return stored, err
}

func (s step) saveSegment(stored types.Segment) error {
	return s.segments.Set(s.ctx, stored.Header.Index, stored)
}

func (s step) parsedSegment(index uint64) (types.Segment, segment.Header, error) {
	stored, err := s.segment(index)
	if err != nil {
		return stored, segment.Header{}, err
	}
	header, err := stored.Header.Parse()
	return stored, header, err
}

// storeSegment adds an agreed header and its deal, whose slots the block hook then assigns.
func (s step) storeSegment(header types.SegmentHeader) error {
	d := types.NewHistoryDeal(header.Index, s.rules.SegmentRecords)
	for i := range d.Slots {
		d.Slots[i].Wanted = true
	}
	stored := types.Segment{Header: header, DealId: d.Id}
	return errors.Join(
		s.deals.Set(s.ctx, d.Id, d),
		s.saveSegment(stored),
		s.votes.Clear(s.ctx, nil),
		s.updateHistory(func(h *types.HistoryState) error {
			h.Segments++
			return nil
		}),
		s.emit(&types.EventSegmentStored{Segment: stored}),
	)
}

// advanceSecured lets nodes prune the blocks of segments that are now well enough held. It never
// passes over a segment that is not.
func (s step) advanceSecured(h *types.HistoryState) error {
	for range min(securedPerBlock, h.Segments-h.Secured) {
		stored, err := s.segment(h.Secured)
		if err != nil {
			return err
		}
		d, err := s.deal(stored.DealId)
		if err != nil || d.Proved() < d.SlotsToActivate() {
			return err
		}
		if h.Secured++; !stored.Superseded {
			h.RetainHeight = stored.Header.NextHeight()
		}
	}
	return nil
}

// collectHistoryFees moves history's share of the last block's fees into its pool.
func (s step) collectHistoryFees(h *types.HistoryState) error {
	// x/distribution skips block 1, so what block 2 finds is that block's inflation.
	if s.height <= 2 {
		return nil
	}
	fees := s.bank.GetBalance(s.ctx, authtypes.NewModuleAddress(authtypes.FeeCollectorName), types.Denom)
	share := s.rules.HistoryFeeShare.MulInt(fees.Amount).TruncateInt()
	if share.IsZero() {
		return nil
	}
	h.Pool = h.Pool.Add(share)
	return s.bank.SendCoinsFromModuleToModule(s.ctx, authtypes.FeeCollectorName, types.ModuleName, sdk.NewCoins(types.Coin(share)))
}

// drawHistoryPay takes an epoch's pay for that many pieces from the pool: the price of as many
// shards of a deal, or their share of the pool if that is less.
func (s step) drawHistoryPay(pieces uint64) (math.Int, error) {
	pay := math.ZeroInt()
	if pieces == 0 {
		return pay, nil
	}
	err := s.updateHistory(func(h *types.HistoryState) error {
		share := h.Pool.Mul(math.NewIntFromUint64(pieces)).Quo(math.NewIntFromUint64(max(pieces, h.Pieces)))
		pay = math.MinInt(s.rules.SlotRate(pieces), share)
		h.Pool = h.Pool.Sub(pay)
		return nil
	})
	return pay, err
}

// supersedeHistory keeps the segments, but stops their heights from standing for this chain's.
func (s step) supersedeHistory() error {
	var segments []types.Segment
	if err := export(s.ctx, s.segments, &segments, valueOnly[uint64, types.Segment]); err != nil {
		return err
	}
	return errors.Join(
		each(segments, func(stored types.Segment) error {
			stored.Superseded = true
			return s.saveSegment(stored)
		}),
		s.votes.Clear(s.ctx, nil),
		s.updateHistory(func(h *types.HistoryState) error {
			h.RetainHeight = 0
			return nil
		}),
	)
}
