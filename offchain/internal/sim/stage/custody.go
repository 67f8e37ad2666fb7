package stage

import (
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Provider is a machine that runs the real provider.
type Provider struct {
	*Machine
	// Key is the operator's, and Address that key's.
	Key     Key
	Address string
	// Hostile is set for the opponent's, and Dead once it has stopped for good.
	Hostile, Dead bool
}

// Reliable reports whether the provider is honest, and has been calm for some time.
func (p *Provider) Reliable(calm time.Duration) bool {
	return !p.Hostile && p.stage.Calm(p.Machine) > calm
}

// Provider returns the one with an address, or nil if that runs no worker.
func (s *Stage) Provider(address string) *Provider {
	for _, p := range s.Providers {
		if p.Address == address {
			return p
		}
	}
	return nil
}

// Custody knows which providers have been robbed of which deals' shards, and so whether a deal is within the
// design's assumption: that 8 of those who attested it still have their shards. It gives no credit for a shard that
// a provider has mended by itself.
type Custody struct {
	stage  *Stage
	robbed map[claim]bool
	// exposed has the deals that have at some time been outside the assumption, and owners their owners.
	exposed map[types.DealID]bool
	owners  map[string]bool
}

type claim struct {
	provider string
	deal     types.DealID
}

func newCustody(s *Stage) *Custody {
	return &Custody{stage: s, robbed: map[claim]bool{}, exposed: map[types.DealID]bool{}, owners: map[string]bool{}}
}

// Has reports whether a provider that has attested a slot of the deal can be taken to have it.
func (c *Custody) Has(provider string, deal types.DealID) bool {
	p := c.stage.Provider(provider)
	return p != nil && !p.Dead && !c.robbed[claim{provider, deal}]
}

// Whole reports whether a provider has everything for which it has a holding.
func (c *Custody) Whole(provider string) bool {
	for _, h := range c.stage.State.Holdings {
		if h.Provider == provider && c.robbed[claim{provider, h.DealId}] {
			return false
		}
	}
	return true
}

// sound counts a deal's slots whose shards exist, but for those of one provider.
func (c *Custody) sound(d *types.Deal, without string) (n int) {
	for _, slot := range d.Slots {
		if slot.Attested && slot.Provider != without && c.Has(slot.Provider, d.Id) {
			n++
		}
	}
	return n
}

// Rob notes that a provider may lose any of its shards now. It refuses, and reports false, if that would leave an
// honest owner's deal with too few.
func (c *Custody) Rob(p *Provider) bool {
	for _, d := range c.stage.State.Deals {
		if d.Status.Readable() && c.stage.Honest(d.Owner) && c.sound(d, p.Address) < mdu.DataSlots {
			return false
		}
	}
	for _, d := range c.stage.State.Deals {
		c.robbed[claim{p.Address, d.Id}] = true
	}
	return true
}

// Follow looks at the deals that the last block changed. One can become active with too few sound slots, or pass
// them to the opponent's providers, by the luck of the draw.
func (c *Custody) Follow() {
	for _, change := range c.stage.State.Changed {
		d := change.After
		for i, slot := range d.Slots {
			filler := slot.Filler()
			if filler != "" && (i >= len(change.Before.Slots) || !change.Before.Slots[i].Names(filler)) {
				delete(c.robbed, claim{filler, d.Id})
			}
		}
		if !d.Status.Readable() || d.Attested() < mdu.DataSlots || !c.stage.Honest(d.Owner) || c.exposed[d.Id] {
			continue
		}
		if sound := c.sound(d, ""); sound < mdu.DataSlots {
			c.stage.Note("deal %d is outside the assumptions: only %d of its providers have their shards", d.Id, sound)
			c.stage.Count("deals outside the assumptions", 1)
			c.exposed[d.Id], c.owners[d.Owner] = true, true
		}
	}
}

// Forfeit gives up on a deal that the faults have legitimately ended.
func (c *Custody) Forfeit(d *types.Deal) { c.exposed[d.Id], c.owners[d.Owner] = true, true }

// Exposed reports whether a deal has been outside the assumption, so that nothing is promised of it.
func (c *Custody) Exposed(deal types.DealID) bool { return c.exposed[deal] }

// OwnerExposed reports whether any deal of an owner's has.
func (c *Custody) OwnerExposed(owner string) bool { return c.owners[owner] }

// Serving counts a deal's slots whose providers have their shards, and have been reliable for some time.
func (c *Custody) Serving(d *types.Deal, calm time.Duration) (n int) {
	for _, slot := range d.Slots {
		if slot.Attested && c.Has(slot.Provider, d.Id) && c.stage.Provider(slot.Provider).Reliable(calm) {
			n++
		}
	}
	return n
}
