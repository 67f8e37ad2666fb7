package types

import "cosmossdk.io/math"

func (p *Pin) validate(lastID PinID) bool {
	_, known := PinState_name[int32(p.State)]
	label, err := ParseLabel(p.Label)
	return known && p.Id > 0 && p.Id <= lastID && p.RenewalEpochs <= maxRenewalEpochs && isCanonicalCID(p.Cid) &&
		(p.Label == "" || err == nil && label == p.Label) && validateStoredAddress("owner", p.Owner) == nil &&
		(p.NextDealId == 0 || p.State == PinUpdating)
}

// validatePins checks each pin, and that each deal with pins renews as they ask.
func (g *GenesisState) validatePins(deals map[DealID]*Deal) error {
	if g.Version < 3 && g.LastPinId != 0 || g.LastPinId > 1<<62 {
		return ErrInvalid.Wrapf("last_pin_id cannot be %d in a genesis of format %d", g.LastPinId, g.Version)
	}
	// Each pin's counts are taken down to zero.
	pins, keys := map[PinID]*Pin{}, map[[3]string]bool{}
	for _, p := range g.Pins {
		key := [3]string{p.Owner, p.Label, p.Cid}
		if !p.validate(g.LastPinId) || pins[p.Id] != nil || keys[key] && !p.Removed() {
			return ErrInvalid.Wrapf("pin %d is repeated or malformed", p.Id)
		}
		pins[p.Id], keys[key] = &p, keys[key] || !p.Removed()
	}
	seen, most := map[PinnedDeal]bool{}, map[DealID]uint64{}
	for _, link := range g.PinnedDeals {
		p, d, key := pins[link.PinId], deals[link.DealId], PinnedDeal{PinId: link.PinId, DealId: link.DealId}
		if p == nil || d == nil || p.Owner != d.Owner || seen[key] || link.RenewalEpochs > maxRenewalEpochs {
			return ErrInvalid.Wrapf("pin %d rests on deal %d twice, or they are not one owner's",
				link.PinId, link.DealId)
		}
		seen[key], most[d.Id] = true, max(most[d.Id], link.RenewalEpochs)
		p.Deals, p.RenewedDeals = p.Deals-1, p.RenewedDeals-min(link.RenewalEpochs, 1)
	}
	for _, p := range g.Pins {
		if left := pins[p.Id]; left.Deals != 0 || left.RenewedDeals != 0 {
			return ErrInvalid.Wrapf("pin %d does not count its deals", p.Id)
		}
	}
	for _, d := range g.Deals {
		if epochs, pinned := most[d.Id]; pinned && d.Status.Live() && d.Renewal.GetEpochs() != epochs {
			return ErrInvalid.Wrapf("deal %d does not renew as its pins ask", d.Id)
		}
	}
	return nil
}

// validateTopUps checks that each deal's top-ups add up to what it says.
func (g *GenesisState) validateTopUps(deals map[DealID]*Deal) error {
	sums, seen := map[DealID]uint64{}, map[[2]uint64]bool{}
	for _, t := range g.TopUps {
		key := [2]uint64{uint64(t.DealId), t.TermEpochs}
		sum := math.NewIntFromUint64(sums[t.DealId]).Add(math.NewIntFromUint64(t.Cost))
		if deals[t.DealId] == nil || seen[key] || t.Epochs == 0 || t.Cost == 0 || !sum.IsUint64() ||
			validateStoredAddress("payer", t.Payer) != nil {
			return ErrInvalid.Wrapf("a top-up of deal %d is repeated or malformed", t.DealId)
		}
		seen[key], sums[t.DealId] = true, sum.Uint64()
	}
	for _, d := range g.Deals {
		if d.ToppedUp != sums[d.Id] || d.TopUpRefunds != 0 && (d.Status.Live() || d.ToppedUp == 0) {
			return ErrInvalid.Wrapf("deal %d does not count its top-ups", d.Id)
		}
	}
	return nil
}
