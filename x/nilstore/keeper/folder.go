package keeper

import (
	"context"
	"strings"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// RecordFolder replaces any earlier record of the same deal.
func (m msgServer) RecordFolder(ctx context.Context, msg *types.MsgRecordFolder) (*types.MsgRecordFolderResponse, error) {
	return &types.MsgRecordFolderResponse{}, m.changeOwnDeal(ctx, msg.Owner, msg.DealId, func(s step, d *types.Deal) (err error) {
		f := types.Folder{DealId: d.Id, Owner: d.Owner, Parts: msg.Parts, Files: msg.Files, FileBytes: msg.FileBytes}
		if f.Cid, err = canonicalCID(msg.Cid); err != nil {
			return err
		}
		if err := f.Validate(); err != nil {
			return err
		}
		for _, part := range f.Parts {
			if own, err := s.deals.Indexes.byOwner.Has(s.ctx, collections.Join(d.Owner, part)); err != nil {
				return err
			} else if !own {
				return types.ErrUnauthorized.Wrapf("%s has no deal %d", d.Owner, part)
			}
		}
		return s.folders.Set(s.ctx, d.Id, f)
	})
}

func (s step) forgetFolder(id types.DealID) error {
	if recorded, err := s.folders.Has(s.ctx, id); err != nil || !recorded {
		return err
	}
	return s.folders.Remove(s.ctx, id)
}

// holderOf returns the CID of a readable deal in which an owner has recorded a folder, or nothing.
func (s step) holderOf(owner, cid string) (holder string, _ error) {
	same := collections.NewPrefixedPairRange[string, types.DealID](owner + cid).Descending()
	err := s.folders.Indexes.byOwnerAndCID.Walk(s.ctx, same, func(entry collections.Pair[string, types.DealID]) (bool, error) {
		d, err := s.deal(entry.K2())
		if d.Status.Readable() {
			holder = d.Cid
		}
		return holder != "", err
	})
	return holder, err
}

func (q queryServer) Folders(ctx context.Context, req *types.QueryFoldersRequest) (*types.QueryFoldersResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryFoldersResponse) error {
		owner, err := types.CanonicalAddress("owner", strings.TrimSpace(req.Owner))
		if err != nil {
			return err
		}
		r.Folders, r.Pagination, err = paginate(s.ctx, s.folders.Indexes.byOwner.KeySet, new(collections.PairPrefix[string, types.DealID](owner)), req.Pagination,
			func(entry collections.Pair[string, types.DealID], _ collections.NoValue) (types.Folder, bool, error) {
				f, err := s.folders.Get(s.ctx, entry.K2())
				return f, true, err
			})
		return err
	})
}
