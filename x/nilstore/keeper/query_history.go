package keeper

import (
	"context"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (q queryServer) History(ctx context.Context, _ *types.QueryHistoryRequest) (*types.QueryHistoryResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryHistoryResponse) (err error) {
		if r.History, err = q.history.Get(s); err != nil {
			return err
		}
		if r.InitialHeight, err = q.archive.initialHeight.Get(s); err != nil {
			return err
		}
		if r.MigrationHeight, err = records.OrZero(q.formats.migrationHeight.Get(s)); err != nil {
			return err
		}
		if r.Format3Height, err = records.OrZero(q.formats.format3Height.Get(s)); err != nil {
			return err
		}
		return records.All(s, q.archive.votes, &r.Votes)
	})
}

func (q queryServer) Segment(ctx context.Context, req *types.QuerySegmentRequest) (*types.QuerySegmentResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QuerySegmentResponse) (err error) {
		if r.Segment, err = q.archive.segment(s, req.Index); err != nil {
			return err
		}
		r.Deal, err = q.deals.Load(s, r.Segment.DealId)
		return err
	})
}

func (q queryServer) SegmentAt(ctx context.Context, req *types.QuerySegmentAtRequest,
) (*types.QuerySegmentAtResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QuerySegmentAtResponse) error {
		first := collections.Join(req.BlockHeight, uint64(0))
		reaching := new(collections.Range[collections.Pair[int64, uint64]]).StartInclusive(first)
		entry, found, err := records.First(s, q.archive.byLastHeight.Entries(), reaching)
		if err == nil && found {
			r.Segment, err = q.archive.segment(s, entry.Key.K2())
		}
		if err == nil && (!found || r.Segment.Header.FirstHeight > req.BlockHeight) {
			return types.ErrNotFound.Wrapf("block %d is in no history segment", req.BlockHeight)
		}
		return err
	})
}

func (q queryServer) Segments(ctx context.Context, req *types.QuerySegmentsRequest,
) (*types.QuerySegmentsResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QuerySegmentsResponse) (err error) {
		r.Segments, r.Pagination, err = paginate(s, q.archive.segments, nil, req.Pagination,
			asStored[uint64, types.Segment])
		return err
	})
}
