package keeper

import (
	"cmp"
	"errors"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// State of format 2, and the messages of programs written for it, name no pins. The chain infers them
// in the order in which such a program stores: each deal gets a pin of its own, a folder's record
// gathers its deals under one, and a name takes that over. No step changes how any deal renews, except
// that a name which moves takes its renewal along.

// maxInferredParts bounds the deals of a folder that one message gathers. The rest keep their own pins.
const maxInferredParts = 1024

// asItRenews is a link that leaves a deal renewing as it does.
func asItRenews(d *types.Deal) types.PinnedDeal {
	return types.PinnedDeal{DealId: d.Id, RenewalEpochs: d.Renewal.GetEpochs()}
}

// inferOwnPin has the pin with a deal's CID and no label rest on it.
func (s step) inferOwnPin(d *types.Deal) error {
	p, err := s.book().Make(d.Owner, "", d.Cid, true)
	if err != nil {
		return err
	}
	if p.Deals == 0 || !d.Renews() && p.Inferred {
		p.RenewalEpochs = d.Renewal.GetEpochs()
	}
	return s.book().Add(p, asItRenews(d))
}

// liveDeals loads those of the deals that have not ended.
func (s step) liveDeals(ids []types.DealID) (live []types.Deal, _ error) {
	for _, id := range ids {
		d, err := s.deal(id)
		if err != nil && !errors.Is(err, types.ErrDealNotFound) {
			return nil, err
		}
		if d.Status.Live() {
			live = append(live, d)
		}
	}
	return live, nil
}

// gather has a pin rest on deals. It renews them as they do, provided that the first of them renews.
func (s step) gather(p *types.Pin, deals []types.Deal) error {
	links := make([]types.PinnedDeal, len(deals))
	for i := range deals {
		links[i].DealId = deals[i].Id
		if deals[0].Renews() {
			links[i] = asItRenews(&deals[i])
		}
	}
	if p.Deals == 0 && len(links) > 0 {
		p.RenewalEpochs = links[0].RenewalEpochs
	}
	return s.book().Add(p, links...)
}

func dealsOfFolder(f *types.Folder, maxParts int) []types.DealID {
	return append([]types.DealID{f.DealId}, f.Parts[:min(len(f.Parts), maxParts)]...)
}

// inferFolderPin gathers a folder's deals under one pin. The deals that were made for it, which are its
// manifest's and its aggregates, give up their own. One that is a whole file may have been put alone too.
func (s step) inferFolderPin(f *types.Folder, maxParts int) error {
	deals, err := s.liveDeals(dealsOfFolder(f, maxParts))
	if err != nil || len(deals) == 0 || deals[0].Id != f.DealId {
		return err
	}
	p, err := s.book().Make(f.Owner, "", f.Cid, true)
	if err != nil {
		return err
	}
	if err := s.gather(p, deals); err != nil {
		return err
	}
	return each(deals, func(d types.Deal) error {
		if d.Cid == f.Cid || d.Id != f.DealId && !d.Layout.Unaligned {
			return nil
		}
		return s.dropOwnPin(&d)
	})
}

// dropOwnPin takes a deal's inferred pin off it, unless that would change its renewal.
func (s step) dropOwnPin(d *types.Deal) error {
	own, err := s.pins.Find(s.ctx, d.Owner, "", d.Cid)
	if err != nil || own == nil || !own.Inferred {
		return err
	}
	epochs, err := s.pins.RenewalWithout(s.ctx, d.Id, own.Id)
	if err != nil || epochs != d.Renewal.GetEpochs() {
		return err
	}
	return s.book().Drop(own, d.Id)
}

// inferNamePin gives a name its pin. It takes over the inferred pin of its CID, if there is one.
func (s step) inferNamePin(name *types.Name, maxParts int) (*types.Pin, error) {
	unnamed, err := s.pins.Find(s.ctx, name.Owner, "", name.Cid)
	if err != nil {
		return nil, err
	}
	if unnamed != nil && unnamed.Inferred {
		return s.book().Relabel(unnamed, name.Label)
	}
	ids, err := s.dealsOfCID(name.Owner, name.Cid, maxParts)
	if err != nil {
		return nil, err
	}
	deals, err := s.liveDeals(ids)
	if err != nil {
		return nil, err
	}
	p, err := s.book().Make(name.Owner, name.Label, name.Cid, false)
	if err != nil {
		return nil, err
	}
	return p, s.gather(p, deals)
}

// dealsOfCID lists an owner's deals of a recorded folder, or else of a file, the latest first.
func (s step) dealsOfCID(owner, cid string, maxParts int) (ids []types.DealID, _ error) {
	home, err := s.holderOf(owner, cid)
	if err != nil {
		return nil, err
	}
	if home.Id != 0 {
		f, err := s.folders.Get(s.ctx, home.Id)
		return dealsOfFolder(&f, maxParts), err
	}
	same := collections.NewPrefixedPairRange[string, types.DealID](owner + cidRootKey(cid)).Descending()
	entries, err := records.Take(s.ctx, s.deals.Indexes.byOwnerAndRoot.entries(), same, maxParts)
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		d, err := s.deal(entry.Key.K2())
		if err != nil {
			return nil, err
		}
		if d.Cid == cid {
			ids = append(ids, d.Id)
		}
	}
	return ids, nil
}

// inferPinMove is movePin for a message that names no pin. Its sender expects that removing a name stops
// nothing, and stops an earlier version itself.
func (s step) inferPinMove(name *types.Name, previousCID string) error {
	previous, err := s.pins.Find(s.ctx, name.Owner, name.Label, previousCID)
	if err != nil {
		return err
	}
	var next *types.Pin
	if name.Cid != "" {
		if next, err = s.inferNamePin(name, maxInferredParts); err != nil {
			return err
		}
		if epochs := cmp.Or(next.RenewalEpochs, previous.GetRenewalEpochs()); epochs != next.RenewalEpochs {
			if err := s.book().Renew(next, epochs, types.MaxDealsPerPinMessage); err != nil {
				return err
			}
		}
	}
	if previous != nil && (previous.Inferred || name.Cid == "") {
		previous.Inferred = true
		if _, err := s.book().Relabel(previous, ""); err != nil {
			return err
		}
	}
	return s.removeOtherPins(name, next)
}
