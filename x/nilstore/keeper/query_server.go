package keeper

import (
	"bytes"
	"context"
	"errors"
	"strings"

	"cosmossdk.io/collections"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

type queryServer struct{ *wired }

// NewQueryServer returns the module's query handlers.
func NewQueryServer(k Keeper) types.QueryServer { return k.queryServer() }

func (k *wired) queryServer() types.QueryServer { return queryServer{k} }

// answer runs a query on a branch of state that is thrown away, and gives its error a gRPC code.
func answer[R any](ctx context.Context, q queryServer, run func(*step.Step, *R) error) (*R, error) {
	var response R
	s, err := q.clock.Begin(ctx)
	if err == nil {
		err = run(s.Branch(), &response)
	}
	switch {
	case err == nil:
		return &response, nil
	case errors.Is(err, types.ErrDealNotFound), errors.Is(err, types.ErrProviderNotFound),
		errors.Is(err, types.ErrNotFound):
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
	return answer(ctx, q, func(s *step.Step, r *types.QueryParamsResponse) error {
		r.Params, r.StateFormat = s.Rules, types.GenesisVersion
		return nil
	})
}

func (q queryServer) Epoch(ctx context.Context, _ *types.QueryEpochRequest) (*types.QueryEpochResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryEpochResponse) error {
		r.Epoch, r.Height = s.Now, s.Height
		return nil
	})
}

func (q queryServer) Quote(ctx context.Context, req *types.QueryQuoteRequest) (*types.QueryQuoteResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryQuoteResponse) error {
		offer, err := s.Rules.Offer(req.FileSize, req.Epochs, int(req.Slots))
		if err == nil {
			r.Mdus, r.Cost, r.Deposit = offer.MDUs, types.Coin(offer.Cost), types.Coin(offer.Refundable)
		}
		return err
	})
}

// currentDeal loads a deal with its escrow brought up to date.
func (q queryServer) currentDeal(s *step.Step, id types.DealID) (types.Deal, error) {
	d, err := q.deals.Load(s, id)
	if err == nil {
		d.Escrow, err = q.ledger.Unearned(s, &d)
	}
	return d, err
}

func (q queryServer) Deal(ctx context.Context, req *types.QueryDealRequest) (*types.QueryDealResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryDealResponse) (err error) {
		r.Deal, err = q.currentDeal(s, types.DealID(req.DealId))
		return err
	})
}

// fileDeals lists the deals below history's.
type fileDeals struct {
	pageable[types.DealID, types.Deal]
}

func (f fileDeals) IterateRaw(ctx context.Context, start, end []byte, order collections.Order,
) (collections.Iterator[types.DealID, types.Deal], error) {
	limit := sdk.Uint64ToBigEndian(uint64(types.FirstHistoryDeal))
	if end == nil || bytes.Compare(end, limit) > 0 {
		end = limit
	}
	return f.pageable.IterateRaw(ctx, start, end, order)
}

func (q queryServer) Deals(ctx context.Context, req *types.QueryDealsRequest) (*types.QueryDealsResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryDealsResponse) (err error) {
		if req.Owner == "" && req.Cid == "" {
			r.Deals, r.Pagination, err = paginate(s, fileDeals{q.deals}, nil, req.Pagination,
				func(_ types.DealID, d types.Deal) (_ types.Deal, _ bool, err error) {
					d.Escrow, err = q.ledger.Unearned(s, &d)
					return d, true, err
				})
			return err
		}
		var name piece.Name
		index, key := q.deals.byRoot, ""
		if req.Owner != "" {
			index = q.deals.byOwner
			if key, err = types.CanonicalAddress("owner", strings.TrimSpace(req.Owner)); err != nil {
				return err
			}
		}
		if req.Cid != "" {
			if name, err = piece.ParseName(req.Cid); err != nil {
				return types.ErrInvalid.Wrap(err.Error())
			}
			key += rootKey(name.Root())
			if req.Owner != "" {
				index = q.deals.byOwnerAndRoot
			}
		}
		size, sized := name.Size()
		prefix := collections.PairPrefix[string, types.DealID](key)
		r.Deals, r.Pagination, err = paginate(s, index.KeySet, &prefix, req.Pagination,
			func(entry collections.Pair[string, types.DealID], _ collections.NoValue) (types.Deal, bool, error) {
				d, err := q.currentDeal(s, entry.K2())
				return d, !sized || d.FileSize == size, err
			})
		return err
	})
}

