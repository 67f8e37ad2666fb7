package keeper

import (
	"context"
	"errors"
	"strings"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// RecordFolder replaces any earlier record of the same deal.
func (m msgServer) RecordFolder(ctx context.Context, msg *types.MsgRecordFolder) (*types.MsgRecordFolderResponse, error) {
	s, d, err := m.beginOnOwnDeal(ctx, msg.Owner, msg.DealId)
	if err != nil {
		return nil, err
	}
	f := types.Folder{DealId: d.Id, Owner: d.Owner, Parts: msg.Parts, Files: msg.Files, FileBytes: msg.FileBytes}
	if f.Cid, err = canonicalCID(msg.Cid); err != nil {
		return nil, err
	}
	if err := f.Validate(); err != nil {
		return nil, err
	}
	for _, part := range f.Parts {
		own, err := s.deals.Indexes.byOwner.Has(s.ctx, collections.Join(d.Owner, part))
		if err != nil {
			return nil, err
		}
		if !own {
			return nil, types.ErrUnauthorized.Wrapf("%s has no deal %d", d.Owner, part)
		}
	}
	if err := s.folders.Set(s.ctx, d.Id, f); err != nil || msg.Pinned {
		return &types.MsgRecordFolderResponse{}, err
	}
	return &types.MsgRecordFolderResponse{}, s.inferFolderPin(&f, maxInferredParts)
}

// forgetFolder removes the record of a folder whose manifest's deal is gone. If the folder was put
// without a name and does not renew, its pin has no more reason to keep the other deals.
func (s step) forgetFolder(id types.DealID) error {
	f, err := s.folders.Get(s.ctx, id)
	if errors.Is(err, collections.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	if err := s.folders.Remove(s.ctx, id); err != nil {
		return err
	}
	_, again, err := s.folders.Indexes.byOwnerAndCID.lookUp(s.ctx, f.Owner+f.Cid)
	if err != nil || again {
		return err
	}
	p, err := s.pins.Find(s.ctx, f.Owner, "", f.Cid)
	if err != nil || p == nil || p.RenewalEpochs > 0 || p.RenewedDeals > 0 {
		return err
	}
	return s.book().Remove(p, false, 0)
}

// holderOf returns the latest readable deal in which an owner has recorded a folder. It has no id if
// there is none.
func (s step) holderOf(owner, cid string) (home types.Deal, _ error) {
	same := collections.NewPrefixedPairRange[string, types.DealID](owner + cid).Descending()
	err := s.folders.Indexes.byOwnerAndCID.Walk(s.ctx, same, func(entry collections.Pair[string, types.DealID]) (_ bool, err error) {
		home, err = s.deal(entry.K2())
		return home.Status.Readable(), err
	})
	if err != nil || !home.Status.Readable() {
		return types.Deal{}, err
	}
	return home, nil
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
