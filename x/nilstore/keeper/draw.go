package keeper

import (
	"cmp"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A draw picks providers by bond. Its order follows from the epoch's seed, the deal's owner and that
// owner's count of deals, over the frozen pool, so no other sender's transaction can change it. The
// pool as it is now serves only when the frozen one has too few, as on a new network.

const (
	// maxProbes bounds the providers that a draw for a file looks at in one range of classes.
	maxProbes = 128
	// maxBusy is how many busy providers a repair passes over before it waits for one. A backlog would
	// otherwise hand every repair to whoever has the most addresses.
	maxBusy = 8
)

// occasion is why providers are drawn.
type occasion int

const (
	// forNewSlots takes any provider with room.
	forNewSlots occasion = iota
	// forReassignment asks last those that are failing, or that the owner has passed over.
	forReassignment
	// forRepair does too, and heeds backlogs.
	forRepair
)

type candidate struct {
	types.Provider
	domain string
	share  int // its slots in the deal
	// A candidate that is not ready is barred, in the draw's reserve, or busy. For history, a busy
	// one is ready too.
	ready, busy bool
}

type draw struct {
	step
	deal     *types.Deal
	slots    []uint32
	occasion occasion
	// doubtful says which backlog a repair heeds.
	doubtful bool

	random  *stream
	barred  map[string]bool
	shares  map[string]int
	domains map[string]int // nil until a candidate has one
	met     map[uint64]*candidate
	// passed were ready but not picked. The reserve are probably down, but better than nobody.
	passed, reserve []*candidate

	picked []string
	// busy counts the busy providers that the draw waits for, and overloaded its picks of such.
	busy, overloaded int

	// claims is the room that repairs wait for, which a draw for new data leaves them. heldBack is set
	// once that has ruled a provider out.
	claims   []roomClaim
	heldBack bool
}

func (s step) newDraw(d *types.Deal, slots []uint32, why occasion) *draw {
	w := &draw{step: s, deal: d, slots: slots, occasion: why, barred: map[string]bool{}, shares: map[string]int{}, met: map[uint64]*candidate{}}
	// A deal without an ordinal had its id before anyone could know this seed.
	name := bigEndian(cmp.Or(d.Ordinal, uint64(d.Id)|1<<63))
	w.random = newStream("assignment", s.now.Seed, []byte(d.Owner), name, bigEndian(d.Draws))
	for _, address := range d.Avoid {
		w.barred[address] = true
	}
	for _, claim := range d.Claims {
		w.barred[claim.Provider] = true
	}
	for _, index := range slots {
		w.barred[d.Slots[index].Filler()], w.barred[d.Slots[index].Standby] = true, true
	}
	for _, slot := range d.Slots {
		w.shares[slot.Provider]++
		w.shares[slot.Successor]++
		w.shares[slot.Standby]++
	}
	return w
}

// run picks a provider for each of the first of the slots.
func (w *draw) run() (err error) {
	if w.occasion != forRepair || !w.deal.Challenged() {
		if w.claims, err = w.deals.Indexes.room.claims(w.ctx); err != nil {
			return err
		}
	}
	for _, frozen := range []bool{true, false} {
		if w.deal.History {
			err = w.spread(w.viewPool(frozen))
		} else {
			err = w.probe(w.viewPool(frozen))
		}
		if err != nil || w.busy > 0 {
			return err
		}
		w.settleFor(w.passed, len(w.slots))
		if w.putOff() || w.done() {
			return nil
		}
	}
	// In a repair, the reserve never displaces a provider that may yet fill its slot.
	wanted := 0
	for _, index := range w.slots {
		if w.occasion != forRepair || w.deal.Slots[index].Filler() == "" {
			wanted++
		}
	}
	w.settleFor(w.reserve, wanted)
	return nil
}

// assignPicked gives the picked providers their slots.
func (w *draw) assignPicked() error {
	for i, provider := range w.picked {
		if err := w.assign(w.deal, w.slots[i], provider); err != nil {
			return err
		}
	}
	if len(w.picked) > 0 {
		w.deal.Draws++
	}
	return nil
}

// heldBackNote is what to add to the error of a draw that found too few.
func (w *draw) heldBackNote() string {
	if w.heldBack {
		return "; others have room that repairs are waiting for"
	}
	return ""
}

func (w *draw) done() bool { return len(w.picked) == len(w.slots) }

// probe draws without replacement: first among the classes that surely had room, and then in the one
// whose members may have, which anyone could fill with providers that just do not.
func (w *draw) probe(view poolView) error {
	sure := types.ShelfClass(w.deal.Mdus)
	for _, within := range []classes{{sure, types.RoomClasses - 1}, {types.RoomClass(w.deal.Mdus), max(sure, 1) - 1}} {
		for probes := 0; probes < maxProbes && !w.done() && w.busy < maxBusy*len(w.slots); probes++ {
			total, err := view.total(within)
			if err != nil {
				return err
			}
			if total == 0 {
				break
			}
			found, _, err := view.find(within, w.random.wideBelow(total))
			if err != nil {
				return err
			}
			c, err := w.meet(found.number())
			if err != nil {
				return err
			}
			if w.suits(c) {
				w.pick(c)
			}
			if err := view.set(found, 0); err != nil {
				return err
			}
		}
	}
	return nil
}

// meet loads a provider and judges it, once.
func (w *draw) meet(number uint64) (*candidate, error) {
	if c := w.met[number]; c != nil {
		return c, nil
	}
	*w.effort++
	address, err := w.numbered.Get(w.ctx, number)
	if err != nil {
		return nil, err
	}
	p, err := w.providers.Get(w.ctx, address)
	if err != nil {
		return nil, err
	}
	c := &candidate{Provider: p, domain: p.DomainAt(w.now.Number), share: w.shares[address]}
	w.met[number] = c
	c.busy = w.occasion == forRepair && w.step.busy(&p, w.doubtful)
	if w.barred[address] || !w.hasRoom(c) || p.Bond.LT(w.rules.RequiredBond(p.Capacity)) {
		return c, nil
	}
	spare, err := w.deals.Indexes.room.leaves(w.ctx, w.claims, &p, w.deal.Mdus)
	switch {
	case err != nil:
		return nil, err
	case !spare:
		w.heldBack = true
		return c, nil
	case w.occasion != forNewSlots && (w.failing(&p) || slices.Contains(w.deal.PassedOver, address)):
		if !c.busy {
			w.reserve = append(w.reserve, c)
		}
	case c.busy && !w.deal.History:
		w.busy++
	default:
		c.ready, w.passed = true, append(w.passed, c)
	}
	if c.domain != "" && w.domains == nil {
		err = w.countDomains()
	}
	return c, err
}

// countDomains counts the slots that are not being drawn for, by who is to have each.
func (w *draw) countDomains() error {
	w.domains = map[string]int{}
	providers := w.newRoster()
	for i, slot := range w.deal.Slots {
		if address := cmp.Or(slot.Successor, slot.Standby, slot.Provider); address != "" && !slices.Contains(w.slots, uint32(i)) {
			p, err := providers.get(address)
			if err != nil {
				return err
			}
			w.domains[p.DomainAt(w.now.Number)]++
		}
	}
	return nil
}

// hasRoom reports whether the candidate can have another slot. It gets one of a file, and no more of
// a segment's than if history_min_providers shared it.
func (w *draw) hasRoom(c *candidate) bool {
	most := 1
	if w.deal.History {
		most = (len(w.deal.Slots)-1)/int(w.rules.HistoryMinProviders) + 1
	}
	return c.share < most && c.CanTake(w.deal.Mdus)
}

// crowding is by how many slots the candidate would take its domain over a third of the deal.
func (w *draw) crowding(c *candidate) int {
	if c.domain == "" {
		return 0
	}
	return max(w.domains[c.domain]+1-max(len(w.deal.Slots)/3, 1), 0)
}

func (w *draw) suits(c *candidate) bool { return c.ready && w.hasRoom(c) && w.crowding(c) == 0 }

func (w *draw) pick(c *candidate) {
	c.share++
	c.Used += w.deal.Mdus * mdu.ShardSize
	if c.domain != "" {
		w.domains[c.domain]++
	}
	if c.busy {
		w.overloaded++
	}
	w.picked = append(w.picked, c.Address)
}

// settleFor picks among the candidates, as evenly as it can, until that many slots have a provider.
func (w *draw) settleFor(candidates []*candidate, slots int) {
	for len(w.picked) < slots {
		var best *candidate
		for _, c := range candidates {
			if w.hasRoom(c) && (best == nil || cmp.Or(w.crowding(c)-w.crowding(best), c.share-best.share) < 0) {
				best = c
			}
		}
		if best == nil {
			return
		}
		w.pick(best)
	}
}
