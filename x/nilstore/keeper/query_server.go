package keeper

import (
	"bytes"
	"context"
	"errors"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

type queryServer struct{ *Keeper }

// NewQueryServer returns the module's query handlers.
func NewQueryServer(k Keeper) types.QueryServer { return queryServer{&k} }

// answer runs a query on a branch of state that is thrown away, and gives its error a gRPC code.
func answer[R any](ctx context.Context, q queryServer, run func(step, *R) error) (*R, error) {
	var response R
	s, err := q.begin(ctx)
	if err == nil {
		s.ctx, _ = s.ctx.CacheContext()
		err = run(s, &response)
	}
	switch {
	case err == nil:
		return &response, nil
	case errors.Is(err, types.ErrDealNotFound), errors.Is(err, types.ErrProviderNotFound), errors.Is(err, types.ErrNotFound):
		return nil, status.Error(codes.NotFound, err.Error())
	case errors.Is(err, types.ErrInvalid), errors.Is(err, types.ErrInvalidProof):
		return nil, status.Error(codes.InvalidArgument, err.Error())
	case errors.Is(err, types.ErrDealStatus):
		return nil, status.Error(codes.FailedPrecondition, err.Error())
	default:
		return nil, status.Error(codes.Internal, err.Error())
	}
}

func (q queryServer) Params(ctx context.Context, _ *types.QueryParamsRequest) (*types.QueryParamsResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryParamsResponse) error {
		r.Params, r.StateFormat = s.rules, types.GenesisVersion
		return nil
	})
}

func (q queryServer) Epoch(ctx context.Context, _ *types.QueryEpochRequest) (*types.QueryEpochResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryEpochResponse) error {
		r.Epoch, r.Height = s.now, s.height
		return nil
	})
}

func (q queryServer) Quote(ctx context.Context, req *types.QueryQuoteRequest) (*types.QueryQuoteResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryQuoteResponse) error {
		offer, err := s.rules.Offer(req.FileSize, req.Epochs, int(req.Slots))
		if err == nil {
			r.Mdus, r.Cost, r.Deposit = offer.MDUs, types.Coin(offer.Cost), types.Coin(offer.Refundable)
		}
		return err
	})
}

// currentDeal loads a deal with its escrow brought up to date.
func (s step) currentDeal(id types.DealID) (types.Deal, error) {
	d, err := s.deal(id)
	if err == nil {
		d.Escrow, err = s.unearned(&d)
	}
	return d, err
}

func (q queryServer) Deal(ctx context.Context, req *types.QueryDealRequest) (*types.QueryDealResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryDealResponse) (err error) {
		r.Deal, err = s.currentDeal(types.DealID(req.DealId))
		return err
	})
}

// fileDeals lists the deals below history's.
type fileDeals struct {
	pageable[types.DealID, types.Deal]
}

func (f fileDeals) IterateRaw(ctx context.Context, start, end []byte, order collections.Order) (collections.Iterator[types.DealID, types.Deal], error) {
	if limit := bigEndian(types.FirstHistoryDeal); end == nil || bytes.Compare(end, limit) > 0 {
		end = limit
	}
	return f.pageable.IterateRaw(ctx, start, end, order)
}

func (q queryServer) Deals(ctx context.Context, req *types.QueryDealsRequest) (*types.QueryDealsResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryDealsResponse) (err error) {
		if req.Owner == "" && req.Cid == "" {
			r.Deals, r.Pagination, err = paginate(s.ctx, fileDeals{s.deals}, nil, req.Pagination, func(_ types.DealID, d types.Deal) (_ types.Deal, _ bool, err error) {
				d.Escrow, err = s.unearned(&d)
				return d, true, err
			})
			return err
		}
		var name piece.Name
		index, key := s.deals.Indexes.byRoot, ""
		if req.Owner != "" {
			index = s.deals.Indexes.byOwner
			if key, err = types.CanonicalAddress("owner", strings.TrimSpace(req.Owner)); err != nil {
				return err
			}
		}
		if req.Cid != "" {
			if name, err = piece.ParseName(req.Cid); err != nil {
				return types.ErrInvalid.Wrap(err.Error())
			}
			if key += rootKey(name.Root()); req.Owner != "" {
				index = s.deals.Indexes.byOwnerAndRoot
			}
		}
		size, sized := name.Size()
		prefix := collections.PairPrefix[string, types.DealID](key)
		r.Deals, r.Pagination, err = paginate(s.ctx, index.KeySet, &prefix, req.Pagination,
			func(entry collections.Pair[string, types.DealID], _ collections.NoValue) (types.Deal, bool, error) {
				d, err := s.currentDeal(entry.K2())
				return d, !sized || d.FileSize == size, err
			})
		return err
	})
}

