package keeper

import (
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/internal/ledger"
	"github.com/nilchain/nilchain/x/nilstore/internal/pool"
	"github.com/nilchain/nilchain/x/nilstore/internal/random"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// proofs starts epochs, and opens and closes providers' challenges.
type proofs struct {
	clock       step.Clock
	holdings    *holdingTable
	ledger      *ledger.Ledger
	pool        *pool.Pool
	content     *content
	archive     *archive
	inventories *inventories
	standing    *standing
	sweeps      *sweeps
}

// overdue reports whether a provider of that phase can no longer prove that epoch at this height.
func overdue(s *step.Step, epoch types.Epoch, phase uint16) bool {
	_, deadline := s.Now.Window(phase)
	return epoch+1 < s.Now.Number || epoch+1 == s.Now.Number && deadline < s.Height
}

// closeOverdue closes the provider's oldest challenge as unanswered.
func (j *proofs) closeOverdue(s *step.Step, p *types.Provider) error {
	if err := j.ledger.RollRate(s, p); err != nil {
		return err
	}
	challenged := p.Challenged()
	if !challenged {
		onTrial, err := j.holdings.shardsOnTrial(s, p.Address, p.DueEpoch)
		if err != nil {
			return err
		}
		challenged = onTrial > 0
	}
	earlier, err := j.sweeps.due(s, p)
	if err != nil {
		return err
	}
	if earlier != nil {
		// If the provider holds nothing any more, nothing of the sweep is left to open.
		challenged = challenged || earlier.TrialShards > 0
		if err := j.settleSweep(s, p, earlier, !challenged); err != nil {
			return err
		}
	}
	if challenged {
		if err := j.standing.recordMiss(s, p); err != nil {
			return err
		}
	}
	return j.advanceDue(s, p)
}

// catchUp closes the challenges that the block hook has not yet reached.
func (j *proofs) catchUp(s *step.Step, p *types.Provider) error {
	for p.DueEpoch != 0 && overdue(s, p.DueEpoch, p.Phase()) {
		if err := j.closeOverdue(s, p); err != nil {
			return err
		}
	}
	return nil
}

// openChallenge returns what the provider can prove at this height, or ErrNoChallenge. It brings
// the record up to that challenge; the caller saves it or discards the context.
func (j *proofs) openChallenge(s *step.Step, p *types.Provider) (none duty, _ error) {
	if err := j.catchUp(s, p); err != nil {
		return none, err
	}
	epoch := s.Now.Number - 1
	open, deadline := s.Now.Window(p.Phase())
	if p.ProofsAccepted > 0 && p.LastProofEpoch == epoch {
		return none, types.ErrNoChallenge.Wrapf("epoch %d is already proved", epoch)
	}
	d := duty{Challenge: &types.Challenge{Epoch: epoch, OpenHeight: open, DeadlineHeight: deadline}}
	// Closing an overdue challenge has moved the due epoch on.
	if p.DueEpoch != 0 && p.DueEpoch == epoch {
		if err := j.ledger.RollRate(s, p); err != nil {
			return none, err
		}
		if err := j.draw(s, p, d.Challenge); err != nil {
			return none, err
		}
		if err := j.addSweeps(s, p, &d); err != nil || !d.IsRollCall() {
			return d, err
		}
	}
	switch cleared, err := j.clearedByRollCall(s, p); {
	case err != nil:
		return none, err
	case cleared || p.CalledEpoch != 0 && p.CalledEpoch < s.Now.Number:
		return duty{Challenge: &types.Challenge{Epoch: epoch, OpenHeight: open, DeadlineHeight: s.Now.End() - 1}}, nil
	default:
		return none, noChallenge(s, p)
	}
}

// noChallenge says why the provider has no samples to prove.
func noChallenge(s *step.Step, p *types.Provider) error {
	if _, deadline := s.Now.Window(p.Phase()); deadline < s.Height {
		return types.ErrNoChallenge.Wrapf("the deadline for epoch %d was height %d", s.Now.Number-1, deadline)
	}
	return types.ErrNoChallenge.Wrapf("the provider held nothing in epoch %d", s.Now.Number-1)
}

// clearedByRollCall reports whether the provider is suspect but its holdings have all ended, so that
// it has only to show that it is back.
func (j *proofs) clearedByRollCall(s *step.Step, p *types.Provider) (bool, error) {
	if !p.Suspect() {
		return false, nil
	}
	return j.inventories.holdsNothing(s, p)
}

// draw fills in the challenge for the provider's due epoch.
func (j *proofs) draw(s *step.Step, p *types.Provider, c *types.Challenge) (err error) {
	rng := random.New("challenge", s.Now.Seed, []byte(p.Address))
	weight, point := kzg.ScalarFromHash(rng.Next()), kzg.ScalarFromHash(rng.Next())
	c.Weight, c.Point, c.SecretCommitment = weight[:], point[:], p.SecretCommitment
	if p.Challenged() {
		held, err := j.inventories.census(s, p.Address, c.Epoch)
		if err != nil {
			return err
		}
		if c.Samples, err = held.drawSamples(s, rng); err != nil {
			return err
		}
	}
	onTrial, err := j.holdings.shardsOnTrial(s, p.Address, c.Epoch)
	if err != nil || onTrial == 0 {
		return err
	}
	samples, err := j.drawTrialSamples(s, p.Address, c.Epoch, onTrial, rng)
	c.Samples = append(c.Samples, samples...)
	return err
}

// nextProofDeadline is the height by which the provider must next prove, if epochs keep their length.
func nextProofDeadline(s *step.Step, p *types.Provider) int64 {
	if p.DueEpoch == 0 {
		return 0
	}
	epoch := s.Now
	if ahead := int64(p.DueEpoch) - int64(s.Now.Number); ahead >= 0 {
		start := s.Now.End() + ahead*int64(s.Rules.EpochBlocks)
		epoch = types.EpochState{StartHeight: start, Blocks: s.Rules.EpochBlocks}
	}
	_, deadline := epoch.Window(p.Phase())
	return deadline
}

// advanceDue moves the provider on to the next epoch in which it may be challenged.
func (j *proofs) advanceDue(s *step.Step, p *types.Provider) error {
	sweeping, err := j.sweeps.anyPending(s, p.Address)
	if err != nil || sweeping || p.Challenged() {
		p.DueEpoch++
		return err
	}
	change, err := j.ledger.NextChange(s, p.Address)
	if err != nil {
		return err
	}
	trial, err := j.holdings.nextTrial(s, p.Address, p.DueEpoch)
	p.DueEpoch = change
	if trial != 0 && (change == 0 || trial < change) {
		p.DueEpoch = trial
	}
	return err
}

// drawTrialSamples draws blobs evenly from the provider's trial for an epoch, which has that many shards.
func (j *proofs) drawTrialSamples(s *step.Step, provider string, epoch types.Epoch, shards uint64, rng *random.Stream,
) ([]types.Sample, error) {
	samples := make([]types.Sample, types.SamplesPerProof)
	for i := range samples {
		at := rng.Below(shards)
		h, err := j.holdings.coveringOnTrial(s, provider, epoch, at)
		if err != nil {
			return nil, err
		}
		index := (h.TrialShards - 1 - at) % h.Shards
		samples[i] = blobOf(types.SweptShard{DealId: h.DealId, Slot: h.Slot, Mdu: index}, rng)
	}
	return samples, nil
}
