package names

import (
	"cmp"
	"errors"
	"math"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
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
func (n *Registry) inferOwnPin(s *step.Step, d *types.Deal) error {
	p, err := n.book(s).Make(d.Owner, "", d.Cid, true)
	if err != nil {
		return err
	}
	if p.Deals == 0 || !d.Renews() && p.Inferred {
		p.RenewalEpochs = d.Renewal.GetEpochs()
	}
	return n.book(s).Add(p, asItRenews(d))
}

// liveDeals loads those of the deals that have not ended.
func liveDeals(s *step.Step, deals Deals, ids []types.DealID) (live []types.Deal, _ error) {
	for _, id := range ids {
		d, err := deals.Load(s, id)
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
func (n *Registry) gather(s *step.Step, p *types.Pin, deals []types.Deal) error {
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
	return n.book(s).Add(p, links...)
}

func dealsOfFolder(f *types.Folder, maxParts int) []types.DealID {
	return append([]types.DealID{f.DealId}, f.Parts[:min(len(f.Parts), maxParts)]...)
}

// inferFolderPin gathers a folder's deals under one pin. The deals that were made for it, which are its
// manifest's and its aggregates, give up their own. One that is a whole file may have been put alone too.
func (n *Registry) inferFolderPin(s *step.Step, f *types.Folder, maxParts int) error {
	deals, err := liveDeals(s, n.deals, dealsOfFolder(f, maxParts))
	if err != nil || len(deals) == 0 || deals[0].Id != f.DealId {
		return err
	}
	p, err := n.book(s).Make(f.Owner, "", f.Cid, true)
	if err != nil {
		return err
	}
	if err := n.gather(s, p, deals); err != nil {
		return err
	}
	return records.Each(deals, func(d types.Deal) error {
		if d.Cid == f.Cid || d.Id != f.DealId && !d.Layout.Unaligned {
			return nil
		}
		return n.dropOwnPin(s, &d)
	})
}

// dropOwnPin takes a deal's inferred pin off it, unless that would change its renewal.
func (n *Registry) dropOwnPin(s *step.Step, d *types.Deal) error {
	own, err := n.Pins.Find(s, d.Owner, "", d.Cid)
	if err != nil || own == nil || !own.Inferred {
		return err
	}
	epochs, err := n.Pins.RenewalWithout(s, d.Id, own.Id)
	if err != nil || epochs != d.Renewal.GetEpochs() {
		return err
	}
	return n.book(s).Drop(own, d.Id)
}

// inferNamePin gives a name its pin. It takes over the inferred pin of its CID, if there is one.
func (n *Registry) inferNamePin(s *step.Step, name *types.Name, maxParts int) (*types.Pin, error) {
	unnamed, err := n.Pins.Find(s, name.Owner, "", name.Cid)
	if err != nil {
		return nil, err
	}
	if unnamed != nil && unnamed.Inferred {
		return n.book(s).Relabel(unnamed, name.Label)
	}
	ids, err := n.dealsOfCID(s, name.Owner, name.Cid, maxParts)
	if err != nil {
		return nil, err
	}
	deals, err := liveDeals(s, n.deals, ids)
	if err != nil {
		return nil, err
	}
	p, err := n.book(s).Make(name.Owner, name.Label, name.Cid, false)
	if err != nil {
		return nil, err
	}
	return p, n.gather(s, p, deals)
}

// dealsOfCID lists an owner's deals of a recorded folder, or else of a file, the latest first.
func (n *Registry) dealsOfCID(s *step.Step, owner, cid string, maxParts int) (ids []types.DealID, _ error) {
	home, err := n.HolderOf(s, owner, cid)
	if err != nil {
		return nil, err
	}
	if home.Id != 0 {
		f, err := n.Folders.Get(s, home.Id)
		return dealsOfFolder(&f, maxParts), err
	}
	candidates, err := n.deals.LatestWithRoot(s, owner, cid, maxParts)
	if err != nil {
		return nil, err
	}
	for _, id := range candidates {
		d, err := n.deals.Load(s, id)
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
func (n *Registry) inferPinMove(s *step.Step, name *types.Name, previousCID string) error {
	previous, err := n.Pins.Find(s, name.Owner, name.Label, previousCID)
	if err != nil {
		return err
	}
	var next *types.Pin
	if name.Cid != "" {
		if next, err = n.inferNamePin(s, name, maxInferredParts); err != nil {
			return err
		}
		if epochs := cmp.Or(next.RenewalEpochs, previous.GetRenewalEpochs()); epochs != next.RenewalEpochs {
			if err := n.book(s).Renew(next, epochs, types.MaxDealsPerPinMessage); err != nil {
				return err
			}
		}
	}
	if previous != nil && (previous.Inferred || name.Cid == "") {
		previous.Inferred = true
		if _, err := n.book(s).Relabel(previous, ""); err != nil {
			return err
		}
	}
	return n.removeOtherPins(s, name, next)
}

// InferPins gives every live deal, folder and name its pin. An earlier version of a folder gets none if
// it has no name and lasts only because a later version rests on its manifest's deal.
func (n *Registry) InferPins(s *step.Step, old *types.GenesisState) error {
	if last, err := n.Pins.LastID(s); err != nil || last != 0 {
		return err
	}
	err := records.Each(old.Deals, func(d types.Deal) error {
		if d.History || !d.Status.Live() {
			return nil
		}
		return n.inferOwnPin(s, &d)
	})
	if err != nil {
		return err
	}
	named, parts := map[[2]string]bool{}, map[types.DealID]bool{}
	for _, name := range old.Names {
		named[[2]string{name.Owner, name.Cid}] = true
	}
	for _, f := range old.Folders {
		for _, id := range f.Parts {
			parts[id] = true
		}
	}
	err = records.Each(old.Folders, func(f types.Folder) error {
		if parts[f.DealId] && !named[[2]string{f.Owner, f.Cid}] {
			return nil
		}
		return n.inferFolderPin(s, &f, math.MaxInt)
	})
	if err != nil {
		return err
	}
	return records.Each(old.Names, func(name types.Name) error {
		_, err := n.inferNamePin(s, &name, math.MaxInt)
		return err
	})
}
