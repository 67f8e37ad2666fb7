package keeper

import (
	"context"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// verifyInclusion returns the data segments that the proof places in an active deal.
func (j *content) verifyInclusion(s *step.Step, id types.DealID, encoded []byte) ([]types.Inclusion, error) {
	d, err := j.deals.LoadLive(s, id)
	if err != nil {
		return nil, err
	}
	if !d.Status.Readable() {
		return nil, types.ErrDealStatus.Wrapf("deal %d is not yet active", id)
	}
	cid, err := piece.ParseCID(d.Cid)
	if err != nil {
		return nil, err
	}
	proof, err := aggregate.ParseProof(encoded)
	if err != nil {
		return nil, types.ErrInvalidProof.Wrap(err.Error())
	}
	s.GasMeter().ConsumeGas(proof.Hashes()*types.GasPerHash, "inclusion proof")
	segments, err := proof.Verify(cid, d.Layout.Parse())
	if err != nil {
		return nil, types.ErrInvalidProof.Wrap(err.Error())
	}
	inclusions := make([]types.Inclusion, len(segments))
	for i, segment := range segments {
		inclusions[i] = types.Inclusion{Cid: segment.CID.String(), DealId: id, Offset: segment.Offset}
	}
	return inclusions, nil
}

func (m msgServer) RecordInclusion(ctx context.Context, msg *types.MsgRecordInclusion,
) (*types.MsgRecordInclusionResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	inclusions, err := m.content.verifyInclusion(s, msg.DealId, msg.Proof)
	if err != nil {
		return nil, err
	}
	event := types.EventInclusionsRecorded{DealId: msg.DealId}
	for _, inclusion := range inclusions {
		key := keyOfInclusion(&inclusion)
		known, err := m.content.inclusions.Has(ctx, key)
		if err == nil && !known {
			event.Recorded++
			err = m.content.inclusions.Set(ctx, key, inclusion)
		}
		if err != nil {
			return nil, err
		}
	}
	return &types.MsgRecordInclusionResponse{Inclusions: inclusions}, s.Emit(&event)
}

// pruneInclusions removes a deal's records until none or no budget is left.
func (j *content) pruneInclusions(s *step.Step, id types.DealID, budget *records.Budget) error {
	var keys []inclusionKey
	err := j.inclusions.Walk(s, ofDeal[string](id), func(key inclusionKey, _ types.Inclusion) (bool, error) {
		if *budget == 0 {
			return true, nil
		}
		*budget--
		keys = append(keys, key)
		return false, nil
	})
	if err != nil {
		return err
	}
	return records.Each(keys, func(key inclusionKey) error { return j.inclusions.Remove(s, key) })
}

func (m msgServer) VoidDeal(ctx context.Context, msg *types.MsgVoidDeal) (*types.MsgVoidDealResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	prover, err := types.CanonicalAddress("sender", msg.Sender)
	if err != nil {
		return nil, err
	}
	if msg.Blob >= mdu.Blobs || len(msg.Proof) != mismatch.ProofSize {
		return nil, types.ErrInvalidProof.Wrapf("the blob must be below %d and the proof must have %d bytes",
			mdu.Blobs, mismatch.ProofSize)
	}
	var response types.MsgVoidDealResponse
	return &response, m.deals.Update(s, msg.DealId, func(d *types.Deal) error {
		// A cancelled deal keeps its deposit for as long as its roots.
		cancelled := d.Status == types.DealCancelled && d.Deposit.IsPositive()
		if err := lifecycle.RequireLiveFile(d, s.Now.Number); err != nil && !cancelled {
			return err
		}
		roots, err := m.content.roots(s, d.Id, msg.Mdu)
		if err != nil {
			return err
		}
		s.GasMeter().ConsumeGas(types.GasVerifyMismatch, "mismatch proof")
		if err := mismatch.Verify(roots, int(msg.Blob), msg.Proof); err != nil {
			return types.ErrInvalidProof.Wrap(err.Error())
		}
		// The attestations' fees come out of the deposit first.
		for i := range d.Slots {
			if err := m.slots.vacate(s, d, uint32(i)); err != nil {
				return err
			}
		}
		// The owner can copy any proof and send it first, so half is out of every sender's reach.
		reward := d.Deposit.QuoRaw(2)
		if err := m.ledger.Pay(s, prover, reward); err != nil {
			return err
		}
		if err := m.ledger.PayAsFee(s, d.Deposit.Sub(reward)); err != nil {
			return err
		}
		d.Deposit, response.Reward = math.ZeroInt(), types.Coin(reward)
		voided := &types.EventDealVoided{DealId: d.Id, Mdu: msg.Mdu, Blob: msg.Blob, Prover: prover, Reward: reward}
		if err := s.Emit(voided); err != nil || cancelled {
			return err
		}
		return m.terms.end(s, d, types.DealVoid)
	})
}

func (q queryServer) VerifyInclusion(ctx context.Context, req *types.QueryVerifyInclusionRequest,
) (*types.QueryVerifyInclusionResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryVerifyInclusionResponse) (err error) {
		r.Inclusions, err = q.content.verifyInclusion(s, types.DealID(req.DealId), req.Proof)
		return err
	})
}

func (q queryServer) Inclusions(ctx context.Context, req *types.QueryInclusionsRequest,
) (*types.QueryInclusionsResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryInclusionsResponse) error {
		name, err := piece.ParseName(req.Cid)
		if err != nil {
			return types.ErrInvalid.Wrap(err.Error())
		}
		size, sized := name.Size()
		prefix := collections.PairPrefix[string, inclusionKey](rootKey(name.Root()))
		r.Inclusions, r.Pagination, err = paginate(s, q.content.inclusionsByRoot.KeySet, &prefix, req.Pagination,
			func(entry collections.Pair[string, inclusionKey], _ collections.NoValue) (types.Inclusion, bool, error) {
				inclusion, err := q.content.inclusions.Get(s, entry.K2())
				if err != nil || sized && inclusion.Cid != (piece.CID{Root: name.Root(), Size: size}).String() {
					return inclusion, false, err
				}
				d, err := q.deals.Load(s, inclusion.DealId)
				return inclusion, d.Status.Readable(), err
			})
		return err
	})
}
