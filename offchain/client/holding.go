package client

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// holding is what an owner has of a file or a folder that can be read whole.
type holding struct {
	cid piece.CID
	// deals are the owner's, and may be none: the rest of the data is in other people's.
	deals []Deal
	// packed is set for a file that shares its deal with others.
	packed bool
	// home is the CID of the deal with the manifest, for a folder that had to be read.
	home string
}

// account is what an owner has stored, and the means to read it.
type account struct {
	client *Client
	inv    *Inventory
}

// holdingOf finds the owner's deals of a resolved Ref. It asks providers unless the owner's records and
// pins say which those are. The error is ErrNotFound if any part has no readable deal.
func (a account) holdingOf(ctx context.Context, r Ref) (holding, error) {
	cid, err := piece.ParseCID(r.CID.String())
	if err == nil && !r.Inside {
		deals, known := a.inv.wholeDeals(cid.String())
		if known {
			return holding{cid: cid, deals: deals}, nil
		}
	}
	if holder, known := a.inv.likelyHolder(r.CID.String()); known {
		r.Holder = &holder
	}
	var h holding
	err = a.client.FindFile(ctx, r, func(found *Copy) (err error) {
		h, err = a.readHolding(ctx, found)
		return err
	})
	return h, err
}

// likelyHolder returns the aggregate in which the owner's pins or records place a CID.
func (inv *Inventory) likelyHolder(cid string) (_ piece.Name, known bool) {
	var ids []types.DealID
	for _, f := range inv.Folders {
		if f.Cid == cid {
			ids = append(ids, f.DealId)
		}
	}
	for i := range inv.Pins {
		if pin := &inv.Pins[i]; pin.Cid == cid && len(pin.Held) == 1 {
			ids = append(ids, pin.Held[0].DealId)
		}
	}
	for _, id := range ids {
		if d := inv.Deal(id); d.Status.Readable() && d.Cid != cid {
			holder, err := piece.ParseName(d.Cid)
			return holder, err == nil
		}
	}
	return piece.Name{}, false
}

// dealsFor returns the deals that a pin, which may be nil, is to rest on. A pin cannot let go of a single
// deal, so one that has a packed file already takes no second copy.
func (h holding) dealsFor(inv *Inventory, pin *Pin) []Deal {
	if h.packed && pin != nil && pin.Cid == h.cid.String() {
		held := slices.DeleteFunc(inv.DealsHeld(pin), isUnreadable)
		if len(held) > 0 {
			return held
		}
	}
	return h.deals
}

func isUnreadable(d Deal) bool { return !d.Status.Readable() }

func (a account) readHolding(ctx context.Context, found *Copy) (holding, error) {
	h := holding{cid: found.cid}
	home, stored := found.Holder()
	if !stored {
		return h, nil
	}
	manifest, err := found.Manifest(ctx)
	if err != nil {
		return h, err
	}
	own := a.inv.bestDeals()
	if deal, owned := own[home.String()]; owned {
		h.deals = append(h.deals, deal)
	}
	if manifest == nil {
		h.packed = home != found.cid
		return h, a.inv.checkArchives(found.cid)
	}
	for _, part := range manifest.Deals() {
		deal, owned := own[part.String()]
		if owned {
			h.deals = append(h.deals, deal)
			continue
		}
		others, err := a.client.view.Deals(ctx, "", part.String())
		if err != nil {
			return h, err
		}
		if !slices.ContainsFunc(others, func(d types.Deal) bool { return d.Status.Readable() }) {
			return h, fmt.Errorf("%w holds %s, which has some of the files of %s", ErrNotFound, part, found.cid)
		}
	}
	h.home = home.String()
	return h, nil
}

// wholeDeals returns the deals of a CID, if a record or a pin is known to list them all and they are readable.
func (inv *Inventory) wholeDeals(cid string) (_ []Deal, known bool) {
	recorded := false
	for _, f := range slices.Backward(inv.Folders) {
		if f.Cid != cid {
			continue
		}
		deals := inv.DealsOf(f)
		if !slices.ContainsFunc(deals, isUnreadable) {
			return deals, true
		}
		recorded = true
	}
	for i := range inv.Pins {
		pin := &inv.Pins[i]
		if recorded || pin.Cid != cid || pin.Inferred || pin.Unfinished {
			continue
		}
		// This is a file's deal, or else that of a manifest, which is stored after the rest of its folder.
		deals := inv.DealsHeld(pin)
		whole := slices.ContainsFunc(deals, func(d Deal) bool { return d.Cid == cid })
		if whole && !slices.ContainsFunc(deals, isUnreadable) {
			return deals, true
		}
	}
	return nil, false
}

// bestDeals has a readable deal for each CID: one that is not stalled for choice, and then the last to end.
func (inv *Inventory) bestDeals() map[string]Deal {
	rank := func(d Deal) int { return slices.Index([]bool{d.Stalled(), !d.Renews(), true}, true) }
	best := map[string]Deal{}
	for _, d := range inv.Deals {
		rival, found := best[d.Cid]
		better := !found || cmp.Or(rank(d)-rank(rival), cmp.Compare(d.EndEpoch, rival.EndEpoch)) > 0
		if d.Status.Readable() && better {
			best[d.Cid] = d
		}
	}
	return best
}

// exact gives a v1 CID its size, if just one of the things that the owner has stored has that CID.
func (inv *Inventory) exact(name piece.Name) piece.Name {
	if _, sized := name.Size(); sized {
		return name
	}
	matches := map[piece.CID]bool{}
	note := func(text string) {
		cid, err := piece.ParseCID(text)
		if err == nil && name.Matches(cid) {
			matches[cid] = true
		}
	}
	for _, d := range inv.Deals {
		note(d.Cid)
	}
	for _, f := range inv.Folders {
		note(f.Cid)
	}
	for i := range inv.Pins {
		note(inv.Pins[i].Cid)
	}
	for cid := range matches {
		if len(matches) == 1 {
			return cid.Name()
		}
	}
	return name
}
