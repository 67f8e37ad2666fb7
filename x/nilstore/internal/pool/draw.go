package pool

import (
	"cmp"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/internal/random"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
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

// Occasion is why providers are drawn.
type Occasion int

const (
	// ForNewSlots takes any provider with room.
	ForNewSlots Occasion = iota
	// ForReassignment asks last those that are failing, or that the owner has passed over.
	ForReassignment
	// ForRepair does too, and heeds backlogs.
	ForRepair
)

// Request asks for a provider for each of some slots of a deal.
type Request struct {
	Deal     *types.Deal
	Slots    []uint32
	Occasion Occasion
	// Doubtful says which backlog a repair heeds.
	Doubtful bool
}

// Result is the outcome of a draw.
type Result struct {
	// Picked has a provider for each of the first of the slots.
	Picked []string
	// Busy counts the busy providers that the draw waits for.
	Busy int
	// HeldBack is set if a provider was ruled out because repairs wait for its room.
	HeldBack bool
}

type candidate struct {
	types.Provider
	domain string
	share  int // its slots in the deal
	// A candidate that is not ready is barred, in the draw's reserve, or busy. For history, a busy
	// one is ready too.
	ready, busy bool
}

type draw struct {
	Request
	Result
	pool *Pool
	s    *step.Step

	rng     *random.Stream
	barred  map[string]bool
	shares  map[string]int
	domains map[string]int // nil until a candidate has one
	met     map[uint64]*candidate
	// passed were ready but not picked. The reserve are probably down, but better than nobody.
	passed, reserve []*candidate

	// overloaded counts the picks of busy providers.
	overloaded int
	// claims is the room that repairs wait for, which a draw for new data leaves them.
	claims []roomClaim
}

// Draw picks as many of the providers as it can. It changes nothing.
func (pl *Pool) Draw(s *step.Step, r Request) (Result, error) {
	d, w := r.Deal, &draw{Request: r, pool: pl, s: s}
	w.barred, w.shares, w.met = map[string]bool{}, map[string]int{}, map[uint64]*candidate{}
	// A deal without an ordinal had its id before anyone could know this seed.
	name := random.BigEndian(cmp.Or(d.Ordinal, uint64(d.Id)|1<<63))
	w.rng = random.New("assignment", s.Now.Seed, []byte(d.Owner), name, random.BigEndian(d.Draws))
	for _, address := range slices.Concat(d.Avoid, d.Refusers) {
		w.barred[address] = true
	}
	for _, claim := range d.Claims {
		w.barred[claim.Provider] = true
	}
	for _, index := range r.Slots {
		w.barred[d.Slots[index].Filler()], w.barred[d.Slots[index].Standby] = true, true
	}
	for _, slot := range d.Slots {
		w.shares[slot.Provider]++
		w.shares[slot.Successor]++
		w.shares[slot.Standby]++
	}
	err := w.run()
	return w.Result, err
}

// run picks a provider for each of the first of the slots.
func (w *draw) run() (err error) {
	if w.Occasion != ForRepair || !w.Deal.Challenged() {
		if w.claims, err = w.pool.room.claims(w.s); err != nil {
			return err
		}
	}
	for _, frozen := range []bool{true, false} {
		if w.Deal.History {
			err = w.spread(w.pool.view(w.s, frozen))
		} else {
			err = w.probe(w.pool.view(w.s, frozen))
		}
		if err != nil || w.Busy > 0 {
			return err
		}
		w.settleFor(w.passed, len(w.Slots))
		if w.putOff() || w.done() {
			return nil
		}
	}
	// In a repair, the reserve never displaces a provider that may yet fill its slot.
	wanted := 0
	for _, index := range w.Slots {
		if w.Occasion != ForRepair || w.Deal.Slots[index].Filler() == "" {
			wanted++
		}
	}
	w.settleFor(w.reserve, wanted)
	return nil
}

func (w *draw) done() bool { return len(w.Picked) == len(w.Slots) }

// probe draws without replacement: first among the classes that surely had room, and then in the one
// whose members may have, which anyone could fill with providers that just do not.
func (w *draw) probe(view view) error {
	sure := types.ShelfClass(w.Deal.Mdus)
	maybe := classes{types.RoomClass(w.Deal.Mdus), max(sure, 1) - 1}
	for _, within := range []classes{{sure, types.RoomClasses - 1}, maybe} {
		for probes := 0; probes < maxProbes && !w.done() && w.Busy < maxBusy*len(w.Slots); probes++ {
			total, err := view.total(within)
			if err != nil {
				return err
			}
			if total == 0 {
				break
			}
			found, _, err := view.find(within, w.rng.WideBelow(total))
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
	*w.s.Effort++
	address, err := w.pool.addresses.Get(w.s, number)
	if err != nil {
		return nil, err
	}
	p, err := w.pool.providers.Get(w.s, address)
	if err != nil {
		return nil, err
	}
	c := &candidate{Provider: p, domain: p.DomainAt(w.s.Now.Number), share: w.shares[address]}
	w.met[number] = c
	c.busy = w.Occasion == ForRepair && busy(w.s, &p, w.Doubtful)
	if w.barred[address] || !w.hasRoom(c) || p.Bond.LT(w.s.Rules.RequiredBond(p.Capacity)) {
		return c, nil
	}
	spare, err := w.pool.room.leaves(w.s, w.claims, &p, w.Deal.Mdus)
	switch {
	case err != nil:
		return nil, err
	case !spare:
		w.HeldBack = true
		return c, nil
	case w.Occasion != ForNewSlots && (failing(w.s, &p) || slices.Contains(w.Deal.PassedOver, address)):
		if !c.busy {
			w.reserve = append(w.reserve, c)
		}
	case c.busy && !w.Deal.History:
		w.Busy++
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
	providers := w.s.NewRoster(w.pool.providers.Get)
	for i, slot := range w.Deal.Slots {
		address := cmp.Or(slot.Successor, slot.Standby, slot.Provider)
		if address != "" && !slices.Contains(w.Slots, uint32(i)) {
			p, err := providers(address)
			if err != nil {
				return err
			}
			w.domains[p.DomainAt(w.s.Now.Number)]++
		}
	}
	return nil
}

// hasRoom reports whether the candidate can have another slot. It gets one of a file, and no more of
// a segment's than if history_min_providers shared it.
func (w *draw) hasRoom(c *candidate) bool {
	most := 1
	if w.Deal.History {
		most = (len(w.Deal.Slots)-1)/int(w.s.Rules.HistoryMinProviders) + 1
	}
	return c.share < most && c.CanTake(w.Deal.Mdus)
}

// crowding is by how many slots the candidate would take its domain over a third of the deal.
func (w *draw) crowding(c *candidate) int {
	if c.domain == "" {
		return 0
	}
	return max(w.domains[c.domain]+1-max(len(w.Deal.Slots)/3, 1), 0)
}

func (w *draw) suits(c *candidate) bool { return c.ready && w.hasRoom(c) && w.crowding(c) == 0 }

func (w *draw) pick(c *candidate) {
	c.share++
	c.Used += w.Deal.Mdus * mdu.ShardSize
	if c.domain != "" {
		w.domains[c.domain]++
	}
	if c.busy {
		w.overloaded++
	}
	w.Picked = append(w.Picked, c.Address)
}

// settleFor picks among the candidates, as evenly as it can, until that many slots have a provider.
func (w *draw) settleFor(candidates []*candidate, slots int) {
	for len(w.Picked) < slots {
		var best *candidate
		for _, c := range candidates {
			if !w.hasRoom(c) {
				continue
			}
			if best == nil || cmp.Or(w.crowding(c)-w.crowding(best), c.share-best.share) < 0 {
				best = c
			}
		}
		if best == nil {
			return
		}
		w.pick(best)
	}
}

// busy reports whether the provider has as much to fill as it can finish. One that lags has, whatever
// the limit: slow providers would otherwise keep taking late slots from each other, half done.
func busy(s *step.Step, p *types.Provider, doubtful bool) bool {
	backlog := *p.BacklogFor(doubtful)
	return backlog >= s.Rules.BacklogLimit() || !doubtful && backlog > 0 && s.Height < p.LaggingUntil
}

// failing reports whether the provider has missed a proof within the window, and proved none since.
func failing(s *step.Step, p *types.Provider) bool {
	missed := p.LastMiss()
	return missed != 0 && uint64(s.Now.Number-missed) <= s.Rules.MissWindowEpochs
}
