package keeper

import (
	"cmp"
	"context"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"cosmossdk.io/store/prefix"
	"github.com/cosmos/cosmos-sdk/runtime"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

// maxOffset bounds the records that a query skips.
const maxOffset = 100_000

type queryServer struct{ Keeper }

// NewQueryServer returns the handlers of the module's queries.
func NewQueryServer(k Keeper) types.QueryServer { return queryServer{k} }

// answer runs a query, and gives its error the code that gRPC and REST clients expect.
func (q queryServer) answer(ctx context.Context, fill func(step) error) error {
	s, err := q.begin(ctx, 0)
	if err == nil {
		// Unlike a message, a query has paid nothing in advance, so its reads are metered.
		s.ctx = sdk.UnwrapSDKContext(ctx)
		err = fill(s)
	}
	switch {
	case errors.Is(err, types.ErrNotFound):
		return status.Error(codes.NotFound, err.Error())
	case errors.Is(err, types.ErrInvalid):
		return status.Error(codes.InvalidArgument, err.Error())
	}
	return err
}

// paginate visits a page of the entries under a prefix. It counts them only if asked to.
func (s step) paginate(
	under []byte, page *query.PageRequest, visit func(key, value []byte) error,
) (*query.PageResponse, error) {
	bounded := *cmp.Or(page, &query.PageRequest{})
	if bounded.Offset > maxOffset {
		return nil, types.ErrInvalid.Wrapf("give an offset of at most %d, or a page key", maxOffset)
	}
	bounded.Limit = min(cmp.Or(bounded.Limit, query.DefaultLimit), types.MaxPageSize)
	return query.Paginate(prefix.NewStore(runtime.KVStoreAdapter(s.store.OpenKVStore(s.ctx)), under), &bounded, visit)
}

func (q queryServer) Params(ctx context.Context, _ *types.QueryParamsRequest) (*types.QueryParamsResponse, error) {
	params, err := q.params.Get(ctx)
	return &types.QueryParamsResponse{Params: params}, err
}

func (q queryServer) Set(ctx context.Context, req *types.QuerySetRequest) (*types.QuerySetResponse, error) {
	res := new(types.QuerySetResponse)
	return res, q.answer(ctx, func(s step) error {
		n, err := s.counters.Get(s.ctx)
		if err != nil {
			return err
		}
		set, err := s.set(cmp.Or(req.Id, n.LastSet))
		if err != nil {
			return err
		}
		res.Set, res.Height, res.Params = *set, s.height, s.rules
		for _, member := range set.Members {
			w, err := s.worker(member.Validator)
			if err != nil && !errors.Is(err, types.ErrNotFound) {
				return err
			}
			res.Endpoints = append(res.Endpoints, w.Endpoint)
		}
		return nil
	})
}

func (q queryServer) Candidate(
	ctx context.Context, req *types.QueryCandidateRequest,
) (*types.QueryCandidateResponse, error) {
	res := new(types.QueryCandidateResponse)
	return res, q.answer(ctx, func(s step) (err error) {
		res.Candidate, err = s.candidate(req.Id)
		return err
	})
}

func (q queryServer) Candidates(
	ctx context.Context, req *types.QueryCandidatesRequest,
) (*types.QueryCandidatesResponse, error) {
	res := new(types.QueryCandidatesResponse)
	return res, q.answer(ctx, func(s step) (err error) {
		under := []byte{prefixCandidates}
		if req.Root != "" {
			var root stripe.Root
			if err := root.UnmarshalText([]byte(req.Root)); err != nil {
				return types.ErrInvalid.Wrap(err.Error())
			}
			under = append([]byte{prefixIndexes, indexRoot}, root[:]...)
		}
		res.Pagination, err = s.paginate(under, req.Pagination, func(key, _ []byte) error {
			c, err := s.candidate(idOf(key))
			res.Candidates = append(res.Candidates, c)
			return err
		})
		return err
	})
}

func (q queryServer) Worker(ctx context.Context, req *types.QueryWorkerRequest) (*types.QueryWorkerResponse, error) {
	res := new(types.QueryWorkerResponse)
	return res, q.answer(ctx, func(s step) (err error) {
		res.Worker, err = s.worker(req.Validator)
		return err
	})
}

func (q queryServer) Workers(ctx context.Context, req *types.QueryWorkersRequest) (*types.QueryWorkersResponse, error) {
	res := new(types.QueryWorkersResponse)
	return res, q.answer(ctx, func(s step) (err error) {
		res.Pagination, err = s.paginate([]byte{prefixWorkers}, req.Pagination, func(_, value []byte) error {
			res.Workers = append(res.Workers, types.Worker{})
			return res.Workers[len(res.Workers)-1].Unmarshal(value)
		})
		return err
	})
}

func (q queryServer) Challenges(
	ctx context.Context, req *types.QueryChallengesRequest,
) (*types.QueryChallengesResponse, error) {
	res := new(types.QueryChallengesResponse)
	return res, q.answer(ctx, func(s step) (err error) {
		res.Pagination, err = s.paginate([]byte{prefixChallenges}, req.Pagination, func(_, value []byte) error {
			res.Challenges = append(res.Challenges, types.Challenge{})
			return res.Challenges[len(res.Challenges)-1].Unmarshal(value)
		})
		return err
	})
}

func (q queryServer) Duties(ctx context.Context, req *types.QueryDutiesRequest) (*types.QueryDutiesResponse, error) {
	res := new(types.QueryDutiesResponse)
	return res, q.answer(ctx, func(s step) error {
		n, err := s.counters.Get(s.ctx)
		if err != nil {
			return err
		}
		res.Height, res.LastCandidate = s.height, n.LastCandidate
		w, err := s.worker(req.Validator)
		if err != nil && !errors.Is(err, types.ErrNotFound) {
			return err
		}
		for _, id := range w.Challenges {
			challenge, err := s.challenges.Get(s.ctx, id)
			if err != nil {
				return err
			}
			res.Challenges = append(res.Challenges, challenge)
		}
		open, err := s.find(indexOpen, nil, types.MaxOpenCandidates)
		for _, id := range open {
			c, err := s.candidate(id)
			if err != nil {
				return err
			}
			res.Open = append(res.Open, c)
		}
		return err
	})
}
