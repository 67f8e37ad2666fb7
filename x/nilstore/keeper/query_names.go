package keeper

import (
	"context"
	"strings"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/names"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (q queryServer) Folders(ctx context.Context, req *types.QueryFoldersRequest) (*types.QueryFoldersResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryFoldersResponse) error {
		owner, err := types.CanonicalAddress("owner", strings.TrimSpace(req.Owner))
		if err != nil {
			return err
		}
		owned := new(collections.PairPrefix[string, types.DealID](owner))
		r.Folders, r.Pagination, err = paginate(s, q.names.FoldersByOwner.KeySet, owned, req.Pagination,
			func(entry collections.Pair[string, types.DealID], _ collections.NoValue) (types.Folder, bool, error) {
				f, err := q.names.Folders.Get(s, entry.K2())
				return f, true, err
			})
		return err
	})
}

func (q queryServer) Name(ctx context.Context, req *types.QueryNameRequest) (*types.QueryNameResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryNameResponse) error {
		key, err := names.ParseKey(strings.TrimSpace(req.Owner), req.Label)
		if err != nil {
			return err
		}
		if r.Name, err = q.names.Names.Get(s, key); records.Missing(err) {
			return types.ErrNotFound.Wrapf("the name %s/%s", key.K1(), key.K2())
		} else if err != nil {
			return err
		}
		home, err := q.names.HolderOf(s, r.Name.Owner, r.Name.Cid)
		r.Holder = home.Cid
		return err
	})
}

func (q queryServer) Names(ctx context.Context, req *types.QueryNamesRequest) (*types.QueryNamesResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryNamesResponse) (err error) {
		var prefix *names.Key
		if req.Owner != "" {
			owner, err := types.CanonicalAddress("owner", strings.TrimSpace(req.Owner))
			if err != nil {
				return err
			}
			prefix = new(collections.PairPrefix[string, string](owner))
		}
		r.Names, r.Pagination, err = paginate(s, q.names.Names, prefix, req.Pagination, asStored[names.Key, types.Name])
		return err
	})
}

func (q queryServer) NameVersions(
	ctx context.Context, req *types.QueryNameVersionsRequest,
) (*types.QueryNameVersionsResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryNameVersionsResponse) error {
		owner, err := types.CanonicalAddress("owner", strings.TrimSpace(req.Owner))
		if err != nil {
			return err
		}
		owned := new(collections.PairPrefix[string, collections.Pair[types.DealID, string]](owner))
		r.Versions, r.Pagination, err = paginate(s, q.names.Versions, owned, req.Pagination,
			asStored[names.VersionKey, types.NameVersion])
		return err
	})
}