func placeRoots(key mduKey, roots types.MDURoots) types.MDU {
	return types.MDU{DealId: key.K1(), Index: key.K2(), CommitmentsRoot: roots.CommitmentsRoot, PieceRoot: roots.PieceRoot}
}

func (q queryServer) MDU(ctx context.Context, req *types.QueryMDURequest) (*types.QueryMDUResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryMDUResponse) error {
		roots, err := s.mduRoots(types.DealID(req.DealId), req.Index)
		r.Mdu = placeRoots(collections.Join(types.DealID(req.DealId), req.Index), types.NewMDURoots(roots))
		return err
	})
}

func (q queryServer) MDUs(ctx context.Context, req *types.QueryMDUsRequest) (*types.QueryMDUsResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryMDUsResponse) error {
		d, err := s.deal(types.DealID(req.DealId))
		if err != nil {
			return err
		}
		prefix := collections.PairPrefix[types.DealID, uint64](d.Id)
		page, err := startingAt(req.Pagination, s.mdus.KeyCodec(), collections.Join(d.Id, req.FirstIndex), req.FirstIndex != 0)
		if err != nil {
			return err
		}
		r.Mdus, r.Pagination, err = paginate(s.ctx, s.mdus, &prefix, page, func(key mduKey, roots types.MDURoots) (types.MDU, bool, error) {
			return placeRoots(key, roots), true, nil
		})
		return err
	})
}

func (q queryServer) Provider(ctx context.Context, req *types.QueryProviderRequest) (*types.QueryProviderResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryProviderResponse) (err error) {
		r.Provider, err = s.provider(strings.TrimSpace(req.Address))
		return err
	})
}

func (q queryServer) Providers(ctx context.Context, req *types.QueryProvidersRequest) (*types.QueryProvidersResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryProvidersResponse) (err error) {
		r.Providers, r.Pagination, err = paginate(s.ctx, s.providers, nil, req.Pagination, asStored[string, types.Provider])
		return err
	})
}

func (q queryServer) Holdings(ctx context.Context, req *types.QueryHoldingsRequest) (*types.QueryHoldingsResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryHoldingsResponse) error {
		p, err := s.provider(strings.TrimSpace(req.Address))
		if err != nil {
			return err
		}
		r.Height = s.height
		prefix, first := collections.TriplePrefix[string, types.DealID, uint32](p.Address), collections.Join3(p.Address, types.DealID(req.FirstDealId), uint32(0))
		if !req.Filling {
			page, err := startingAt(req.Pagination, s.holdings.KeyCodec(), first, req.FirstDealId != 0)
			if err == nil {
				r.Holdings, r.Pagination, err = paginate(s.ctx, s.holdings, &prefix, page, asStored[holdingKey, types.Holding])
			}
			return err
		}
		filling := s.holdings.Indexes.filling.KeySet
		page, err := startingAt(req.Pagination, filling.KeyCodec(), collections.Join(true, first), req.FirstDealId != 0)
		if err != nil {
			return err
		}
		r.Holdings, r.Pagination, err = paginate(s.ctx, filling, new(collections.Join(true, prefix)), page,
			func(entry collections.Pair[bool, holdingKey], _ collections.NoValue) (types.Holding, bool, error) {
				h, err := s.holdings.Get(s.ctx, entry.K2())
				return h, true, err
			})
		return err
	})
}

func (q queryServer) Challenge(ctx context.Context, req *types.QueryChallengeRequest) (*types.QueryChallengeResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryChallengeResponse) error {
		p, err := s.provider(strings.TrimSpace(req.Address))
		if err != nil {
			return err
		}
		if r.Challenge, err = s.openChallenge(&p); err != nil && !errors.Is(err, types.ErrNoChallenge) {
			return err
		}
		r.Height, r.NextDeadlineHeight = s.height, s.nextDeadline(&p)
		return nil
	})
}

func (q queryServer) Repairs(ctx context.Context, _ *types.QueryRepairsRequest) (*types.QueryRepairsResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryRepairsResponse) (err error) {
		r.Repairs, err = s.deals.Indexes.tally.get(s.ctx)
		return err
	})
}