func placeRoots(key mduKey, roots types.MDURoots) types.MDU {
	id, index := key.K1(), key.K2()
	return types.MDU{DealId: id, Index: index, CommitmentsRoot: roots.CommitmentsRoot, PieceRoot: roots.PieceRoot}
}

func (q queryServer) MDU(ctx context.Context, req *types.QueryMDURequest) (*types.QueryMDUResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryMDUResponse) error {
		roots, err := q.content.roots(s, types.DealID(req.DealId), req.Index)
		r.Mdu = placeRoots(collections.Join(types.DealID(req.DealId), req.Index), types.NewMDURoots(roots))
		return err
	})
}

func (q queryServer) MDUs(ctx context.Context, req *types.QueryMDUsRequest) (*types.QueryMDUsResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryMDUsResponse) error {
		d, err := q.deals.Load(s, types.DealID(req.DealId))
		if err != nil {
			return err
		}
		prefix := collections.PairPrefix[types.DealID, uint64](d.Id)
		first := collections.Join(d.Id, req.FirstIndex)
		page, err := startingAt(req.Pagination, q.content.mdus.KeyCodec(), first, req.FirstIndex != 0)
		if err != nil {
			return err
		}
		r.Mdus, r.Pagination, err = paginate(s, q.content.mdus, &prefix, page,
			func(key mduKey, roots types.MDURoots) (types.MDU, bool, error) {
				return placeRoots(key, roots), true, nil
			})
		return err
	})
}

func (q queryServer) Provider(ctx context.Context, req *types.QueryProviderRequest,
) (*types.QueryProviderResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryProviderResponse) (err error) {
		r.Provider, err = q.providers.Load(s, strings.TrimSpace(req.Address))
		return err
	})
}

func (q queryServer) Providers(ctx context.Context, req *types.QueryProvidersRequest,
) (*types.QueryProvidersResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryProvidersResponse) (err error) {
		r.Providers, r.Pagination, err = paginate(s, q.providers, nil, req.Pagination, asStored[string, types.Provider])
		return err
	})
}

func (q queryServer) Holdings(ctx context.Context, req *types.QueryHoldingsRequest,
) (*types.QueryHoldingsResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryHoldingsResponse) error {
		p, err := q.providers.Load(s, strings.TrimSpace(req.Address))
		if err != nil {
			return err
		}
		r.Height = s.Height
		prefix := collections.TriplePrefix[string, types.DealID, uint32](p.Address)
		first := collections.Join3(p.Address, types.DealID(req.FirstDealId), uint32(0))
		if !req.Filling {
			page, err := startingAt(req.Pagination, q.holdings.KeyCodec(), first, req.FirstDealId != 0)
			if err == nil {
				r.Holdings, r.Pagination, err = paginate(s, q.holdings, &prefix, page,
					asStored[holdingKey, types.Holding])
			}
			return err
		}
		filling := q.holdings.filling.KeySet
		page, err := startingAt(req.Pagination, filling.KeyCodec(), collections.Join(true, first), req.FirstDealId != 0)
		if err != nil {
			return err
		}
		r.Holdings, r.Pagination, err = paginate(s, filling, new(collections.Join(true, prefix)), page,
			func(entry collections.Pair[bool, holdingKey], _ collections.NoValue) (types.Holding, bool, error) {
				h, err := q.holdings.Get(s, entry.K2())
				return h, true, err
			})
		return err
	})
}

func (q queryServer) Challenge(ctx context.Context, req *types.QueryChallengeRequest,
) (*types.QueryChallengeResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryChallengeResponse) error {
		p, err := q.providers.Load(s, strings.TrimSpace(req.Address))
		if err != nil {
			return err
		}
		open, err := q.proofs.openChallenge(s, &p)
		if err != nil && !errors.Is(err, types.ErrNoChallenge) {
			return err
		}
		r.Challenge, r.Height, r.NextDeadlineHeight = open.Challenge, s.Height, nextProofDeadline(s, &p)
		return q.sweeps.markExcuses(s, open)
	})
}

func (q queryServer) Repairs(ctx context.Context, _ *types.QueryRepairsRequest) (*types.QueryRepairsResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryRepairsResponse) (err error) {
		r.Repairs, err = q.deals.tally.get(s)
		return err
	})
}
