package folder

import (
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// keptShare is the part of an earlier deal that must still be in use for a new version to rest on it.
// Otherwise its files are packed again, so that a folder never pays for more than this many times its size.
const keptShare = 4

func worthKeeping(deal piece.CID, used uint64) bool {
	return used*keptShare >= mdu.Count(deal.Size)*mdu.UserBytes
}

// Base is an earlier version of a folder, whose deals a new one may share.
type Base struct {
	Manifest *Manifest
	// Home is the deal that the manifest was read from.
	Home piece.CID
	// Usable reports whether a new version may rest on a deal.
	Usable func(deal piece.CID) bool
}

// Same reports whether the tree has exactly the manifest's entries, wherever those lie, and any attributes that it
// keeps.
func (t *Tree) Same(m *Manifest) bool {
	if m.KeepsAttributes() && m.private.top != t.top {
		return false
	}
	return slices.EqualFunc(t.entries, m.entries, func(a, b Entry) bool {
		a.place, b.place = place{}, place{}
		if !m.KeepsAttributes() {
			a.Attributes = Attributes{}
		}
		return a == b
	})
}

// Unchanged returns all the base's deals, its home last, if the tree is that same folder and may rest on them.
// The base may be nil.
func (b *Base) Unchanged(t *Tree) (deals []piece.CID, _ bool) {
	if b == nil || !t.Same(b.Manifest) {
		return nil, false
	}
	deals = append(slices.Clone(b.Manifest.deals), b.Home)
	return deals, !slices.ContainsFunc(deals, func(deal piece.CID) bool { return !b.Usable(deal) })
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
		if !worthKeeping(deal, bytes) || !base.Usable(deal) {
			continue
		}
		deals = append(deals, deal)
		for _, e := range shared {
			places[e.CID], wanted[e.CID] = place{uint32(len(deals)), e.place.offset}, false
		}
	}
	return deals, places
}
