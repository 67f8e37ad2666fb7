package client

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Inventory is all that the chain has of one owner's, at one height.
type Inventory struct {
	// Deals are in the order of their ids.
	Deals   []Deal
	Folders []types.Folder
	Names   []types.Name
	// Pins say why the deals are kept. A chain that has yet to be upgraded has none.
	Pins []Pin
	// Balance is the renewal balance, and PerEpoch what an epoch of all renewing deals costs.
	Balance, PerEpoch sdk.Coin
	// Funded is how long the balance will keep those deals beyond their present terms.
	Funded time.Duration

	// parts has the further deals of all folders, and named the CIDs that have names.
	parts map[types.DealID]bool
	named map[string]bool
	// pinned has the CIDs that have pins, and keepers the pins of each deal.
	pinned  map[string]bool
	keepers map[types.DealID][]*Pin
	hasPins bool
}

// Inventory asks the node, and no provider.
func (c *Client) Inventory(ctx context.Context, owner string) (*Inventory, error) {
	height, err := c.view.Height(ctx)
	if err != nil {
		return nil, err
	}
	ctx = chain.AtHeight(ctx, height)
	inv := &Inventory{Balance: types.Coin(math.ZeroInt()), PerEpoch: types.Coin(math.ZeroInt())}
	if inv.Deals, err = c.DealsByOwner(ctx, owner); err != nil {
		return nil, err
	}
	renewals, err := c.view.Nilstore().Renewals(ctx, &types.QueryRenewalsRequest{Owner: owner})
	if errors.Is(err, sdkerrors.ErrUnknownRequest) {
		return inv, nil // The node has yet to be upgraded.
	} else if err != nil {
		return nil, err
	}
	params, err := c.view.Params(ctx)
	if err != nil {
		return nil, err
	}
	inv.Balance, inv.PerEpoch = renewals.Balance, renewals.PerEpoch
	if inv.PerEpoch.IsPositive() {
		epochs, _ := inv.Balance.Amount.Quo(inv.PerEpoch.Amount).BigInt().Float64()
		inv.Funded = chainview.Span(epochs, params.EpochDuration())
	}
	if inv.Names, err = c.view.Names(ctx, owner); err != nil {
		return nil, err
	}
	if inv.Folders, err = c.view.Folders(ctx, owner); err != nil {
		return nil, err
	}
	inv.hasPins, err = c.view.HasPins(ctx)
	if inv.hasPins {
		inv.Pins, err = readPins(ctx, c.view, owner)
	}
	if err != nil {
		return nil, err
	}
	inv.index()
	return inv, nil
}

func (inv *Inventory) index() {
	inv.parts, inv.named = map[types.DealID]bool{}, map[string]bool{}
	inv.pinned, inv.keepers = map[string]bool{}, map[types.DealID][]*Pin{}
	for _, f := range inv.Folders {
		for _, id := range f.Parts {
			inv.parts[id] = true
		}
	}
	for _, name := range inv.Names {
		inv.named[name.Cid] = true
	}
	for i := range inv.Pins {
		pin := &inv.Pins[i]
		inv.pinned[pin.Cid] = true
		for _, held := range pin.Held {
			inv.keepers[held.DealId] = append(inv.keepers[held.DealId], pin)
		}
	}
	inv.markUnfinished()
}

// markUnfinished is exact for a put under a name, and for that of a file. The put of a folder records it
// last, so one without a record is taken to be unfinished if it has a deal that nothing else accounts for.
func (inv *Inventory) markUnfinished() {
	recorded, homes, targets := map[string]bool{}, map[types.DealID]bool{}, map[string]string{}
	for _, f := range inv.Folders {
		recorded[f.Cid], homes[f.DealId] = true, true
	}
	for _, name := range inv.Names {
		targets[name.Label] = name.Cid
	}
	pending := func(d Deal) bool { return d.Status == types.DealPending }
	stray := func(d Deal) bool { return !homes[d.Id] && !inv.parts[d.Id] && !inv.pinned[d.Cid] }
	for i := range inv.Pins {
		pin := &inv.Pins[i]
		if pin.Label != "" {
			pin.Unfinished = targets[pin.Label] != pin.Cid
			continue
		}
		deals := inv.DealsHeld(pin)
		whole := recorded[pin.Cid] || pin.Inferred || pin.Renews() || pin.Deals > types.MaxFolderParts ||
			slices.ContainsFunc(deals, func(d Deal) bool { return d.Cid == pin.Cid })
		pin.Unfinished = slices.ContainsFunc(deals, pending) || !whole && slices.ContainsFunc(deals, stray)
	}
}

// PinsOn returns the pins that keep one of the owner's deals.
func (inv *Inventory) PinsOn(id types.DealID) []*Pin { return slices.Clone(inv.keepers[id]) }

// DealsHeld returns the deals that a pin rests on, those that ended lately included.
func (inv *Inventory) DealsHeld(pin *Pin) []Deal {
	deals := make([]Deal, len(pin.Held))
	for i, held := range pin.Held {
		deals[i] = inv.Deal(held.DealId)
	}
	return deals
}

// pin returns nil if there is none.
func (inv *Inventory) pin(label, cid string) *Pin {
	i := slices.IndexFunc(inv.Pins, func(p Pin) bool { return p.Label == label && p.Cid == cid })
	if i < 0 {
		return nil
	}
	return &inv.Pins[i]
}

func (inv *Inventory) labelsOf(cid string) (labels []string) {
	for _, name := range inv.Names {
		if name.Cid == cid {
			labels = append(labels, name.Label)
		}
	}
	return labels
}

// renewalOf is the most epochs by which any pin of some CIDs renews, one aside.
func (inv *Inventory) renewalOf(except *Pin, cids ...string) (epochs uint64) {
	for i := range inv.Pins {
		if pin := &inv.Pins[i]; pin != except && slices.Contains(cids, pin.Cid) {
			epochs = max(epochs, pin.RenewalEpochs)
		}
	}
	return epochs
}

// retired lists the live deals that a pin renewed before it was removed, and that none renews now.
func (inv *Inventory) retired(removed *Pin) (ids []types.DealID) {
	for _, d := range distinctLive(inv.DealsHeld(removed)) {
		renews := func(pin *Pin) bool { return pin.RenewsDeal(d.Id) }
		if renews(removed) && !slices.ContainsFunc(inv.keepers[d.Id], renews) {
			ids = append(ids, d.Id)
		}
	}
	return ids
}

// Deal returns one of the owner's deals. One that has left the chain has only its id, and has expired.
func (inv *Inventory) Deal(id types.DealID) Deal {
	byID := func(d Deal, id types.DealID) int { return cmp.Compare(d.Id, id) }
	if i, found := slices.BinarySearchFunc(inv.Deals, id, byID); found {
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

// Superseded reports whether a folder is an earlier version that lasts only because a later one rests on
// its first deal, and has no name or pin of its own.
func (inv *Inventory) Superseded(f types.Folder) bool {
	return !inv.named[f.Cid] && !inv.pinned[f.Cid] && inv.parts[f.DealId]
}
