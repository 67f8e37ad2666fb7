package types

import (
	"math/bits"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// ShelfClass is the shelf for a holding of that many shards.
func ShelfClass(shards uint64) uint32 { return uint32(bits.Len64(shards - 1)) }

type duty struct {
	provider string
	deal     DealID
	slot     uint32
}

// duties lists the holdings that the deals call for, with the state of each.
func (g *GenesisState) duties() map[duty]HoldingState {
	duties := map[duty]HoldingState{}
	for _, d := range g.Deals {
		for _, claim := range d.Claims {
			duties[duty{claim.Provider, d.Id, claim.Slot}] = HoldingReleasing
		}
		for i, slot := range d.Slots {
			if slot.Attested {
				duties[duty{slot.Provider, d.Id, uint32(i)}] = HoldingHeld
			}
			if filler := slot.Filler(); filler != "" {
				duties[duty{filler, d.Id, uint32(i)}] = HoldingFilling
			}
			if slot.Standby != "" {
				duties[duty{slot.Standby, d.Id, uint32(i)}] = HoldingStandby
			}
		}
	}
	return duties
}

func (g *GenesisState) validateHoldings(providers map[string]*Provider, deals map[DealID]*Deal) error {
	duties := g.duties()
	used, slots := map[string]uint64{}, map[string]uint64{}
	for _, h := range g.Holdings {
		key := duty{h.Provider, h.DealId, h.Slot}
		state, called := duties[key]
		if !called || state != h.State || providers[h.Provider] == nil || h.Shards != deals[h.DealId].Mdus {
			return ErrInvalid.Wrapf("the holding of %s in slot %d of deal %d does not match the deal",
				h.Provider, h.Slot, h.DealId)
		}
		if h.TrialEpoch > g.Epoch.Number+1 || h.TrialEpoch != 0 && h.TrialShards < h.Shards {
			return ErrInvalid.Wrapf("the trial of %s in slot %d of deal %d has no valid epoch or place",
				h.Provider, h.Slot, h.DealId)
		}
		delete(duties, key)
		used[h.Provider] += h.Shards * mdu.ShardSize
		if h.State != HoldingReleasing {
			slots[h.Provider]++
		}
	}
	if len(duties) != 0 {
		return ErrInvalid.Wrapf("%d slots or claims have no holding", len(duties))
	}
	for _, p := range g.Providers {
		if p.Used != used[p.Address] || p.Slots != slots[p.Address] {
			return ErrInvalid.Wrapf("provider %s: used and slots do not match its holdings", p.Address)
		}
	}
	return g.validateShelves()
}

// validateBacklogs checks that each provider's backlogs are the slots that it has a deadline for.
// Format 1 counted none, and format 2 also those of pending files.
func (g *GenesisState) validateBacklogs() error {
	if g.Version == firstGenesisVersion {
		return nil
	}
	type lane struct {
		provider string
		doubtful bool
	}
	shards := map[lane]uint64{}
	for _, d := range g.Deals {
		for i, slot := range d.Slots {
			if slot.Deadline == 0 {
				continue
			}
			if slot.Filler() == "" {
				return ErrInvalid.Wrapf("slot %d of deal %d has a deadline, but nobody to fill it", i, d.Id)
			}
			if d.Challenged() || g.Version == 2 {
				shards[lane{slot.Filler(), d.Doubtful(uint32(i))}] += d.FillWork()
			}
		}
	}
	for _, p := range g.Providers {
		if p.Backlog != shards[lane{p.Address, false}] || p.DoubtfulBacklog != shards[lane{p.Address, true}] {
			return ErrInvalid.Wrapf("provider %s: its backlogs do not match its slots", p.Address)
		}
	}
	return nil
}

// validateShelves checks that each shelf's positions are 0, 1, 2 and so on.
func (g *GenesisState) validateShelves() error {
	type shelf struct {
		provider string
		class    uint32
	}
	taken := map[shelf]map[uint64]bool{}
	counts := map[shelf]uint64{}
	for _, h := range g.Holdings {
		if h.Paid() {
			s := shelf{h.Provider, ShelfClass(h.Shards)}
			counts[s]++
		}
	}
	for _, h := range g.Holdings {
		if !h.Paid() {
			continue
		}
		s := shelf{h.Provider, ShelfClass(h.Shards)}
		if h.Position >= counts[s] || taken[s][h.Position] {
			return ErrInvalid.Wrapf("provider %s: shelf position %d of deal %d is repeated or leaves a gap",
				h.Provider, h.Position, h.DealId)
		}
		if taken[s] == nil {
			taken[s] = map[uint64]bool{}
		}
		taken[s][h.Position] = true
	}
	return nil
}

// validateRates checks that each provider's pay in every epoch after this one is exactly what
// its holdings' deals have locked for it.
func (g *GenesisState) validateRates(providers map[string]*Provider, deals map[DealID]*Deal) error {
	type step struct {
		provider string
		epoch    Epoch
	}
	surplus := map[step]math.Int{}
	var order []step
	add := func(provider string, epoch Epoch, change math.Int) {
		s := step{provider, max(epoch, g.Epoch.Number+1)}
		if sum, ok := surplus[s]; ok {
			change = change.Add(sum)
		} else {
			order = append(order, s)
		}
		surplus[s] = change
	}
	for _, p := range g.Providers {
		add(p.Address, 0, p.Rate)
	}
	for _, c := range g.RateChanges {
		if providers[c.Provider] == nil || c.Change.IsNil() || c.Change.BigInt().BitLen() > maxAmountBits {
			return ErrInvalid.Wrapf("the rate change of %s in epoch %d has no provider or no valid amount",
				c.Provider, c.Epoch)
		}
		add(c.Provider, c.Epoch, c.Change)
	}
	for _, h := range g.Holdings {
		if d := deals[h.DealId]; h.Paid() && !d.History {
			add(h.Provider, h.FromEpoch, d.SlotRate.Neg())
			add(h.Provider, d.EndEpoch, d.SlotRate)
		}
	}
	for _, s := range order {
		if !surplus[s].IsZero() {
			return ErrInvalid.Wrapf("provider %s: its pay from epoch %d does not match its holdings",
				s.provider, s.epoch)
		}
	}
	return nil
}
