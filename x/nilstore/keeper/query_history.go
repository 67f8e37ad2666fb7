package keeper

import (
	"context"
	"errors"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (q queryServer) History(ctx context.Context, _ *types.QueryHistoryRequest) (*types.QueryHistoryResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryHistoryResponse) (err error) {
		if r.History, err = s.history.Get(s.ctx); err != nil {
			return err
		}
		if r.InitialHeight, err = s.initialHeight.Get(s.ctx); err != nil {
			return err
		}
		if r.MigrationHeight, err = s.migrationHeight.Get(s.ctx); err != nil && !errors.Is(err, collections.ErrNotFound) {
			return err
		}
		if r.Format3Height, err = s.format3Height.Get(s.ctx); err != nil && !errors.Is(err, collections.ErrNotFound) {
			return err
		}
		return export(s.ctx, s.votes, &r.Votes, valueOnly[string, types.SegmentVote])
	})
}

func (q queryServer) Segment(ctx context.Context, req *types.QuerySegmentRequest) (*types.QuerySegmentResponse, error) {
	return answer(ctx, q, func(s step, r *types.QuerySegmentResponse) (err error) {
		if r.Segment, err = s.segment(req.Index); err != nil {
			return err
		}
		r.Deal, err = s.deal(r.Segment.DealId)
		return err
	})
}

func (q queryServer) SegmentAt(ctx context.Context, req *types.QuerySegmentAtRequest) (*types.QuerySegmentAtResponse, error) {
	return answer(ctx, q, func(s step, r *types.QuerySegmentAtResponse) error {
		reaching := new(collections.Range[collections.Pair[int64, uint64]]).StartInclusive(collections.Join(req.BlockHeight, uint64(0)))
		entry, found, err := records.First(s.ctx, collections.Map[collections.Pair[int64, uint64], collections.NoValue](s.segments.Indexes.byLastHeight.KeySet), reaching)
		if err == nil && found {
			r.Segment, err = s.segment(entry.Key.K2())
		}
		if err == nil && (!found || r.Segment.Header.FirstHeight > req.BlockHeight) {
			return types.ErrNotFound.Wrapf("block %d is in no history segment", req.BlockHeight)
		}
		return err
	})
}

func (q queryServer) Segments(ctx context.Context, req *types.QuerySegmentsRequest) (*types.QuerySegmentsResponse, error) {
	return answer(ctx, q, func(s step, r *types.QuerySegmentsResponse) (err error) {
		r.Segments, r.Pagination, err = paginate(s.ctx, s.segments, nil, req.Pagination, asStored[uint64, types.Segment])
		return err
	})
}
