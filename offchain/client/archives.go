package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// earlierArchives returns the further archives of what seems to be a file, if it is a private folder. Without the
// key only a record tells that. It takes the word of the name's owner, or else of whoever stored it first.
func earlierArchives(ctx context.Context, view chainview.View, r Ref) (archives []piece.Name, _ error) {
	deals, err := view.Deals(ctx, "", r.CID.String())
	if err != nil || len(deals) == 0 || r.Inside {
		return nil, err
	}
	last := deals[max(slices.IndexFunc(deals, func(d types.Deal) bool { return d.Owner == r.Owner }), 0)]
	folders, err := view.Folders(ctx, last.Owner)
	if err != nil && !errors.Is(err, sdkerrors.ErrUnknownRequest) {
		return nil, err
	}
	var parts []types.DealID
	for _, f := range folders {
		if f.Cid == last.Cid && f.Files == 0 {
			parts = f.Parts
		}
	}
	for _, id := range parts {
		part, err := view.Deal(ctx, id)
		if chain.IsNotFound(err) {
			return nil, endedArchive(last.Cid, id)
		} else if err != nil {
			return nil, err
		}
		name, _ := piece.ParseName(part.Cid) // The chain has checked it.
		archives = append(archives, name)
	}
	return archives, nil
}

// checkArchives fails for a private folder that the owner has recorded with a deal that can no longer be read.
func (inv *Inventory) checkArchives(cid piece.CID) error {
	for _, f := range inv.Folders {
		if f.Cid != cid.String() {
			continue
		}
		if i := slices.IndexFunc(f.Parts, func(id types.DealID) bool { return isUnreadable(inv.Deal(id)) }); i >= 0 {
			return endedArchive(f.Cid, f.Parts[i])
		}
	}
	return nil
}

func endedArchive(cid string, id types.DealID) error {
	return fmt.Errorf("%w holds %s whole: deal %d, which had some of its files, has ended", ErrNotFound, cid, id)
}
