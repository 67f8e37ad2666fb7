package keeper

import (
	"slices"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A deal's slots copy the standing of their providers. A provider can have a million deals, so the
// copies are brought up to date a few deals a block, and may lag. Whatever takes a slot or a coin
// from a provider therefore reads the provider's own record.

// review brings a deal into line with its providers: which slots are suspect, whether it is stalled,
// and which slots wait in the repair queue. Running it twice changes nothing.
func (j *repair) review(s *step.Step, d *types.Deal) error {
	if !d.Status.Live() {
		return nil
	}
	providers := s.NewRoster(j.providers.Get)
	for i := range d.Slots {
		if slot := &d.Slots[i]; slot.Attested {
			holder, err := providers(slot.Provider)
			if err != nil {
				return err
			}
			if err := lifecycle.Review(slot, d.Challenged() && lifecycle.InDoubt(slot, holder)); err != nil {
				return err
			}
		}
	}
	if err := j.updateStall(s, d); err != nil {
		return err
	}
	failed := false
	for i := range d.Slots {
		if err := j.reviewSlot(s, d, uint32(i), providers); err != nil {
			return err
		}
		slot := &d.Slots[i]
		failed = failed || slot.Suspect || !slot.Attested && slot.Wanted
	}
	if d.Wanted() == 0 {
		d.RetryHeight, d.LacksRoom = 0, false
	}
	if failed && d.Status.Readable() {
		return announce(s, d, lifecycle.Degrade)
	}
	return restoreIfWhole(s, d)
}

func restoreIfWhole(s *step.Step, d *types.Deal) error {
	if d.Status == types.DealDegraded && d.Good() == len(d.Slots) {
		return announce(s, d, lifecycle.Restore)
	}
	return nil
}

// reviewSlot relieves successors that are no longer needed, and decides whether the slot is wanted.
func (j *repair) reviewSlot(s *step.Step, d *types.Deal, index uint32, providers step.Roster) error {
	slot := &d.Slots[index]
	needed := true
	if slot.Attested {
		holder, err := providers(slot.Provider)
		if err != nil {
			return err
		}
		if !lifecycle.MustMove(d, slot, holder) {
			return j.slots.dropSuccessors(s, d, index)
		}
		// A standby that has missed its trial may only be away. In a stalled deal its copy could be
		// the one that saves the data, so nobody may displace it by a mere attestation.
		needed = slot.Standby == "" || slot.StandbyMissed && !d.Stalled()
	}
	if address := slot.Filler(); address != "" {
		filler, err := providers(address)
		if err != nil {
			return err
		}
		if needed && filler.Status != types.ProviderLeaving {
			// It keeps the slot until another provider is found, and may yet fill it.
			needed = filler.Suspect() || lifecycle.Late(slot, s.Height)
		} else if err := j.slots.dropFiller(s, d, index); err != nil {
			return err
		}
	}
	if joined := lifecycle.Want(slot, needed); !joined {
		return nil
	}
	d.RetryHeight = 0
	return j.slots.noteLag(s, d, index)
}

// reviewSoon has the next block review the deal, for a message that cannot afford to.
func reviewSoon(s *step.Step, d *types.Deal) { d.RetryHeight = s.Height }

// updateStall notes that the deal has stalled or recovered. Its fillers then start their time
// afresh, since what they were asked to do has just become doubtful, or possible.
func (j *repair) updateStall(s *step.Step, d *types.Deal) error {
	stalled := d.Status.Readable() && d.Good() < d.SlotsToRebuild()
	if stalled == d.Stalled() {
		return nil
	}
	for i := range d.Slots {
		if err := j.slots.stopClock(s, d, uint32(i)); err != nil {
			return err
		}
		lifecycle.ForgetLateFillers(&d.Slots[i])
	}
	event := func(d *types.Deal) error { return lifecycle.Recover(d, s.Now.Number) }
	if stalled {
		event = func(d *types.Deal) error { return lifecycle.Stall(d, s.Now.Number) }
	}
	if err := event(d); err != nil {
		return err
	}
	d.RetryHeight = 0
	if err := j.slots.startClocks(s, d); err != nil {
		return err
	}
	return s.Emit(&types.EventDealStalled{DealId: d.Id, Stalled: stalled})
}

// reviewNext visits a provider's next deal, or ends the visit.
func (j *repair) reviewNext(s *step.Step, provider string) error {
	from, err := j.standing.reviews.Get(s, provider)
	if err != nil {
		return err
	}
	remaining := new(collections.Range[holdingKey]).
		StartInclusive(collections.Join3(provider, types.DealID(from), uint32(0))).
		EndInclusive(collections.Join3(provider, ^types.DealID(0), ^uint32(0)))
	next, found, err := records.First(s, j.holdings, remaining)
	if err != nil {
		return err
	}
	if !found {
		return j.providers.Update(s, provider, func(p *types.Provider) error {
			if !p.ReviewAgain {
				return j.standing.reviews.Remove(s, provider)
			}
			p.ReviewAgain = false
			return j.standing.reviews.Set(s, provider, 0)
		})
	}
	id := next.Value.DealId
	if err := j.standing.reviews.Set(s, provider, uint64(id)+1); err != nil {
		return err
	}
	reviewed := s.Try("review deal "+id.String(), func(s *step.Step) error {
		return j.deals.Update(s, id, func(d *types.Deal) error { return j.review(s, d) })
	})
	if reviewed {
		return nil
	}
	return j.providers.Update(s, provider, func(p *types.Provider) error { return j.standing.queueReview(s, p) })
}

// stalledTooLong leaves out the epoch in which the stall began, which was not stalled throughout.
func stalledTooLong(s *step.Step, since types.Epoch) bool {
	return uint64(s.Now.Number-since) > s.Rules.LostAfterEpochs
}

// correctStall moves the start of a stall on to when enough of its present suspects turned so. They
// may have been back for a while that no review saw.
func (j *repair) correctStall(s *step.Step, d *types.Deal) error {
	var turned []types.Epoch
	for _, slot := range d.Slots {
		if slot.LapsedDemands > 0 {
			turned = append(turned, d.StalledEpoch) // A demand is never answered without a review.
		} else if slot.Suspect {
			p, err := j.providers.Load(s, slot.Provider)
			if err != nil {
				return err
			}
			turned = append(turned, p.SuspectEpoch)
		}
	}
	slices.Sort(turned)
	if lacking := d.SlotsToRebuild() - d.Good(); lacking <= len(turned) {
		return lifecycle.Stall(d, max(d.StalledEpoch, turned[len(turned)-lacking]))
	}
	return nil
}
