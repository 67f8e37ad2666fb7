package keeper

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (m msgServer) AttestSlot(ctx context.Context, msg *types.MsgAttestSlot) (*types.MsgAttestSlotResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	provider, err := types.CanonicalAddress("provider", msg.Provider)
	if err != nil {
		return nil, err
	}
	if len(msg.Slots) == 0 || len(msg.Slots) > 2*types.MaxSegmentRecords {
		return nil, types.ErrInvalid.Wrapf("a message attests from 1 to %d slots, not %d", 2*types.MaxSegmentRecords, len(msg.Slots))
	}
	meter, count := s.ctx.GasMeter(), uint64(len(msg.Slots))
	s.chargeFlat(count*types.GasAttestSlot, "attestation")

	return &types.MsgAttestSlotResponse{}, s.updateDeal(msg.DealId, func(d *types.Deal) error {
		meter.ConsumeGas(count*(d.AttestGas()-types.GasAttestSlot), "attestation in a wide deal")
		if err := s.requireLive(d); err != nil {
			return err
		}
		if d.CommittedMdus < d.Mdus && !d.History {
			return types.ErrDealStatus.Wrapf("deal %d has %d of its %d MDUs committed", d.Id, d.CommittedMdus, d.Mdus)
		}
		for _, index := range msg.Slots {
			if index >= uint32(len(d.Slots)) || !d.Slots[index].Names(provider) {
				return types.ErrNotAssigned.Wrapf("slot %d of deal %d", index, d.Id)
			}
			if d.Slots[index].Filler() == provider {
				if err := s.attest(d, index); err != nil {
					return err
				}
			}
		}
		return s.updateProvider(provider, s.showLife)
	})
}

func (m msgServer) SubmitProof(ctx context.Context, msg *types.MsgSubmitProof) (*types.MsgSubmitProofResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	response := types.MsgSubmitProofResponse{Earned: types.Coin(math.ZeroInt())}
	return &response, s.updateProvider(msg.Provider, func(p *types.Provider) error {
		if msg.Epoch != s.now.Number-1 {
			return types.ErrNoChallenge.Wrapf("the proof is for epoch %d, and epoch %d is being proved", msg.Epoch, s.now.Number-1)
		}
		challenge, err := s.openChallenge(p)
		if err != nil {
			return err
		}
		if len(challenge.Samples) == 0 {
			return s.answerRollCall(p, msg)
		}
		if err := checkProofShape(challenge, msg); err != nil {
			return err
		}
		if err := s.rotateSecret(p, msg); err != nil {
			return err
		}
		if err := s.verifyProof(challenge, msg); err != nil {
			return err
		}
		earned, err := s.acceptProof(p)
		if err == nil {
			response.Earned = types.Coin(earned)
		}
		return err
	})
}

func (s step) answerRollCall(p *types.Provider, msg *types.MsgSubmitProof) error {
	if len(msg.Evidence) > 0 {
		return s.noChallenge(p)
	}
	cleared, err := s.clearedByRollCall(p)
	if cleared {
		err = errors.Join(err, s.reinstate(p))
	}
	return errors.Join(err, s.showLife(p), s.relist(p))
}

// acceptProof closes the provider's open challenge as answered, and returns what it has earned.
func (s step) acceptProof(p *types.Provider) (math.Int, error) {
	earned, err := s.creditProof(p)
	if err != nil {
		return earned, err
	}
	accepted := &types.EventProofAccepted{Provider: p.Address, Epoch: p.DueEpoch, Earned: earned}
	return earned, errors.Join(s.advanceDue(p), s.reinstate(p), s.showLife(p), s.emit(accepted))
}

func checkProofShape(challenge *types.Challenge, msg *types.MsgSubmitProof) error {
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
func (s step) rotateSecret(p *types.Provider, msg *types.MsgSubmitProof) error {
	commitment := p.SecretCommitment
	p.SecretCommitment = msg.NextSecretCommitment
	if len(commitment) == 0 && len(msg.Secret) == 0 {
		return nil
	}
	if len(msg.Secret) != len(types.Secret{}) || !bytes.Equal(types.Secret(msg.Secret).Commitment(p.Address), commitment) {
		return types.ErrInvalidProof.Wrap("the secret does not open the provider's commitment")
	}
	if bytes.Equal(commitment, msg.NextSecretCommitment) {
		return types.ErrInvalidProof.Wrap("the next secret is the one just revealed")
	}
	return s.reveal(p, types.Secret(msg.Secret))
}

func (s step) verifyProof(challenge *types.Challenge, msg *types.MsgSubmitProof) error {
	blobs := uint64(len(challenge.Samples))
	s.ctx.GasMeter().ConsumeGas(blobs/types.SamplesPerProof*types.GasVerifyProof+blobs*types.GasPerSample, "storage proof")
	samples := make([]possession.Sample, len(challenge.Samples))
	for i, sample := range challenge.Samples {
		var err error
		if samples[i], err = s.tieToState(sample, msg.Evidence[i]); err != nil {
			return types.ErrInvalidProof.Wrapf("sample %d: %v", i, err)
		}
	}
	err := possession.Verify(samples, kzg.Scalar(challenge.Weight), kzg.Scalar(challenge.Point), kzg.Scalar(msg.Value), kzg.Proof(msg.Proof))
	if err != nil {
		return types.ErrInvalidProof.Wrap(err.Error())
	}
	return nil
}

// tieToState pairs a sample's evidence with the commitment in state that it must match.
func (s step) tieToState(sample types.Sample, evidence []byte) (none possession.Sample, _ error) {
	if index, ok := sample.DealId.Segment(); ok {
		_, header, err := s.parsedSegment(index)
		if err != nil {
			return none, err
		}
		return possession.PieceSample(possession.PieceTarget{Segment: header.Commitment, Index: int(sample.Slot), Row: int(sample.Row)}, evidence)
	}
	roots, err := s.mduRoots(sample.DealId, sample.Mdu)
	if err != nil {
		return none, err
	}
	return possession.MDUSample(possession.Target{Root: roots.Commitments, Row: int(sample.Row), Slot: mdu.Slot(sample.Slot)}, evidence)
}
