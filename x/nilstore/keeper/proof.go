package keeper

import (
	"bytes"
	"cmp"
	"crypto/sha256"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// hasProof tells a proof from the answer to a roll call.
func hasProof(msg *types.MsgSubmitProof) bool { return len(msg.Evidence) > 0 || msg.Opening != nil }

func (j *proofs) answerRollCall(s *step.Step, p *types.Provider, msg *types.MsgSubmitProof) error {
	if hasProof(msg) {
		return noChallenge(s, p)
	}
	cleared, err := j.clearedByRollCall(s, p)
	if err != nil {
		return err
	}
	if cleared {
		if err := j.standing.reinstate(s, p); err != nil {
			return err
		}
	}
	if err := answerCall(s, p); err != nil {
		return err
	}
	return j.pool.Relist(s, p)
}

// acceptProof closes the provider's open challenge as answered, and returns what it has earned.
func (j *proofs) acceptProof(s *step.Step, p *types.Provider, d duty, msg *types.MsgSubmitProof) (math.Int, error) {
	earned, err := j.ledger.CreditProof(s, p)
	if err != nil {
		return earned, err
	}
	accepted := &types.EventProofAccepted{Provider: p.Address, Epoch: p.DueEpoch, Earned: earned}
	if err := j.takeSweeps(s, p, d, msg, earned); err != nil {
		return earned, err
	}
	if err := j.advanceDue(s, p); err != nil {
		return earned, err
	}
	if err := answerCall(s, p); err != nil {
		return earned, err
	}
	return earned, s.Emit(accepted)
}

// checkProof verifies all that the message has, and reveals its secret.
func (j *proofs) checkProof(s *step.Step, p *types.Provider, d duty, msg *types.MsgSubmitProof) error {
	if err := cmp.Or(checkProofShape(d.Challenge, msg), checkSweepShape(d, msg)); err != nil {
		return err
	}
	if len(d.Samples) == 0 {
		// A commitment is always to the secret of the last proof's epoch, which is how a worker finds that.
		p.SecretCommitment = nil
	} else {
		if err := j.rotateSecret(s, p, msg); err != nil {
			return err
		}
		if err := j.verifyProof(s, d.Challenge, msg); err != nil {
			return err
		}
	}
	if msg.Opening == nil {
		return nil
	}
	return j.verifyOpening(s, d, msg.Opening)
}

func checkProofShape(challenge *types.Challenge, msg *types.MsgSubmitProof) error {
	if len(challenge.Samples) == 0 {
		if len(msg.Evidence) > 0 || proofBytes(msg) > 0 {
			return types.ErrInvalidProof.Wrap("the challenge asks only for an opening")
		}
		return nil
	}
	for _, field := range []struct {
		name      string
		got, want int
	}{
		{"evidence", len(msg.Evidence), len(challenge.Samples)},
		{"value", len(msg.Value), len(kzg.Scalar{})},
		{"proof", len(msg.Proof), len(kzg.Proof{})},
		{"next_secret_commitment", len(msg.NextSecretCommitment), sha256.Size},
	} {
		if field.got != field.want {
			return types.ErrInvalidProof.Wrapf("%s has length %d, not %d", field.name, field.got, field.want)
		}
	}
	return nil
}

// rotateSecret reveals the provider's last secret and records its commitment to the next.
func (j *proofs) rotateSecret(s *step.Step, p *types.Provider, msg *types.MsgSubmitProof) error {
	commitment := p.SecretCommitment
	p.SecretCommitment = msg.NextSecretCommitment
	if len(commitment) == 0 && len(msg.Secret) == 0 {
		return nil
	}
	whole := len(msg.Secret) == len(types.Secret{})
	if !whole || !bytes.Equal(types.Secret(msg.Secret).Commitment(p.Address), commitment) {
		return types.ErrInvalidProof.Wrap("the secret does not open the provider's commitment")
	}
	if bytes.Equal(commitment, msg.NextSecretCommitment) {
		return types.ErrInvalidProof.Wrap("the next secret is the one just revealed")
	}
	return j.reveal(s, p, types.Secret(msg.Secret))
}

// proofBytes is the size of the fields that only a challenge with samples reads, besides the evidence.
func proofBytes(msg *types.MsgSubmitProof) int {
	return len(msg.Secret) + len(msg.NextSecretCommitment) + len(msg.Value) + len(msg.Proof) + len(msg.SweepRoot)
}

func chargeForBlobs(s *step.Step, count int, purpose string) {
	blobs := uint64(count)
	s.GasMeter().ConsumeGas(blobs/types.SamplesPerProof*types.GasVerifyProof+blobs*types.GasPerSample, purpose)
}

func (j *proofs) verifyProof(s *step.Step, challenge *types.Challenge, msg *types.MsgSubmitProof) error {
	chargeForBlobs(s, len(challenge.Samples), "storage proof")
	samples := make([]possession.Sample, len(challenge.Samples))
	for i, sample := range challenge.Samples {
		var err error
		if samples[i], err = j.tieToState(s, sample, msg.Evidence[i]); err != nil {
			return types.ErrInvalidProof.Wrapf("sample %d: %v", i, err)
		}
	}
	weight, point := kzg.Scalar(challenge.Weight), kzg.Scalar(challenge.Point)
	if err := possession.Verify(samples, weight, point, kzg.Scalar(msg.Value), kzg.Proof(msg.Proof)); err != nil {
		return types.ErrInvalidProof.Wrap(err.Error())
	}
	return nil
}

// tieToState pairs a sample's evidence with the commitment in state that it must match.
func (j *proofs) tieToState(s *step.Step, sample types.Sample, evidence []byte) (none possession.Sample, _ error) {
	if index, ok := sample.DealId.Segment(); ok {
		_, header, err := j.archive.parsedSegment(s, index)
		if err != nil {
			return none, err
		}
		target := possession.PieceTarget{Segment: header.Commitment, Index: int(sample.Slot), Row: int(sample.Row)}
		return possession.PieceSample(target, evidence)
	}
	roots, err := j.content.roots(s, sample.DealId, sample.Mdu)
	if err != nil {
		return none, err
	}
	target := possession.Target{Root: roots.Commitments, Row: int(sample.Row), Slot: mdu.Slot(sample.Slot)}
	return possession.MDUSample(target, evidence)
}
