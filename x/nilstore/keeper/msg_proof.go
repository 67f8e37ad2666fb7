package keeper

import (
	"context"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (m msgServer) AttestSlot(ctx context.Context, msg *types.MsgAttestSlot) (*types.MsgAttestSlotResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	provider, err := types.CanonicalAddress("provider", msg.Provider)
	if err != nil {
		return nil, err
	}
	if len(msg.Slots) == 0 || len(msg.Slots) > 2*types.MaxSegmentRecords {
		return nil, types.ErrInvalid.Wrapf("a message attests from 1 to %d slots, not %d",
			2*types.MaxSegmentRecords, len(msg.Slots))
	}
	meter, count := s.GasMeter(), uint64(len(msg.Slots))
	s = s.ChargeFlat(count*types.GasAttestSlot, "attestation")

	return &types.MsgAttestSlotResponse{}, m.deals.Update(s, msg.DealId, func(d *types.Deal) error {
		meter.ConsumeGas(count*(d.AttestGas()-types.GasAttestSlot), "attestation in a wide deal")
		if err := lifecycle.RequireLive(d, s.Now.Number); err != nil {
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
				if err := m.terms.attest(s, d, index); err != nil {
					return err
				}
			}
		}
		return m.providers.Update(s, provider, func(p *types.Provider) error { return answerCall(s, p) })
	})
}

func (m msgServer) SubmitProof(ctx context.Context, msg *types.MsgSubmitProof) (*types.MsgSubmitProofResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	response := types.MsgSubmitProofResponse{Earned: types.Coin(math.ZeroInt())}
	return &response, m.providers.Update(s, msg.Provider, func(p *types.Provider) error {
		if msg.Epoch != s.Now.Number-1 {
			return types.ErrNoChallenge.Wrapf("the proof is for epoch %d, and epoch %d is being proved",
				msg.Epoch, s.Now.Number-1)
		}
		open, err := m.proofs.openChallenge(s, p)
		if err != nil {
			return err
		}
		if open.IsRollCall() {
			return m.proofs.answerRollCall(s, p, msg)
		}
		if err := m.proofs.checkProof(s, p, open, msg); err != nil {
			return err
		}
		earned, err := m.proofs.acceptProof(s, p, open, msg)
		if err == nil {
			response.Earned = types.Coin(earned)
		}
		return err
	})
}
