package check

import (
	"cmp"
	"slices"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// repairs bounds how long a slot of an honest owner's deal waits at each step of its repair. Only the blocks count
// in which somebody could have taken that step.
type repairs struct {
	stage  *stage.Stage
	waited map[step]uint64
	// since has the height at which each wait began.
	since map[step]int64
	// unserved counts the last blocks in which deals with data waited in the queue, and none had a turn.
	unserved int
}

// step is one slot's wait for one thing.
type step struct {
	deal types.DealID
	slot int
	// who is the provider that is waited for, or empty for the chain.
	who   string
	trial bool
	// unnoticed is the wait for the chain to see that nobody has the slot.
	unnoticed bool
}

func (c *repairs) check() {
	s, waited, since := c.stage, map[step]uint64{}, map[step]int64{}
	for _, d := range s.State.Deals {
		if !d.Status.Readable() || !s.Honest(d.Owner) || s.Custody.Exposed(d.Id) {
			continue
		}
		for i := range d.Slots {
			at, bound, could := c.next(d, i)
			if bound == 0 {
				continue
			}
			waited[at], since[at] = c.waited[at], cmp.Or(c.since[at], s.Chain.Height())
			if could {
				waited[at]++
			}
			if d.Slots[i].Wanted && at.who == "" && s.Chain.Height()-since[at] > int64(s.Params.FillBlocks) {
				c.checkRoom(d, i)
			}
			if !s.Within(Repaired, float64(waited[at]), float64(bound)) {
				s.Fail(Repaired, "slot %d of deal %d has waited %d blocks for %s", i, d.Id, waited[at], c.describe(at))
			}
		}
	}
	c.waited, c.since = waited, since
	c.checkQueue()
	c.checkBacklogs()
}

// checkQueue requires some deal that holds data to get a turn in each block, while one of them is in the queue.
func (c *repairs) checkQueue() {
	s := c.stage
	queued := s.State.DealsWhere(func(d *types.Deal) bool {
		return d.Status.Readable() && d.RetryHeight == 0 && d.Wanted() > 0
	})
	served := slices.ContainsFunc(s.State.Changed, func(c stage.DealChange) bool { return c.Before.Status.Readable() })
	if c.unserved++; served || len(queued) == 0 {
		c.unserved = 0
	}
	if c.unserved > 1 {
		s.Fail(Repaired, "no deal with data has had a turn at the repair queue, where deal %d waits", queued[0].Id)
	}
}

// checkBacklogs finds a provider that counts as busy, though nothing that it has to fill is known to exist.
func (c *repairs) checkBacklogs() {
	for _, p := range c.stage.Providers {
		record := c.stage.State.Providers[p.Address]
		if record != nil && record.Backlog+record.DoubtfulBacklog > 0 && !c.rebuilding(p.Address) {
			c.stage.Fail(Repaired, "%s has a backlog, and no slot of an active deal to fill", p.Name)
		}
	}
}

// checkRoom finds a new deal that has taken the room for which a slot has long been waiting. A provider need not save
// up more than a quarter of its capacity.
func (c *repairs) checkRoom(d *types.Deal, index int) {
	s := c.stage
	if d.Doubtful(uint32(index)) {
		return
	}
	for _, change := range s.State.Changed {
		if change.Before.Id != 0 {
			continue
		}
		for _, slot := range change.After.Slots {
			p := s.Provider(slot.Provider)
			if p == nil || !c.couldServe(p, d) {
				continue
			}
			record, needed := s.State.Providers[p.Address], d.Mdus*mdu.ShardSize
			if needed <= record.Capacity/4 && record.Used+needed > record.Capacity {
				s.Fail(Repaired, "deal %d has taken the room at %s for which slot %d of deal %d is waiting",
					change.After.Id, p.Name, index, d.Id)
			}
		}
	}
}

func (c *repairs) describe(at step) string {
	switch {
	case at.unnoticed:
		return "the chain to look for a provider, though all that it has are dead"
	case at.who == "":
		return "a provider, while one was free"
	case at.trial:
		return c.stage.Name(at.who) + " to take it over"
	default:
		return c.stage.Name(at.who) + " to fill it"
	}
}

// next returns what a slot waits for, the bound on that in blocks, and whether it could have happened by now. The
// bound is zero if the slot waits for nothing.
func (c *repairs) next(d *types.Deal, index int) (at step, bound uint64, could bool) {
	s, slot := c.stage, &d.Slots[index]
	at = step{deal: d.Id, slot: index}
	reliable := func(address string) bool {
		p := s.Provider(address)
		return p != nil && p.Reliable(0) && s.Custody.Whole(address)
	}
	switch filler := slot.Filler(); {
	case filler != "" && reliable(filler):
		const fillTime = 90 * time.Second
		at.who = filler
		return at, uint64(fillTime / s.Params.BlockTime), s.Custody.Serving(d, 0) >= mdu.DataSlots
	case slot.Standby != "" && reliable(slot.Standby):
		at.who, at.trial = slot.Standby, true
		return at, (6 + 2*sweepDelay(s)) * s.Params.EpochBlocks, slot.Suspect
	case slot.Wanted:
		return at, 2*s.Params.FillBlocks + 3*s.Params.EpochBlocks, !d.Stalled() && c.someoneIsFree(d)
	case slot.Filler() == "" && c.gone(slot.Provider) && c.gone(slot.Standby):
		at.unnoticed = true
		return at, (s.Params.MaxMisses + 4) * s.Params.EpochBlocks, !d.Stalled() && len(s.State.Reviews) == 0
	default:
		return at, 0, false
	}
}

// gone reports whether a place in a slot is empty, or its provider dead. The opponent can go on proving for its own.
func (c *repairs) gone(address string) bool {
	p := c.stage.Provider(address)
	return address == "" || p != nil && p.Dead && !p.Hostile
}

func (c *repairs) someoneIsFree(d *types.Deal) bool {
	return slices.ContainsFunc(c.stage.Providers, func(p *stage.Provider) bool {
		return c.couldServe(p, d) && c.stage.State.Providers[p.Address].CanTake(d.Mdus)
	})
}

// couldServe reports whether a provider is reliable, outside the deal, and has nothing else to rebuild.
func (c *repairs) couldServe(p *stage.Provider, d *types.Deal) bool {
	s := c.stage
	inDeal := slices.ContainsFunc(d.Slots, func(slot types.Slot) bool { return slot.Names(p.Address) }) ||
		slices.ContainsFunc(d.Claims, func(claim types.Claim) bool { return claim.Provider == p.Address })
	return s.State.Providers[p.Address] != nil && !inDeal && !slices.Contains(d.Avoid, p.Address) &&
		!slices.Contains(d.Refusers, p.Address) && p.Reliable(2*s.Epoch()) && !c.rebuilding(p.Address)
}

func (c *repairs) rebuilding(provider string) bool {
	for _, h := range c.stage.State.Holdings {
		if h.Provider == provider && h.State == types.HoldingFilling &&
			c.stage.State.Deals[h.DealId].Status.Readable() {
			return true
		}
	}
	return false
}
