package keeper

import (
	"errors"
	"slices"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// overdue reports whether a provider of that phase can no longer prove that epoch at this height.
func (s step) overdue(epoch types.Epoch, phase uint16) bool {
	_, deadline := s.now.Window(phase)
	return epoch+1 < s.now.Number || epoch+1 == s.now.Number && deadline < s.height
}

// closeOverdue closes the provider's oldest challenge as unanswered.
func (s step) closeOverdue(p *types.Provider) error {
	if err := s.rollRate(p); err != nil {
		return err
	}
	if p.Challenged() && p.Status != types.ProviderJailed {
		if err := s.recordMiss(p); err != nil {
			return err
		}
	}
	return s.advanceDue(p)
}

// catchUp closes the challenges that the block hook has not yet reached.
func (s step) catchUp(p *types.Provider) error {
	for p.DueEpoch != 0 && s.overdue(p.DueEpoch, p.Phase()) {
		if err := s.closeOverdue(p); err != nil {
			return err
		}
	}
	return nil
}

func (s step) recordMiss(p *types.Provider) error {
	p.ProofsMissed++
	// Forgetting the commitment lets a provider that has lost its secret prove again.
	p.SecretCommitment = nil
	p.RecentMisses = append(slices.DeleteFunc(p.RecentMisses, func(e types.Epoch) bool {
		return uint64(p.DueEpoch-e) >= s.rules.MissWindowEpochs
	}), p.DueEpoch)
	if err := s.emit(&types.EventProofMissed{Provider: p.Address, Epoch: p.DueEpoch}); err != nil {
		return err
	}
	if uint64(len(p.RecentMisses)) <= s.rules.MaxMisses {
		return nil
	}
	return s.slash(p)
}

// slash takes part of the provider's bond for its repairers, jails it and queues its slots.
func (s step) slash(p *types.Provider) error {
	slashed := math.ZeroInt()
	cut := func(amount math.Int) math.Int {
		part := s.rules.SlashFraction.MulInt(amount).TruncateInt()
		slashed = slashed.Add(part)
		return amount.Sub(part)
	}
	p.Bond = cut(p.Bond)
	if s.now.Number < p.UnbondingEpoch {
		p.Unbonding = cut(p.Unbonding)
	}
	p.Forfeited = p.Forfeited.Add(slashed)
	p.Status, p.RecentMisses = types.ProviderJailed, nil
	p.JailedUntilEpoch = s.now.Number + types.Epoch(s.rules.JailEpochs)
	return errors.Join(
		s.evictions.Set(s.ctx, p.Address, 0),
		s.emit(&types.EventProviderSlashed{Provider: p.Address, Amount: slashed}),
		s.emitProvider(p),
	)
}

// openChallenge returns what the provider can prove at this height, or ErrNoChallenge. It brings
// the record up to that challenge; the caller saves it or discards the context.
func (s step) openChallenge(p *types.Provider) (*types.Challenge, error) {
	if err := s.catchUp(p); err != nil {
		return nil, err
	}
	epoch := s.now.Number - 1
	open, deadline := s.now.Window(p.Phase())
	switch {
	case p.Status == types.ProviderJailed:
		return nil, types.ErrNoChallenge.Wrap("the provider is jailed")
	case p.ProofsAccepted > 0 && p.LastProofEpoch == epoch:
		return nil, types.ErrNoChallenge.Wrapf("epoch %d is already proved", epoch)
	case deadline < s.height:
		return nil, types.ErrNoChallenge.Wrapf("the deadline for epoch %d was height %d", epoch, deadline)
	}
	due := p.DueEpoch != 0 && p.DueEpoch == epoch
	if due {
		if err := s.rollRate(p); err != nil {
			return nil, err
		}
	}
	if !due || !p.Challenged() {
		return nil, types.ErrNoChallenge.Wrapf("the provider held nothing in epoch %d", epoch)
	}

	random := newStream("challenge", s.now.Seed, []byte(p.Address))
	weight, point := kzg.ScalarFromHash(random.next()), kzg.ScalarFromHash(random.next())
	samples, err := s.drawSamples(p.Address, random)
	return &types.Challenge{
		Epoch: epoch, OpenHeight: open, DeadlineHeight: deadline,
		Samples: samples, Weight: weight[:], Point: point[:], SecretCommitment: p.SecretCommitment,
	}, err
}

// nextDeadline is the height by which the provider must next prove, if epochs keep their length.
func (s step) nextDeadline(p *types.Provider) int64 {
	if p.DueEpoch == 0 || p.Status == types.ProviderJailed {
		return 0
	}
	epoch := s.now
	if ahead := int64(p.DueEpoch) - int64(s.now.Number); ahead >= 0 {
		epoch = types.EpochState{StartHeight: s.now.End() + ahead*int64(s.rules.EpochBlocks), Blocks: s.rules.EpochBlocks}
	}
	_, deadline := epoch.Window(p.Phase())
	return deadline
}
