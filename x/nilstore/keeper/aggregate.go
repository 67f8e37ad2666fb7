package keeper

import (
	"context"
	"errors"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// verifyInclusion returns the data segments that the proof places in an active deal.
func (s step) verifyInclusion(id types.DealID, encoded []byte) ([]types.Inclusion, error) {
	d, err := s.deal(id)
	if err != nil {
		return nil, err
	}
	if err := s.requireLiveFile(&d); err != nil {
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
	s.ctx.GasMeter().ConsumeGas(proof.Hashes()*types.GasPerHash, "inclusion proof")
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

func (m msgServer) RecordInclusion(ctx context.Context, msg *types.MsgRecordInclusion) (*types.MsgRecordInclusionResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	inclusions, err := s.verifyInclusion(msg.DealId, msg.Proof)
	if err != nil {
		return nil, err
	}
	event := types.EventInclusionsRecorded{DealId: msg.DealId}
	for _, inclusion := range inclusions {
		key := collections.Join(inclusion.DealId, inclusion.Cid)
		known, err := s.inclusions.Has(ctx, key)
		if err == nil && !known {
			event.Recorded++
			err = s.inclusions.Set(ctx, key, inclusion)
		}
		if err != nil {
			return nil, err
		}
	}
	return &types.MsgRecordInclusionResponse{Inclusions: inclusions}, s.emit(&event)
}

// pruneInclusions removes a deal's records until none or no budget is left.
func (s step) pruneInclusions(id types.DealID, budget *uint64) error {
	var keys []inclusionKey
	err := s.inclusions.Walk(s.ctx, collections.NewPrefixedPairRange[types.DealID, string](id), func(key inclusionKey, _ types.Inclusion) (bool, error) {
		if *budget == 0 {
			return true, nil
		}
		*budget--
		keys = append(keys, key)
		return false, nil
	})
	return errors.Join(err, each(keys, func(key inclusionKey) error { return s.inclusions.Remove(s.ctx, key) }))
}

func (m msgServer) VoidDeal(ctx context.Context, msg *types.MsgVoidDeal) (*types.MsgVoidDealResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	prover, err := types.CanonicalAddress("sender", msg.Sender)
	if err != nil {
		return nil, err
	}
	if msg.Blob >= mdu.Blobs || len(msg.Proof) != mismatch.ProofSize {
		return nil, types.ErrInvalidProof.Wrapf("the blob must be below %d and the proof must have %d bytes", mdu.Blobs, mismatch.ProofSize)
	}
	var response types.MsgVoidDealResponse
	return &response, s.updateDeal(msg.DealId, func(d *types.Deal) error {
		// A cancelled deal keeps its deposit for as long as its roots.
		cancelled := d.Status == types.DealCancelled && d.Deposit.IsPositive()
		if err := s.requireLiveFile(d); err != nil && !cancelled {
			return err
		}
		roots, err := s.mduRoots(d.Id, msg.Mdu)
		if err != nil {
			return err
		}
		s.ctx.GasMeter().ConsumeGas(types.GasVerifyMismatch, "mismatch proof")
		if err := mismatch.Verify(roots, int(msg.Blob), msg.Proof); err != nil {
			return types.ErrInvalidProof.Wrap(err.Error())
		}
		// The owner can copy any proof and send it first, so half is out of every sender's reach.
		reward := d.Deposit.QuoRaw(2)
		voided := &types.EventDealVoided{DealId: d.Id, Mdu: msg.Mdu, Blob: msg.Blob, Prover: prover, Reward: reward}
		err = errors.Join(s.pay(prover, reward), s.payAsFee(d.Deposit.Sub(reward)), s.emit(voided))
		if d.Deposit, response.Reward = math.ZeroInt(), types.Coin(reward); err != nil || cancelled {
			return err
		}
		return s.endDeal(d, types.DealVoid)
	})
}

func (q queryServer) VerifyInclusion(ctx context.Context, req *types.QueryVerifyInclusionRequest) (*types.QueryVerifyInclusionResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryVerifyInclusionResponse) (err error) {
		r.Inclusions, err = s.verifyInclusion(types.DealID(req.DealId), req.Proof)
		return err
	})
}

func (q queryServer) Inclusions(ctx context.Context, req *types.QueryInclusionsRequest) (*types.QueryInclusionsResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryInclusionsResponse) error {
		name, err := piece.ParseName(req.Cid)
		if err != nil {
			return types.ErrInvalid.Wrap(err.Error())
		}
		size, sized := name.Size()
		prefix := collections.PairPrefix[string, inclusionKey](rootKey(name.Root()))
		r.Inclusions, r.Pagination, err = paginate(s.ctx, s.inclusions.Indexes.byRoot.KeySet, &prefix, req.Pagination,
			func(entry collections.Pair[string, inclusionKey], _ collections.NoValue) (types.Inclusion, bool, error) {
				inclusion, err := s.inclusions.Get(s.ctx, entry.K2())
				if err != nil || sized && inclusion.Cid != (piece.CID{Root: name.Root(), Size: size}).String() {
					return inclusion, false, err
				}
				d, err := s.deal(inclusion.DealId)
				return inclusion, d.Status.Readable(), err
			})
		return err
	})
}
