package owner

import (
	"fmt"
	"maps"
	"slices"

	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// view is the owner's deals and names after a block.
type view struct {
	stage   *stage.Stage
	library *library
	// deals has the live ones by their CIDs, of which an owner's puts make one each. ended has those that the block
	// ended, as they were before it.
	deals, ended map[string]*types.Deal
	// names has the CID of each label.
	names map[string]string
}

// follow reads the deals again, and reports whether the block has made one, or changed one's status or renewal.
func (v *view) follow(owner string) (changed bool) {
	clear(v.ended)
	for _, c := range v.stage.State.Changed {
		d := c.After
		if d.Owner != owner {
			continue
		}
		changed = changed || d.Status != c.Before.Status || d.Renewal.GetEpochs() != c.Before.Renewal.GetEpochs()
		known := v.deals[d.Cid]
		if c.Before.Id == 0 && known != nil && v.isLive(known.Id) {
			v.stage.Fail(AsAsked, "%s pays twice for %s, in deals %d and %d",
				v.stage.Name(owner), v.library.abridge(d.Cid), known.Id, d.Id)
		}
		if d.Status.Live() {
			v.deals[d.Cid] = d
		} else if known != nil && known.Id == d.Id {
			delete(v.deals, d.Cid)
		}
		if c.Ended() {
			v.ended[d.Cid] = c.Before
		}
	}
	return changed
}

func (v *view) isLive(id types.DealID) bool {
	d := v.stage.State.Deals[id]
	return d != nil && d.Status.Live()
}

// readNames reports whether they have changed.
func (v *view) readNames(owner string) (changed bool) {
	listed, err := v.stage.Chain.Nilstore.Names(v.stage.Chain.Context(), &types.QueryNamesRequest{Owner: owner})
	if err != nil {
		v.stage.Fail(AsAsked, "the names cannot be listed: %v", err)
		return false
	}
	names := map[string]string{}
	for _, name := range listed.Names {
		names[name.Label] = name.Cid
	}
	changed, v.names = !maps.Equal(names, v.names), names
	return changed
}

// needsOf returns the deals of a place, or nil unless a transaction of the last block can have found them all.
func (v *view) needsOf(place []string, until types.Epoch, usable func(types.DealStatus) bool) (needs []need) {
	for _, cid := range place {
		d := v.ended[cid]
		if d == nil {
			d = v.deals[cid]
		}
		if d == nil || !usable(d.Status) {
			return nil
		}
		needs = append(needs, need{d.Id, until})
	}
	return needs
}

// fit returns the wishes without the deals that have ended with good reason, or says what the chain lacks.
func (v *view) fit(w wishes) (_ wishes, misfit string) {
	for label, cid := range v.names {
		if w[label].cid == "" {
			return nil, fmt.Sprintf("there is a name %s, for %s", label, cid)
		}
	}
	for key, one := range w {
		if isLabel(key) && v.names[key] != one.cid {
			return nil, fmt.Sprintf("the name %s does not point at %s", key, one.cid)
		}
		var left []need
		for _, n := range one.needs {
			live, lack := v.meets(n, one.renewal)
			if lack != "" {
				return nil, fmt.Sprintf("%s needs deal %d, which %s", key, n.deal, lack)
			} else if live {
				left = append(left, n)
			}
		}
		if !isLabel(key) && one.renewal == 0 && v.lacksManifest(one.cid, left) {
			left = nil
		}
		if len(left) < len(one.needs) {
			w = w.with(key, wish{one.cid, left, one.renewal})
		}
	}
	return w, ""
}

// lacksManifest reports whether a CID is a folder's, and its manifest is in none of some deals. Without a name or a
// renewal, such a folder keeps its other deals no longer.
func (v *view) lacksManifest(cid string, needs []need) bool {
	folder := v.library.versions[cid]
	return folder.files != nil && !slices.ContainsFunc(folder.places, func(place []string) bool {
		return slices.ContainsFunc(needs, func(n need) bool {
			return v.stage.State.Deals[n.deal].Cid == place[len(place)-1]
		})
	})
}

// meets judges one deal. Package check holds that a deal which renews expires only for want of money, and that one
// is lost only outside the assumptions. Whether one may be abandoned is for its put's promise to say.
func (v *view) meets(n need, renewal uint64) (live bool, lack string) {
	d := v.stage.State.Deals[n.deal]
	switch {
	case d == nil || d.Status == types.DealCancelled:
		return false, "is cancelled"
	case !d.Status.Live():
		return false, ""
	case d.Status.Readable() && d.EndEpoch < n.until:
		return true, fmt.Sprintf("ends in epoch %d, before %d", d.EndEpoch, n.until)
	case d.Renewal.GetEpochs() < renewal:
		return true, fmt.Sprintf("renews by %d epochs, not %d", d.Renewal.GetEpochs(), renewal)
	default:
		return true, ""
	}
}

// excess describes a deal that renews by more than any wish for data in it asks, if there is one.
func (v *view) excess(w wishes) string {
	asked := map[string]uint64{}
	for _, one := range w {
		for _, place := range v.library.versions[one.cid].places {
			for _, cid := range place {
				asked[cid] = max(asked[cid], one.renewal)
			}
		}
	}
	for _, cid := range slices.Sorted(maps.Keys(v.deals)) {
		if d := v.deals[cid]; d.Renewal.GetEpochs() > asked[cid] {
			return fmt.Sprintf("deal %d, of %s, renews by %d epochs, where %d are asked for",
				d.Id, cid, d.Renewal.GetEpochs(), asked[cid])
		}
	}
	return ""
}
