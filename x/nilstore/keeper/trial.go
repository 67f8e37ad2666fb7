package keeper

import (
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// An attestation is only a provider's word. Before it takes a slot from another, earns a bounty or
// lets nodes prune history, the provider must pass a trial: its challenge for the next epoch also
// draws blobs from all the slots that it put on trial in this one. One proof thus covers them all,
// and they are fixed an epoch before the seed is known, as paid holdings are.
//
// While there are sweeps, that proof's sweep also has those slots, and the trial lasts until it is opened.
//
// Trials are settled when the epoch in which they are proved is over. A suspect provider that comes
// back in that same epoch therefore keeps its slots, whichever of the two has the earlier deadline.

// settleTrial acts on a holding whose trial is over. One that has failed is put on trial again, as
// its provider may only have been away.
func (j *repair) settleTrial(s *step.Step, key holdingKey) error {
	h, err := j.holdings.Get(s, key)
	// An earlier record of this block may have ended the holding.
	if records.Missing(err) || err == nil && h.State == types.HoldingReleasing {
		return nil
	} else if err != nil {
		return err
	}
	epoch := h.TrialEpoch
	result, err := j.judgeTrial(s, &h)
	if err != nil {
		return err
	}
	if result == sweepWaiting {
		h.TrialProved = true
		return j.holdings.save(s, &h)
	}
	passed := result == sweepOpened
	h.TrialEpoch, h.TrialShards, h.TrialProved = 0, 0, false
	if err := j.holdings.save(s, &h); err != nil {
		return err
	}
	return j.deals.Update(s, h.DealId, func(d *types.Deal) error {
		switch {
		case !lifecycle.InTerm(d, s.Now.Number) && d.Renews():
			return j.slots.putOnTrial(s, &h) // It may yet be renewed.
		case !lifecycle.InTerm(d, s.Now.Number):
			return nil // Its expiry is in the queue.
		case h.State == types.HoldingStandby:
			if err := j.settleStandby(s, d, &h, epoch, passed); err != nil {
				return err
			}
			return j.review(s, d)
		case passed:
			return j.confirm(s, d, h.Slot)
		default:
			return j.slots.putOnTrial(s, &h)
		}
	})
}

// judgeTrial counts a missed proof as a failed sweep.
func (j *repair) judgeTrial(s *step.Step, h *types.Holding) (outcome, error) {
	proved, err := j.ledger.Proved(s, h.Provider, h.TrialEpoch)
	if err != nil || !proved {
		return sweepFailed, err
	}
	p, err := j.providers.Load(s, h.Provider)
	if err != nil {
		return sweepFailed, err
	}
	return j.sweeps.outcomeOf(s, &p, h.TrialEpoch)
}

// settleStandby hands the slot over if its holder still has to give it up.
func (j *repair) settleStandby(s *step.Step, d *types.Deal, standby *types.Holding, epoch types.Epoch, passed bool,
) error {
	slot := &d.Slots[standby.Slot]
	holder, err := j.providers.Load(s, slot.Provider)
	switch {
	case err != nil || !lifecycle.MustMove(d, slot, &holder):
		return err
	case !passed:
		return j.retry(s, slot, standby, passed)
	case lifecycle.InDoubt(slot, &holder):
		opened := &types.EventSlotOpened{DealId: d.Id, Slot: standby.Slot, Provider: holder.Address}
		if err := j.standing.slash(s, d, standby.Slot); err != nil {
			return err
		}
		if err := s.Emit(opened); err != nil {
			return err
		}
	case holder.LastProofEpoch < epoch || holder.FailedSweepEpoch >= epoch:
		// A provider that leaves or refuses is spared jail only if it has kept proving. This one will either prove
		// again or turn suspect.
		return j.retry(s, slot, standby, passed)
	case slot.Refused:
		err := j.providers.Update(s, slot.Provider, func(p *types.Provider) error {
			return charge(s, p, d, standby.Slot)
		})
		if err != nil {
			return err
		}
	}
	if err := j.slots.handOver(s, d, standby.Slot); err != nil {
		return err
	}
	return j.confirm(s, d, standby.Slot)
}

// retry records how a standby's trial went, and gives it another.
func (j *repair) retry(s *step.Step, slot *types.Slot, standby *types.Holding, passed bool) error {
	if err := lifecycle.NoteStandbyTrial(slot, passed); err != nil {
		return err
	}
	return j.slots.putOnTrial(s, standby)
}

// confirm records that the slot's provider has passed its trial, and pays it the bounty.
func (j *repair) confirm(s *step.Step, d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	if err := lifecycle.NoteHolderTrial(slot, true); err != nil {
		return err
	}
	bounty := slot.Bounty
	slot.Bounty = math.ZeroInt()
	if bounty.IsPositive() {
		err := j.providers.Edit(s, slot.Provider, func(p *types.Provider) { p.Earnings = p.Earnings.Add(bounty) })
		if err != nil {
			return err
		}
	}
	return s.Emit(&types.EventSlotProved{DealId: d.Id, Slot: index, Provider: slot.Provider, Bounty: bounty})
}
