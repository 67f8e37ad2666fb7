package client

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Version is something that a name points at, or has pointed at.
type Version struct {
	Ref
	// Since is when the name came to point at it, if that is known. Until is zero for the present version.
	Since, Until time.Time
	// Deals are the owner's that it rests on. The present version may have none.
	Deals []Deal
}

// Versions lists what a name points at, and then the earlier versions that can still be read whole, the latest
// first. Those that had the label count, also after the name was removed, and those of a name that was given
// this label later. A chain that has yet to be upgraded remembers none. The error is ErrNotFound if there is nothing.
func (c *Client) Versions(ctx context.Context, owner, label string) ([]Version, error) {
	name, err := c.Name(ctx, owner, label)
	if err != nil {
		return nil, err
	}
	inv, err := c.Inventory(ctx, owner)
	if err != nil {
		return nil, err
	}
	records, err := c.view.NameVersions(ctx, owner)
	if err != nil && !errors.Is(err, sdkerrors.ErrUnknownRequest) {
		return nil, err
	}
	slices.SortFunc(records, func(a, b types.NameVersion) int {
		return cmp.Or(cmp.Compare(b.Until, a.Until), cmp.Compare(b.Sequence, a.Sequence))
	})
	var versions []Version
	listed := map[string]bool{name.Cid: true}
	if name.Cid != "" {
		deals, _ := inv.under(name.Cid)
		if pin := inv.pin(name.Label, name.Cid); pin != nil {
			deals = inv.DealsHeld(pin)
		}
		versions = append(versions, Version{Ref: inv.refOf(name.Cid), Since: unixTime(name.Since), Deals: deals})
	}
	folders := map[types.DealID]types.Folder{}
	for _, f := range inv.Folders {
		folders[f.DealId] = f
	}
	for _, r := range records {
		if r.Label != name.Label && r.Lineage != name.Lineage || listed[r.Cid] {
			continue
		}
		deals := []Deal{inv.Deal(r.DealId)}
		if f := folders[r.DealId]; f.Cid == r.Cid {
			deals = inv.DealsOf(f)
		}
		if !slices.ContainsFunc(deals, isUnreadable) {
			listed[r.Cid] = true
			versions = append(versions, Version{inv.refOf(r.Cid), unixTime(r.Since), unixTime(r.Until), deals})
		}
	}
	if len(versions) == 0 {
		return nil, noNameError{owner, name.Label}
	}
	return versions, nil
}

// refOf takes a CID that the chain has checked.
func (inv *Inventory) refOf(cid string) (r Ref) {
	r.CID, _ = piece.ParseName(cid)
	if holder, known := inv.likelyHolder(cid); known {
		r.Holder = &holder
	}
	return r
}

func unixTime(seconds int64) time.Time {
	if seconds == 0 {
		return time.Time{}
	}
	return time.Unix(seconds, 0)
}
