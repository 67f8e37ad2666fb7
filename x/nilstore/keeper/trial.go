package keeper

import (
	"errors"
	"fmt"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// An attestation is only a provider's word. Before it takes a slot from another, earns a bounty or
// lets nodes prune history, the provider must pass a trial: its challenge for the next epoch also
// draws blobs from all the slots that it put on trial in this one. One proof thus covers them all,
// and they are fixed an epoch before the seed is known, as paid holdings are.
//
// Trials are settled when the epoch in which they are proved is over. A suspect provider that comes
// back in that same epoch therefore keeps its slots, whichever of the two has the earlier deadline.

// trialKey orders a provider's holdings on trial by epoch, and then as if laid end to end.
func trialKey(provider string, epoch types.Epoch, shards uint64) string {
	return fmt.Sprintf("%s/%016x/%016x", provider, uint64(epoch), shards)
}

// findOnTrial returns the first holding, or the last, with a key from low up to high.
func (s step) findOnTrial(low, high string, last bool) (h types.Holding, found bool, err error) {
	within := new(collections.Range[collections.Pair[string, holdingKey]]).
		StartInclusive(collections.PairPrefix[string, holdingKey](low)).
		EndExclusive(collections.PairPrefix[string, holdingKey](high))
	if last {
		within = within.Descending()
	}
	entry, found, err := records.First(s.ctx, s.holdings.Indexes.onTrial.entries(), within)
	if err != nil || !found {
		return h, false, err
	}
	h, err = s.holdings.Get(s.ctx, entry.Key.K2())
	return h, true, err
}

// shardsOnTrial is the size of the provider's trial for an epoch.
func (s step) shardsOnTrial(provider string, epoch types.Epoch) (uint64, error) {
	last, _, err := s.findOnTrial(trialKey(provider, epoch, 0), trialKey(provider, epoch+1, 0), true)
	return last.TrialShards, err
}

// nextTrial is the first epoch after the one given for which the provider has a trial, or 0.
func (s step) nextTrial(provider string, after types.Epoch) (types.Epoch, error) {
	next, _, err := s.findOnTrial(trialKey(provider, after+1, 0), trialKey(provider, types.Never, 0), false)
	return next.TrialEpoch, err
}

// putOnTrial adds a holding to its provider's trial for the next epoch, and saves it.
func (s step) putOnTrial(h *types.Holding) error {
	epoch := s.now.Number + 1
	before, err := s.shardsOnTrial(h.Provider, epoch)
	if err != nil {
		return err
	}
	h.TrialEpoch, h.TrialShards = epoch, before+h.Shards
	return errors.Join(s.saveHolding(h), s.expectProof(h.Provider, epoch))
}

// drawTrialSamples draws blobs evenly from the provider's trial for an epoch, which has that many shards.
func (s step) drawTrialSamples(provider string, epoch types.Epoch, shards uint64, random *stream) ([]types.Sample, error) {
	samples := make([]types.Sample, types.SamplesPerProof)
	for i := range samples {
		at := random.below(shards)
		h, _, err := s.findOnTrial(trialKey(provider, epoch, at+1), trialKey(provider, epoch+1, 0), false)
		if err != nil {
			return nil, err
		}
		samples[i] = types.Sample{DealId: h.DealId, Slot: h.Slot, Mdu: (h.TrialShards - 1 - at) % h.Shards, Row: uint32(random.below(mdu.Rows))}
	}
	return samples, nil
}

// settleTrial acts on a holding whose trial is over. One that has failed is put on trial again, as
// its provider may only have been away.
func (s step) settleTrial(key holdingKey) error {
	h, err := s.holdings.Get(s.ctx, key)
	// An earlier record of this block may have ended the holding.
	if errors.Is(err, collections.ErrNotFound) || err == nil && h.State == types.HoldingReleasing {
		return nil
	} else if err != nil {
		return err
	}
	epoch := h.TrialEpoch
	passed, err := s.proved(h.Provider, epoch)
	if err != nil {
		return err
	}
	h.TrialEpoch, h.TrialShards = 0, 0
	if err := s.saveHolding(&h); err != nil {
		return err
	}
	return s.updateDeal(h.DealId, func(d *types.Deal) error {
		switch {
		case s.requireLive(d) != nil && d.Renews():
			return s.putOnTrial(&h) // It may yet be renewed.
		case s.requireLive(d) != nil:
			return nil // Its expiry is in the queue.
		case h.State == types.HoldingStandby:
			return errors.Join(s.settleStandby(d, &h, epoch, passed), s.review(d))
		case passed:
			return s.confirm(d, h.Slot)
		default:
			return s.putOnTrial(&h)
		}
	})
}

// settleStandby hands the slot over if its holder still has to give it up.
func (s step) settleStandby(d *types.Deal, standby *types.Holding, epoch types.Epoch, passed bool) error {
	slot := &d.Slots[standby.Slot]
	holder, err := s.provider(slot.Provider)
	switch {
	case err != nil || !mustMove(d, slot, &holder):
		return err
	case !passed:
		slot.StandbyMissed = true
		return s.putOnTrial(standby)
	case inDoubt(slot, &holder):
		opened := &types.EventSlotOpened{DealId: d.Id, Slot: standby.Slot, Provider: holder.Address}
		if err := errors.Join(s.slash(d, standby.Slot), s.emit(opened)); err != nil {
			return err
		}
	case holder.LastProofEpoch < epoch:
		// A leaving provider goes free only if it has kept proving. This one will either prove again
		// or turn suspect.
		slot.StandbyMissed = false
		return s.putOnTrial(standby)
	}
	if err := errors.Join(s.dropFiller(d, standby.Slot), s.dropHolder(d, standby.Slot)); err != nil {
		return err
	}
	slot.Provider, slot.Attested = standby.Provider, true
	slot.Standby, slot.StandbyMissed, slot.LateFillers = "", false, 0
	return errors.Join(s.hold(d, standby.Slot), s.confirm(d, standby.Slot))
}

// confirm records that the slot's provider has passed its trial, and pays it the bounty.
func (s step) confirm(d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	bounty := slot.Bounty
	slot.Unproved, slot.Bounty = false, math.ZeroInt()
	if bounty.IsPositive() {
		if err := s.updateProvider(slot.Provider, func(p *types.Provider) error {
			p.Earnings = p.Earnings.Add(bounty)
			return nil
		}); err != nil {
			return err
		}
	}
	return s.emit(&types.EventSlotProved{DealId: d.Id, Slot: index, Provider: slot.Provider, Bounty: bounty})
}
