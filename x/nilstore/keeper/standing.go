package keeper

import (
	"errors"
	"slices"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Missing proofs costs a provider its pay and makes it suspect, which starts repair. It costs bond
// only when harm follows: for each slot that another provider refills, or whose deal is lost.

func (s step) recordMiss(p *types.Provider) error {
	p.ProofsMissed++
	// Forgetting the commitment lets a provider that has lost its secret prove again.
	p.SecretCommitment = nil
	misses := append(slices.DeleteFunc(p.RecentMisses, func(e types.Epoch) bool {
		return uint64(p.DueEpoch-e) >= s.rules.MissWindowEpochs
	}), p.DueEpoch)
	// One more than is tolerated decides as much as any number would.
	p.RecentMisses = misses[max(len(misses)-int(s.rules.MaxMisses)-1, 0):]
	if err := s.emit(&types.EventProofMissed{Provider: p.Address, Epoch: p.DueEpoch}); err != nil {
		return err
	}
	if uint64(len(misses)) <= s.rules.MaxMisses || p.Suspect() {
		return nil
	}
	bonded := p.Bond
	if misses[0] < p.UnbondingEpoch {
		bonded = bonded.Add(p.Unbonding)
	}
	return s.suspect(p, s.rules.SlashFraction.MulInt(bonded).TruncateInt())
}

// suspect starts the repair of the provider's slots, and spreads what it can lose over them by size.
func (s step) suspect(p *types.Provider, atRisk math.Int) error {
	inventory, err := s.inventory(p.Address)
	if err != nil {
		return err
	}
	p.SuspectEpoch, p.AtRisk, p.ShardsAtRisk = s.now.Number, atRisk, totalShards(inventory)
	if p.Status == types.ProviderActive {
		p.Status = types.ProviderSuspect
	}
	return errors.Join(s.queueReview(p), s.emitProvider(p))
}

func clearSuspicion(p *types.Provider) {
	p.SuspectEpoch, p.AtRisk, p.ShardsAtRisk = 0, math.ZeroInt(), 0
	if p.Status == types.ProviderSuspect {
		p.Status = types.ProviderActive
	}
}

// reinstate gives a suspect provider back the slots that are still in its name. Its misses stay in
// the window, so another soon after makes it suspect again.
func (s step) reinstate(p *types.Provider) error {
	if !p.Suspect() {
		return nil
	}
	clearSuspicion(p)
	return errors.Join(s.queueReview(p), s.emitProvider(p))
}

// holdsNothing reports whether the provider has no paid holding with which to clear its name.
func (s step) holdsNothing(p *types.Provider) (bool, error) {
	inventory, err := s.inventory(p.Address)
	return len(inventory.Shelves) == 0, err
}

// failing reports whether the provider has missed a proof within the window, and proved none since.
func (s step) failing(p *types.Provider) bool {
	missed := p.LastMiss()
	return missed != 0 && uint64(s.now.Number-missed) <= s.rules.MissWindowEpochs
}

// takeAtRisk returns what losing that many shards costs the provider: their share of what it has at
// risk or, if only a demand has told against it, of what it would have.
func (s step) takeAtRisk(p *types.Provider, shards uint64) math.Int {
	part := func(amount math.Int, of uint64) math.Int {
		return amount.Mul(math.NewIntFromUint64(min(shards, of))).Quo(math.NewIntFromUint64(max(of, 1)))
	}
	if !p.Suspect() {
		return part(s.rules.SlashFraction.MulInt(p.Bond).TruncateInt(), p.Used/mdu.ShardSize)
	}
	share := part(p.AtRisk, p.ShardsAtRisk)
	p.AtRisk, p.ShardsAtRisk = p.AtRisk.Sub(share), p.ShardsAtRisk-min(shards, p.ShardsAtRisk)
	return share
}

// slash moves what a suspect slot costs its provider into the slot's bounty, and jails that provider.
func (s step) slash(d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	return s.updateProvider(slot.Provider, func(p *types.Provider) error {
		share := s.takeAtRisk(p, d.Mdus)
		fromBond := math.MinInt(share, p.Bond)
		fromUnbonding := math.MinInt(share.Sub(fromBond), p.Unbonding)
		p.Bond, p.Unbonding = p.Bond.Sub(fromBond), p.Unbonding.Sub(fromUnbonding)
		slashed := fromBond.Add(fromUnbonding)
		slot.Bounty = slot.Bounty.Add(slashed)

		p.JailedUntilEpoch = s.now.Number + types.Epoch(s.rules.JailEpochs)
		if p.Status == types.ProviderSuspect || p.Status == types.ProviderActive {
			p.Status = types.ProviderJailed
		}
		return errors.Join(s.emit(&types.EventProviderSlashed{Provider: p.Address, Amount: slashed, DealId: d.Id, Slot: index}), s.emitProvider(p))
	})
}

// lose ends a deal that has been stalled for too long, at the expense of its suspect providers.
func (s step) lose(id types.DealID) error {
	return s.updateDeal(id, func(d *types.Deal) error {
		if d.EndEpoch <= s.now.Number {
			return s.renewOrExpire(d)
		}
		if err := s.review(d); err != nil || !d.Stalled() {
			return err
		}
		if err := s.correctStall(d); err != nil || !s.stalledTooLong(d.StalledEpoch) {
			return err
		}
		for i := range d.Slots {
			if d.Slots[i].Suspect {
				if err := s.slash(d, uint32(i)); err != nil {
					return err
				}
			}
		}
		return s.endDeal(d, types.DealLost)
	})
}

// stalledTooLong leaves out the epoch in which the stall began, which was not stalled throughout.
func (s step) stalledTooLong(since types.Epoch) bool {
	return uint64(s.now.Number-since) > s.rules.LostAfterEpochs
}

// correctStall moves the start of a stall on to when enough of its present suspects turned so. They
// may have been back for a while that no review saw.
func (s step) correctStall(d *types.Deal) error {
	var turned []types.Epoch
	for _, slot := range d.Slots {
		if slot.LapsedDemands > 0 {
			turned = append(turned, d.StalledEpoch) // A demand is never answered without a review.
		} else if slot.Suspect {
			p, err := s.provider(slot.Provider)
			if err != nil {
				return err
			}
			turned = append(turned, p.SuspectEpoch)
		}
	}
	slices.Sort(turned)
	if lacking := d.SlotsToRebuild() - d.Good(); lacking <= len(turned) {
		d.StalledEpoch = max(d.StalledEpoch, turned[len(turned)-lacking])
	}
	return nil
}
