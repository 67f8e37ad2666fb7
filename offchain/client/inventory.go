package client

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	"github.com/cosmos/cosmos-sdk/types/query"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Inventory is all that the chain has of one owner's, at one height.
type Inventory struct {
	// Deals are in the order of their ids.
	Deals   []Deal
	Folders []types.Folder
	Names   []types.Name
	// Balance is the renewal balance, and PerEpoch what an epoch of all renewing deals costs.
	Balance, PerEpoch sdk.Coin
	// Funded is how long the balance will keep those deals beyond their present terms.
	Funded time.Duration

	// parts has the further deals of all folders, and named the CIDs that have names.
	parts map[types.DealID]bool
	named map[string]bool
}

// Inventory asks the node, and no provider.
func (c *Client) Inventory(ctx context.Context, owner string) (*Inventory, error) {
	height, err := c.node.Height(ctx)
	if err != nil {
		return nil, err
	}
	ctx, queries := chain.AtHeight(ctx, height), c.node.Nilstore()
	inv := &Inventory{Balance: types.Coin(math.ZeroInt()), PerEpoch: types.Coin(math.ZeroInt())}
	if inv.Deals, err = c.DealsByOwner(ctx, owner); err != nil {
		return nil, err
	}
	renewals, err := queries.Renewals(ctx, &types.QueryRenewalsRequest{Owner: owner})
	if errors.Is(err, sdkerrors.ErrUnknownRequest) {
		return inv, nil // The node has yet to be upgraded.
	} else if err != nil {
		return nil, err
	}
	params, err := c.params(ctx)
	if err != nil {
		return nil, err
	}
	if inv.Balance, inv.PerEpoch = renewals.Balance, renewals.PerEpoch; inv.PerEpoch.IsPositive() {
		epochs, _ := inv.Balance.Amount.Quo(inv.PerEpoch.Amount).BigInt().Float64()
		inv.Funded = span(epochs, params.EpochDuration())
	}
	inv.Names, err = chain.All(ctx, c.node, func(ctx context.Context, page *query.PageRequest) ([]types.Name, *query.PageResponse, error) {
		response, err := queries.Names(ctx, &types.QueryNamesRequest{Owner: owner, Pagination: page})
		return response.GetNames(), response.GetPagination(), err
	})
	if err != nil {
		return nil, err
	}
	inv.Folders, err = chain.All(ctx, c.node, func(ctx context.Context, page *query.PageRequest) ([]types.Folder, *query.PageResponse, error) {
		response, err := queries.Folders(ctx, &types.QueryFoldersRequest{Owner: owner, Pagination: page})
		return response.GetFolders(), response.GetPagination(), err
	})
	inv.parts, inv.named = map[types.DealID]bool{}, map[string]bool{}
	for _, f := range inv.Folders {
		for _, id := range f.Parts {
			inv.parts[id] = true
		}
	}
	for _, name := range inv.Names {
		inv.named[name.Cid] = true
	}
	return inv, err
}

// Deal returns one of the owner's deals. One that has left the chain has only its id, and has expired.
func (inv *Inventory) Deal(id types.DealID) Deal {
	if i, found := slices.BinarySearchFunc(inv.Deals, id, func(d Deal, id types.DealID) int { return cmp.Compare(d.Id, id) }); found {
		return inv.Deals[i]
	}
	return Deal{Deal: types.Deal{Id: id, Status: types.DealExpired}}
}

// DealsOf returns a folder's deals, the one with its manifest first.
func (inv *Inventory) DealsOf(f types.Folder) []Deal {
	deals := []Deal{inv.Deal(f.DealId)}
	for _, id := range f.Parts {
		deals = append(deals, inv.Deal(id))
	}
	return deals
}

// Ends is when a deal is expected to end, counting the renewals that the balance pays for. It is zero
// unless the deal is readable.
func (inv *Inventory) Ends(d Deal) time.Time {
	if d.Renews() && !d.Expires.IsZero() {
		return d.Expires.Add(inv.Funded)
	}
	return d.Expires
}

// under returns the live deals of a file, or of a recorded folder, and reports which it is.
func (inv *Inventory) under(cid string) (deals []Deal, isFolder bool) {
	for _, f := range inv.Folders {
		if f.Cid == cid {
			deals, isFolder = append(deals, inv.DealsOf(f)...), true
		}
	}
	for _, d := range inv.Deals {
		if d.Cid == cid {
			deals = append(deals, d)
		}
	}
	return distinctLive(deals), isFolder
}

func distinctLive(deals []Deal) []Deal {
	deals = slices.DeleteFunc(deals, func(d Deal) bool { return !d.Status.Live() })
	slices.SortFunc(deals, func(a, b Deal) int { return cmp.Compare(a.Id, b.Id) })
	return slices.CompactFunc(deals, func(a, b Deal) bool { return a.Id == b.Id })
}

// needed returns the deals that the owner's folders and named files rest on, other than the one of that
// CID. With renewing, a folder counts only if it is being renewed.
func (inv *Inventory) needed(except string, renewing bool) map[types.DealID]bool {
	needed := map[types.DealID]bool{}
	for _, f := range inv.Folders {
		deals := inv.DealsOf(f)
		counts := f.Cid != except && deals[0].Status.Live() && (!renewing || deals[0].Renews() && !inv.Superseded(f))
		for _, d := range deals {
			needed[d.Id] = needed[d.Id] || counts
		}
	}
	for _, d := range inv.Deals {
		needed[d.Id] = needed[d.Id] || inv.named[d.Cid] && d.Cid != except
	}
	return needed
}

// Superseded reports whether a folder is an earlier version that lasts only because a later one rests on
// its first deal, and has no name of its own.
func (inv *Inventory) Superseded(f types.Folder) bool {
	return !inv.named[f.Cid] && inv.parts[f.DealId]
}
