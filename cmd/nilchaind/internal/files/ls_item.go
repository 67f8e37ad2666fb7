package files

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// item is a row of ls: a folder, a file's deal, or the deals of a pin that is neither.
type item struct {
	cid   string
	size  uint64
	deals []client.Deal
	// At most one of folder and pin is set.
	folder *types.Folder
	pin    *client.Pin
}

// itemsOf lists by first deal. It leaves out an earlier version of a folder that has begun to lapse.
func itemsOf(inv *client.Inventory) (items []item) {
	shown, covered := map[string]bool{}, map[types.DealID]bool{}
	add := func(it item) {
		items, shown[it.cid] = append(items, it), true
		for _, d := range it.deals {
			covered[d.Id] = true
		}
	}
	for _, f := range inv.Folders {
		deals := inv.DealsOf(f)
		if !inv.Superseded(f) || !slices.ContainsFunc(deals, hasEnded) {
			add(folderItem(f, deals))
		}
	}
	// A file that was put or named by itself has a row even if a folder has it too.
	alone := map[string]bool{}
	for _, name := range inv.Names {
		alone[name.Cid] = !shown[name.Cid]
	}
	for i := range inv.Pins {
		pin := &inv.Pins[i]
		deals := slices.DeleteFunc(inv.DealsHeld(pin), hasEnded)
		isFile := slices.ContainsFunc(deals, func(d client.Deal) bool { return d.Cid == pin.Cid })
		switch {
		case len(deals) == 0:
		case pin.Unfinished, !isFile && !shown[pin.Cid]:
			add(pinItem(pin, deals))
		case !pin.Inferred && !shown[pin.Cid]:
			alone[pin.Cid] = true
		}
	}
	items = append(items, dealItems(slices.DeleteFunc(slices.Clone(inv.Deals), func(d client.Deal) bool {
		return covered[d.Id] && !alone[d.Cid]
	}))...)
	slices.SortStableFunc(items, func(a, b item) int { return cmp.Compare(a.deals[0].Id, b.deals[0].Id) })
	return items
}

func hasEnded(d client.Deal) bool { return !d.Status.Live() }

func dealItems(deals []client.Deal) []item {
	items := make([]item, len(deals))
	for i, d := range deals {
		items[i] = item{cid: d.Cid, size: d.FileSize, deals: []client.Deal{d}}
	}
	return items
}

// folderItem has the size of its archives for a private folder.
func folderItem(f types.Folder, deals []client.Deal) item {
	it := item{cid: f.Cid, size: f.FileBytes, deals: deals, folder: &f}
	if it.isPrivate() {
		for _, d := range deals {
			it.size += d.FileSize
		}
	}
	return it
}

// isPrivate reports whether it is a folder in several encrypted archives. One in a single archive looks like a file.
func (it item) isPrivate() bool {
	return it.folder != nil && it.folder.Files == 0 && len(it.folder.Parts) > 0
}

// pinItem has the size of what has been begun for an unfinished put, and otherwise that in the pin's CID.
func pinItem(pin *client.Pin, deals []client.Deal) item {
	it := item{cid: pin.Cid, deals: deals, pin: pin}
	for _, d := range deals {
		it.size += d.FileSize
	}
	cid, err := piece.ParseCID(pin.Cid)
	if err == nil && !pin.Unfinished && len(deals) == 1 {
		it.size = cid.Size
	}
	return it
}

func (it item) unfinished() bool { return it.pin != nil && it.pin.Unfinished }

func (it item) kind() string {
	switch {
	case it.isPrivate():
		return "private folder"
	case it.folder != nil:
		return fmt.Sprintf("folder (%s)", count(it.folder.Files, "file"))
	case it.unfinished():
		return "unfinished put"
	case it.pin == nil:
		return "file"
	case len(it.deals) == 1:
		return "packed"
	default:
		return "folder"
	}
}

