package owner

import (
	"fmt"
	"maps"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// wish is what the owner has asked for, under a name or for a CID alone.
type wish struct {
	cid string
	// needs has its deals, in the order of their ids. Those that have ended with good reason are left out.
	needs []need
	// renewal is the epochs that each renewal is to add, or 0.
	renewal uint64
}

// need is a deal, and the epoch before which it must not end.
type need struct {
	deal  types.DealID
	until types.Epoch
}

// needing returns the wish with more needs. Of two for one deal, the longer counts.
func (w wish) needing(more []need) wish {
	needs := slices.Concat(w.needs, more)
	slices.SortFunc(needs, func(a, b need) int {
		if a.deal != b.deal {
			return int(a.deal) - int(b.deal)
		}
		return int(b.until) - int(a.until)
	})
	w.needs = slices.CompactFunc(needs, func(a, b need) bool { return a.deal == b.deal })
	return w
}

// wishes has a wish under each key: a label, or the CID of what is kept without one. It is never changed in place.
type wishes map[string]wish

func isLabel(key string) bool { return len(key) == 1 }

// with replaces a key's wish. One that says nothing is removed.
func (w wishes) with(key string, next wish) wishes {
	w = maps.Clone(w)
	w[key] = next
	if next.cid == "" || !isLabel(key) && len(next.needs) == 0 && next.renewal == 0 {
		delete(w, key)
	}
	return w
}

// cidOf returns what a key stands for, or "" for a label that is no name.
func (w wishes) cidOf(key string) string {
	if isLabel(key) {
		return w[key].cid
	}
	return key
}

// keeping has a key keep a CID on some deals, beside any on which it kept that CID already.
func (w wishes) keeping(key, cid string, needs []need, renewal uint64) wishes {
	next := wish{cid: cid, renewal: renewal}
	if w[key].cid == cid {
		next.needs = w[key].needs
	}
	return w.with(key, next.needing(needs))
}

// renewals returns those that a key may have. A name keeps its renewal when all its deals have ended. A CID
// alone does so only if an unfinished put of it has deals.
func (w wishes) renewals(key string) []uint64 {
	if !isLabel(key) && len(w[key].needs) == 0 {
		return []uint64{w[key].renewal, 0}
	}
	return []uint64{w[key].renewal}
}

// inherited returns the renewals that a new name for any of some CIDs may take over.
func (w wishes) inherited(cids ...string) []uint64 {
	options := []uint64{0}
	for key, one := range w {
		if !slices.Contains(cids, one.cid) {
			continue
		}
		var next []uint64
		for _, renewal := range w.renewals(key) {
			for _, other := range options {
				next = append(next, max(renewal, other))
			}
		}
		options = slices.Compact(slices.Sorted(slices.Values(next)))
	}
	return options
}

func (w wishes) needed() map[types.DealID]bool {
	needed := map[types.DealID]bool{}
	for _, one := range w {
		for _, n := range one.needs {
			needed[n.deal] = true
		}
	}
	return needed
}

func distinct(all []wishes) []wishes {
	if len(all) < 2 {
		return all
	}
	seen := map[string]bool{}
	return slices.DeleteFunc(all, func(w wishes) bool {
		text := fmt.Sprint(w)
		repeated := seen[text]
		seen[text] = true
		return repeated
	})
}
