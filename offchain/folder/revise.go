package folder

import (
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// keptShare is the part of an earlier deal that must still be in use for a new version to rest on it.
// Otherwise its files are packed again, so that a folder never pays for more than this many times its size.
const keptShare = 4

// Base is an earlier version of a folder, whose deals a new one may share.
type Base struct {
	Manifest *Manifest
	// Home is the deal that the manifest was read from.
	Home piece.CID
	// Usable reports whether a new version may rest on a deal.
	Usable func(deal piece.CID) bool
}

// Same reports whether the tree has exactly the manifest's entries, wherever those lie.
func (t *Tree) Same(m *Manifest) bool {
	return slices.EqualFunc(t.entries, m.entries, func(a, b Entry) bool {
		a.place, b.place = place{}, place{}
		return a == b
	})
}

// reuse returns the base's deals that are worth resting on, and the places of the tree's files in them,
// as if those deals were the first of a manifest.
func (t *Tree) reuse(base *Base) (deals []piece.CID, places map[piece.CID]place) {
	places = map[piece.CID]place{}
	if base == nil {
		return nil, places
	}
	wanted := map[piece.CID]bool{}
	for i := range t.entries {
		wanted[t.entries[i].CID] = true
	}
	for files := base.Manifest.byPlace(); len(files) > 0; {
		deal, _, _ := base.Manifest.Locate(*files[0], base.Home)
		var (
			shared []*Entry
			bytes  uint64
		)
		for number := files[0].place.deal; len(files) > 0 && files[0].place.deal == number; files = files[1:] {
			if e := files[0]; wanted[e.CID] && (len(shared) == 0 || shared[len(shared)-1].place != e.place) {
				shared, bytes = append(shared, e), bytes+e.CID.Size
			}
		}
		if bytes*keptShare < mdu.Count(deal.Size)*mdu.UserBytes || !base.Usable(deal) {
			continue
		}
		deals = append(deals, deal)
		for _, e := range shared {
			places[e.CID], wanted[e.CID] = place{uint32(len(deals)), e.place.offset}, false
		}
	}
	return deals, places
}
