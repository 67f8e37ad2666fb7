package keeper

import (
	"errors"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A deal's slots copy the standing of their providers. A provider can have a million deals, so the
// copies are brought up to date a few deals a block, and may lag. Whatever takes a slot or a coin
// from a provider therefore reads the provider's own record.

// roster loads each provider once.
type roster struct {
	step
	known map[string]*types.Provider
}

func (s step) newRoster() roster { return roster{s, map[string]*types.Provider{}} }

func (r roster) get(address string) (*types.Provider, error) {
	if p := r.known[address]; p != nil {
		return p, nil
	}
	*r.effort++
	p, err := r.providers.Get(r.ctx, address)
	r.known[address] = &p
	return &p, err
}

// inDoubt reports whether an attested slot's provider, which is given, may not have its data.
func inDoubt(slot *types.Slot, holder *types.Provider) bool {
	return holder.Suspect() || slot.LapsedDemands > 0
}

// mustMove reports whether an attested slot needs a successor.
func mustMove(d *types.Deal, slot *types.Slot, holder *types.Provider) bool {
	return d.Challenged() && (inDoubt(slot, holder) || holder.Status == types.ProviderLeaving)
}

// review brings a deal into line with its providers: which slots are suspect, whether it is stalled,
// and which slots wait in the repair queue. Running it twice changes nothing.
func (s step) review(d *types.Deal) error {
	if !d.Status.Live() {
		return nil
	}
	providers := s.newRoster()
	for i := range d.Slots {
		if slot := &d.Slots[i]; slot.Attested {
			holder, err := providers.get(slot.Provider)
			if err != nil {
				return err
			}
			slot.Suspect = d.Challenged() && inDoubt(slot, holder)
		}
	}
	if err := s.updateStall(d); err != nil {
		return err
	}
	failed := false
	for i := range d.Slots {
		if err := s.reviewSlot(d, uint32(i), providers); err != nil {
			return err
		}
		slot := &d.Slots[i]
		failed = failed || slot.Suspect || !slot.Attested && slot.Wanted
	}
	if d.Wanted() == 0 {
		d.RetryHeight, d.LacksRoom = 0, false
	}
	if failed && d.Status.Readable() {
		return s.setStatus(d, types.DealDegraded)
	}
	return s.restoreIfWhole(d)
}

func (s step) restoreIfWhole(d *types.Deal) error {
	if d.Status == types.DealDegraded && d.Good() == len(d.Slots) {
		return s.setStatus(d, types.DealActive)
	}
	return nil
}

// reviewSlot relieves successors that are no longer needed, and decides whether the slot is wanted.
func (s step) reviewSlot(d *types.Deal, index uint32, providers roster) error {
	slot := &d.Slots[index]
	needed := true
	if slot.Attested {
		holder, err := providers.get(slot.Provider)
		if err != nil {
			return err
		}
		if !mustMove(d, slot, holder) {
			err := errors.Join(s.dropFiller(d, index), s.dropStandby(d, index))
			slot.Wanted, slot.LateFillers = false, 0
			return err
		}
		// A standby that has missed its trial may only be away. In a stalled deal its copy could be
		// the one that saves the data, so nobody may displace it by a mere attestation.
		needed = slot.Standby == "" || slot.StandbyMissed && !d.Stalled()
	}
	if address := slot.Filler(); address != "" {
		filler, err := providers.get(address)
		if err != nil {
			return err
		}
		if needed && filler.Status != types.ProviderLeaving {
			// It keeps the slot until another provider is found, and may yet fill it.
			needed = filler.Suspect() || s.late(slot)
		} else if err := s.dropFiller(d, index); err != nil {
			return err
		}
	}
	newly := needed && !slot.Wanted
	if slot.Wanted = needed; !newly {
		return nil
	}
	d.RetryHeight = 0
	return s.noteLag(d, index)
}

// reviewSoon has the next block review the deal, for a message that cannot afford to.
func (s step) reviewSoon(d *types.Deal) { d.RetryHeight = s.height }

// updateStall notes that the deal has stalled or recovered. Its fillers then start their time
// afresh, since what they were asked to do has just become doubtful, or possible.
func (s step) updateStall(d *types.Deal) error {
	stalled := d.Status.Readable() && d.Good() < d.SlotsToRebuild()
	if stalled == d.Stalled() {
		return nil
	}
	for i := range d.Slots {
		if err := s.stopClock(d, uint32(i)); err != nil {
			return err
		}
		d.Slots[i].LateFillers = 0
	}
	if d.StalledEpoch, d.RetryHeight = 0, 0; stalled {
		d.StalledEpoch = s.now.Number
	}
	return errors.Join(s.startClocks(d), s.emit(&types.EventDealStalled{DealId: d.Id, Stalled: stalled}))
}

// queueReview has the block hook visit all of the provider's deals. A visit that is under way goes
// on to its end first, so that a provider whose standing keeps changing cannot hide its last deals.
// The caller saves the record.
func (s step) queueReview(p *types.Provider) error {
	switch next, err := s.evictions.Get(s.ctx, p.Address); {
	case errors.Is(err, collections.ErrNotFound):
		return s.evictions.Set(s.ctx, p.Address, 0)
	case err == nil && next != 0:
		p.ReviewAgain = true
		return nil
	default:
		return err
	}
}

// reviewNext visits a provider's next deal, or ends the visit.
func (s step) reviewNext(provider string) error {
	from, err := s.evictions.Get(s.ctx, provider)
	if err != nil {
		return err
	}
	remaining := new(collections.Range[holdingKey]).
		StartInclusive(collections.Join3(provider, types.DealID(from), uint32(0))).
		EndInclusive(collections.Join3(provider, ^types.DealID(0), ^uint32(0)))
	next, found, err := records.First(s.ctx, s.holdings, remaining)
	if err != nil {
		return err
	}
	if !found {
		return s.updateProvider(provider, func(p *types.Provider) error {
			if !p.ReviewAgain {
				return s.evictions.Remove(s.ctx, provider)
			}
			p.ReviewAgain = false
			return s.evictions.Set(s.ctx, provider, 0)
		})
	}
	id := next.Value.DealId
	if err := s.evictions.Set(s.ctx, provider, uint64(id)+1); err != nil {
		return err
	}
	if s.try("review deal "+id.String(), func(s step) error { return s.updateDeal(id, s.review) }) {
		return nil
	}
	return s.updateProvider(provider, s.queueReview)
}