func (it item) ids() []types.DealID {
	ids := make([]types.DealID, len(it.deals))
	for i, d := range it.deals {
		ids[i] = d.Id
	}
	return ids
}

// weakest is the deal that says most about the item: one that has ended or is unwell, or else the first to end.
func (it item) weakest(inv *client.Inventory) client.Deal {
	health := func(d client.Deal) int {
		return slices.Index([]bool{!d.Status.Readable(), d.Stalled(), d.Status == types.DealDegraded, true}, true)
	}
	worst := slices.MinFunc(it.deals, func(a, b client.Deal) int { return cmp.Compare(health(a), health(b)) })
	if worst.Status.Readable() {
		first := slices.MinFunc(it.deals, func(a, b client.Deal) int { return inv.Ends(a).Compare(inv.Ends(b)) })
		worst.Expires, worst.EndEpoch, worst.Renewal = first.Expires, first.EndEpoch, first.Renewal
	}
	return worst
}

func (it item) renewing() (deals int) {
	for _, d := range it.deals {
		if d.Renews() {
			deals++
		}
	}
	return deals
}

// renews reports whether the whole item is to be renewed.
func (it item) renews() bool { return it.renewing() == len(it.deals) && !it.unfinished() }

func (it item) describeRenewal(inv *client.Inventory) string {
	switch {
	case it.renews() && inv.Funded == 0:
		return "yes (unfunded)"
	case it.renews():
		return "yes"
	case it.renewing() > 0 && !it.unfinished():
		return fmt.Sprintf("no (only %d of %d deals)", it.renewing(), len(it.deals))
	default:
		return "no"
	}
}

// keepers returns the pins that rest on all the item's deals, and those that rest only on some.
func (it item) keepers(inv *client.Inventory) (whole, partial []*client.Pin) {
	var pins []*client.Pin
	held := map[*client.Pin]int{}
	for _, d := range it.deals {
		for _, pin := range inv.PinsOn(d.Id) {
			held[pin]++
			if held[pin] == 1 {
				pins = append(pins, pin)
			}
		}
	}
	for _, pin := range pins {
		if held[pin] == len(it.deals) {
			whole = append(whole, pin)
		} else {
			partial = append(partial, pin)
		}
	}
	return whole, partial
}

// maxKeepers is how many pins a row names.
const maxKeepers = 4

func (it item) describeKeepers(inv *client.Inventory) string {
	whole, partial := it.keepers(inv)
	var words []string
	for i, pin := range slices.Concat(whole, partial) {
		if i == maxKeepers {
			words = append(words, fmt.Sprintf("and %d more", len(whole)+len(partial)-i))
			break
		}
		word := "put"
		if pin.Label != "" {
			word = "name " + pin.Label
		} else if pin.Cid != it.cid {
			word = "put of ..." + pin.Cid[max(len(pin.Cid)-8, 0):]
		}
		if pin.Unfinished {
			word += " (unfinished)"
		}
		if i >= len(whole) {
			word += " (in part)"
		}
		words = append(words, word)
	}
	return cmp.Or(strings.Join(words, ", "), "-")
}

// keeperView is a pin that keeps a deal, or a folder.
type keeperView struct {
	PinID types.PinID `json:"pin_id"`
	// Label is empty for a put without a name.
	Label string `json:"label"`
	CID   string `json:"cid"`
	// Renews is set if this pin has it renewed.
	Renews     bool `json:"renews"`
	Unfinished bool `json:"unfinished"`
	Inferred   bool `json:"inferred"`
}

func viewKeepers(pins []*client.Pin, deals ...client.Deal) []keeperView {
	views := make([]keeperView, len(pins))
	for i, pin := range pins {
		renews := !slices.ContainsFunc(deals, func(d client.Deal) bool { return !pin.RenewsDeal(d.Id) })
		views[i] = keeperView{pin.Id, pin.Label, pin.Cid, renews, pin.Unfinished, pin.Inferred}
	}
	return views
}
