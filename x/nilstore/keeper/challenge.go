package keeper

import (
	"errors"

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
	challenged := p.Challenged()
	if !challenged {
		onTrial, err := s.shardsOnTrial(p.Address, p.DueEpoch)
		if err != nil {
			return err
		}
		challenged = onTrial > 0
	}
	if challenged {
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

// openChallenge returns what the provider can prove at this height, or ErrNoChallenge. It brings
// the record up to that challenge; the caller saves it or discards the context.
func (s step) openChallenge(p *types.Provider) (*types.Challenge, error) {
	if err := s.catchUp(p); err != nil {
		return nil, err
	}
	epoch := s.now.Number - 1
	open, deadline := s.now.Window(p.Phase())
	if p.ProofsAccepted > 0 && p.LastProofEpoch == epoch {
		return nil, types.ErrNoChallenge.Wrapf("epoch %d is already proved", epoch)
	}
	// Closing an overdue challenge has moved the due epoch on.
	if p.DueEpoch != 0 && p.DueEpoch == epoch {
		challenge := &types.Challenge{Epoch: epoch, OpenHeight: open, DeadlineHeight: deadline}
		if err := errors.Join(s.rollRate(p), s.draw(p, challenge)); err != nil || len(challenge.Samples) > 0 {
			return challenge, err
		}
	}
	switch cleared, err := s.clearedByRollCall(p); {
	case err != nil:
		return nil, err
	case cleared || p.CalledEpoch != 0 && p.CalledEpoch < s.now.Number:
		return &types.Challenge{Epoch: epoch, OpenHeight: open, DeadlineHeight: s.now.End() - 1}, nil
	default:
		return nil, s.noChallenge(p)
	}
}

// noChallenge says why the provider has no samples to prove.
func (s step) noChallenge(p *types.Provider) error {
	if _, deadline := s.now.Window(p.Phase()); deadline < s.height {
		return types.ErrNoChallenge.Wrapf("the deadline for epoch %d was height %d", s.now.Number-1, deadline)
	}
	return types.ErrNoChallenge.Wrapf("the provider held nothing in epoch %d", s.now.Number-1)
}

// clearedByRollCall reports whether the provider is suspect but its holdings have all ended, so that
// it has only to show that it is back.
func (s step) clearedByRollCall(p *types.Provider) (bool, error) {
	if !p.Suspect() {
		return false, nil
	}
	return s.holdsNothing(p)
}

// draw fills in the challenge for the provider's due epoch.
func (s step) draw(p *types.Provider, c *types.Challenge) (err error) {
	random := newStream("challenge", s.now.Seed, []byte(p.Address))
	weight, point := kzg.ScalarFromHash(random.next()), kzg.ScalarFromHash(random.next())
	c.Weight, c.Point, c.SecretCommitment = weight[:], point[:], p.SecretCommitment
	if p.Challenged() {
		if c.Samples, err = s.drawSamples(p.Address, random); err != nil {
			return err
		}
	}
	onTrial, err := s.shardsOnTrial(p.Address, c.Epoch)
	if err != nil || onTrial == 0 {
		return err
	}
	samples, err := s.drawTrialSamples(p.Address, c.Epoch, onTrial, random)
	c.Samples = append(c.Samples, samples...)
	return err
}

// nextDeadline is the height by which the provider must next prove, if epochs keep their length.
func (s step) nextDeadline(p *types.Provider) int64 {
	if p.DueEpoch == 0 {
		return 0
	}
	epoch := s.now
	if ahead := int64(p.DueEpoch) - int64(s.now.Number); ahead >= 0 {
		epoch = types.EpochState{StartHeight: s.now.End() + ahead*int64(s.rules.EpochBlocks), Blocks: s.rules.EpochBlocks}
	}
	_, deadline := epoch.Window(p.Phase())
	return deadline
}
