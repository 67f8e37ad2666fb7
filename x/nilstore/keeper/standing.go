package keeper

import (
	"slices"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/ledger"
	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Missing proofs costs a provider its pay and makes it suspect, which starts repair. It costs bond
// only when harm follows: for each slot that another provider refills, or whose deal is lost.

// standing makes providers suspect, reinstates them and slashes them.
type standing struct {
	providers   *providerTable
	ledger      *ledger.Ledger
	inventories *inventories

	// reviews has the next deal to review of each provider whose standing has changed.
	reviews collections.Map[string, uint64]
}

func newStanding(sc records.Schema, providers *providerTable, ledger *ledger.Ledger, held *inventories) *standing {
	reviews := records.NewValues(sc, 0x52, "evictions", collections.StringKey, collections.Uint64Value)
	return &standing{providers, ledger, held, reviews}
}

func (j *standing) recordMiss(s *step.Step, p *types.Provider) error {
	p.ProofsMissed++
	// Forgetting the commitment lets a provider that has lost its secret prove again.
	p.SecretCommitment = nil
	if err := s.Emit(&types.EventProofMissed{Provider: p.Address, Epoch: p.DueEpoch}); err != nil {
		return err
	}
	return j.countMiss(s, p)
}

// countMiss holds the provider's due epoch against it, for a proof or a sweep.
func (j *standing) countMiss(s *step.Step, p *types.Provider) error {
	misses := append(slices.DeleteFunc(p.RecentMisses, func(e types.Epoch) bool {
		return uint64(p.DueEpoch-e) >= s.Rules.MissWindowEpochs
	}), p.DueEpoch)
	// One more than is tolerated decides as much as any number would.
	p.RecentMisses = misses[max(len(misses)-int(s.Rules.MaxMisses)-1, 0):]
	if uint64(len(misses)) <= s.Rules.MaxMisses || p.Suspect() {
		return nil
	}
	return j.suspect(s, p)
}

// suspect starts the repair of the provider's slots.
func (j *standing) suspect(s *step.Step, p *types.Provider) error {
	inventory, err := j.inventories.of(s, p.Address)
	if err != nil {
		return err
	}
	shards := totalShards(inventory)
	if err := lifecycle.Suspect(p, s.Now.Number, s.Rules.Slash(shards), shards); err != nil {
		return err
	}
	return j.publish(s, p)
}

// reinstate gives a suspect provider back the slots that are still in its name. Its misses stay in
// the window, so another soon after makes it suspect again.
func (j *standing) reinstate(s *step.Step, p *types.Provider) error {
	if !p.Suspect() {
		return nil
	}
	if err := lifecycle.Reinstate(p); err != nil {
		return err
	}
	return j.publish(s, p)
}

// publish passes a change in the provider's standing on to its deals, and reports it.
func (j *standing) publish(s *step.Step, p *types.Provider) error {
	if err := j.queueReview(s, p); err != nil {
		return err
	}
	return emitProvider(s, p)
}

// charge moves the price of a slot's shards from its provider's bond into the slot's bounty. The price depends on
// nothing else, so nobody gains by picking the provider or the time.
func charge(s *step.Step, p *types.Provider, d *types.Deal, index uint32) error {
	price := s.Rules.Slash(d.Mdus)
	p.AtRisk = p.AtRisk.Sub(math.MinInt(price, p.AtRisk))
	p.ShardsAtRisk -= min(d.Mdus, p.ShardsAtRisk)
	fromBond := math.MinInt(price, p.Bond)
	fromUnbonding := math.MinInt(price.Sub(fromBond), p.Unbonding)
	p.Bond, p.Unbonding = p.Bond.Sub(fromBond), p.Unbonding.Sub(fromUnbonding)
	slashed := fromBond.Add(fromUnbonding)
	d.Slots[index].Bounty = d.Slots[index].Bounty.Add(slashed)
	return s.Emit(&types.EventProviderSlashed{Provider: p.Address, Amount: slashed, DealId: d.Id, Slot: index})
}

// slash charges a suspect slot's provider for it, and jails that provider.
func (j *standing) slash(s *step.Step, d *types.Deal, index uint32) error {
	return j.providers.Update(s, d.Slots[index].Provider, func(p *types.Provider) error {
		if err := charge(s, p, d, index); err != nil {
			return err
		}
		if err := lifecycle.Jail(p, s.Now.Number+types.Epoch(s.Rules.JailEpochs)); err != nil {
			return err
		}
		return emitProvider(s, p)
	})
}

// queueReview has the block hook visit all of the provider's deals. A visit that is under way goes
// on to its end first, so that a provider whose standing keeps changing cannot hide its last deals.
func (j *standing) queueReview(s *step.Step, p *types.Provider) error {
	next, err := j.reviews.Get(s, p.Address)
	if records.Missing(err) {
		return j.reviews.Set(s, p.Address, 0)
	}
	p.ReviewAgain = p.ReviewAgain || next != 0
	return err
}

// resume ends a provider's pause, its absence, and a time in jail that is over.
func (j *standing) resume(s *step.Step, p *types.Provider) error {
	if p.Status == types.ProviderLeaving {
		return types.ErrProviderStatus.Wrap("the provider is leaving")
	}
	if err := requireOutOfJail(s, p); err != nil {
		return err
	}
	if p.Suspect() {
		empty, err := j.inventories.holdsNothing(s, p)
		if err != nil {
			return err
		}
		if !empty {
			const advice = "the provider is suspect until it proves its slots again; start its worker"
			return types.ErrProviderStatus.Wrap(advice)
		}
	}
	if err := j.reinstate(s, p); err != nil {
		return err
	}
	if err := lifecycle.Resume(p); err != nil {
		return err
	}
	if err := ledger.RequireBond(s, p.Bond, p.Capacity); err != nil {
		return err
	}
	return answerCall(s, p)
}

// finishLeaving unbonds a provider that holds nothing.
func (j *standing) finishLeaving(s *step.Step, p *types.Provider) error {
	if err := lifecycle.FinishLeaving(p); err != nil {
		return err
	}
	if err := j.ledger.Unbond(s, p, p.Bond); err != nil {
		return err
	}
	return emitProvider(s, p)
}

func requireOutOfJail(s *step.Step, p *types.Provider) error {
	if s.Now.Number < p.JailedUntilEpoch {
		return types.ErrProviderStatus.Wrapf("the provider is jailed until epoch %d", p.JailedUntilEpoch)
	}
	return nil
}

// answerCall answers the provider's roll call.
func answerCall(s *step.Step, p *types.Provider) error {
	if wasAbsent := lifecycle.AnswerCall(p); !wasAbsent {
		return nil
	}
	return s.Emit(&types.EventProviderAbsent{Provider: p.Address})
}

// noteNoShow takes a provider out of the pool if it has left a slot unfilled and is silent too.
func noteNoShow(s *step.Step, p *types.Provider) error {
	if turnedAbsent := lifecycle.MissCall(p, s.Now.Number); !turnedAbsent {
		return nil
	}
	return s.Emit(&types.EventProviderAbsent{Provider: p.Address, Absent: true})
}

func emitProvider(s *step.Step, p *types.Provider) error {
	return s.Emit(&types.EventProviderUpdated{
		Provider: p.Address, Status: p.Status, Paused: p.Paused, Suspect: p.Suspect(),
		Endpoint: p.Endpoint, Capacity: p.Capacity, Bond: p.Bond,
	})
}
