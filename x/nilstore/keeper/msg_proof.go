package keeper

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"

	"cosmossdk.io/collections"
	storetypes "cosmossdk.io/store/types"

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
	if len(msg.Slots) == 0 || len(msg.Slots) > mdu.Slots {
		return nil, types.ErrInvalid.Wrapf("a message attests from 1 to %d slots, not %d", mdu.Slots, len(msg.Slots))
	}
	s.ctx.GasMeter().ConsumeGas(uint64(len(msg.Slots))*types.GasAttestSlot, "attestation")
	s.ctx = s.ctx.WithGasMeter(storetypes.NewInfiniteGasMeter())

	return &types.MsgAttestSlotResponse{}, s.updateDeal(msg.DealId, func(d *types.Deal) error {
		if err := s.requireLive(d); err != nil {
			return err
		}
		if d.CommittedMdus < d.Mdus {
			return types.ErrDealStatus.Wrapf("deal %d has %d of its %d MDUs committed", d.Id, d.CommittedMdus, d.Mdus)
		}
		for _, index := range msg.Slots {
			if index >= uint32(len(d.Slots)) || d.Slots[index].Provider != provider && d.Slots[index].Successor != provider {
				return types.ErrNotAssigned.Wrapf("slot %d of deal %d", index, d.Id)
			}
			if d.Slots[index].Filler() == provider {
				if err := s.attest(d, index); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

func (m msgServer) SubmitProof(ctx context.Context, msg *types.MsgSubmitProof) (*types.MsgSubmitProofResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	if err := checkProofShape(msg); err != nil {
		return nil, err
	}
	var response types.MsgSubmitProofResponse
	return &response, s.updateProvider(msg.Provider, func(p *types.Provider) error {
		if msg.Epoch != s.now.Number-1 {
			return types.ErrNoChallenge.Wrapf("the proof is for epoch %d, and epoch %d is being proved", msg.Epoch, s.now.Number-1)
		}
		challenge, err := s.openChallenge(p)
		if err != nil {
			return err
		}
		if err := s.rotateSecret(p, msg); err != nil {
			return err
		}
		if err := s.verifyProof(challenge, msg); err != nil {
			return err
		}
		response.Earned = types.Coin(p.Rate)
		if err := s.creditProof(p); err != nil {
			return err
		}
		return errors.Join(s.advanceDue(p), s.emit(&types.EventProofAccepted{Provider: p.Address, Epoch: msg.Epoch, Earned: p.Rate}))
	})
}

func checkProofShape(msg *types.MsgSubmitProof) error {
	for _, field := range []struct {
		name      string
		got, want int
	}{
		{"evidence", len(msg.Evidence), types.SamplesPerProof},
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
	return s.reveal(p.Address, types.Secret(msg.Secret))
}

func (s step) verifyProof(challenge *types.Challenge, msg *types.MsgSubmitProof) error {
	s.ctx.GasMeter().ConsumeGas(types.GasVerifyProof, "storage proof")
	targets := make([]possession.Target, len(challenge.Samples))
	evidence := make([]possession.Evidence, len(challenge.Samples))
	for i, sample := range challenge.Samples {
		stored, err := s.mdus.Get(s.ctx, collections.Join(sample.DealId, sample.Mdu))
		if err != nil {
			return err
		}
		roots, err := stored.Parse()
		if err != nil {
			return err
		}
		targets[i] = possession.Target{Root: roots.Commitments, Row: int(sample.Row), Slot: mdu.Slot(sample.Slot)}
		if evidence[i], err = possession.ParseEvidence(msg.Evidence[i]); err != nil {
			return types.ErrInvalidProof.Wrapf("sample %d: %v", i, err)
		}
	}
	err := possession.Verify(targets, evidence, kzg.Scalar(challenge.Weight), kzg.Scalar(challenge.Point), kzg.Scalar(msg.Value), kzg.Proof(msg.Proof))
	if err != nil {
		return types.ErrInvalidProof.Wrap(err.Error())
	}
	return nil
}
