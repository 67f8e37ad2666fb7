package names

import (
	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// RecordFolder replaces any earlier record of the same deal.
func (n *Registry) RecordFolder(s *step.Step, msg *types.MsgRecordFolder) (*types.MsgRecordFolderResponse, error) {
	d, err := n.deals.LoadOwn(s, msg.Owner, msg.DealId)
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
		own, err := n.deals.Owns(s, d.Owner, part)
		if err != nil {
			return nil, err
		}
		if !own {
			return nil, types.ErrUnauthorized.Wrapf("%s has no deal %d", d.Owner, part)
		}
	}
	if err := n.Folders.Set(s, d.Id, f); err != nil || msg.Pinned {
		return &types.MsgRecordFolderResponse{}, err
	}
	return &types.MsgRecordFolderResponse{}, n.inferFolderPin(s, &f, maxInferredParts)
}

// forgetFolder removes the record of a folder whose manifest's deal is gone. If the folder was put
// without a name and does not renew, its pin has no more reason to keep the other deals.
func (n *Registry) forgetFolder(s *step.Step, id types.DealID) error {
	f, err := n.Folders.Get(s, id)
	if records.Missing(err) {
		return nil
	} else if err != nil {
		return err
	}
	if err := n.Folders.Remove(s, id); err != nil {
		return err
	}
	_, again, err := n.foldersByCID.LookUp(s, f.Owner+f.Cid)
	if err != nil || again {
		return err
	}
	p, err := n.Pins.Find(s, f.Owner, "", f.Cid)
	if err != nil || p == nil || p.RenewalEpochs > 0 || p.RenewedDeals > 0 {
		return err
	}
	return n.book(s).Remove(p, false, 0)
}

// HolderOf returns the latest readable deal in which an owner has recorded a folder. It has no id if
// there is none.
func (n *Registry) HolderOf(s *step.Step, owner, cid string) (home types.Deal, _ error) {
	same := collections.NewPrefixedPairRange[string, types.DealID](owner + cid).Descending()
	err := n.foldersByCID.Walk(s, same, func(entry collections.Pair[string, types.DealID]) (_ bool, err error) {
		home, err = n.deals.Load(s, entry.K2())
		return home.Status.Readable(), err
	})
	if err != nil || !home.Status.Readable() {
		return types.Deal{}, err
	}
	return home, nil
}
