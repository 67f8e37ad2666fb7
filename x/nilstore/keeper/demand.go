package keeper

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Storage proofs sample all that a provider holds, and so seldom reach one small deal. A demand names
// the blob. Its bond pays for the answer, and one that lapses costs the provider nothing more than an
// outage would: the slot is suspect until it answers, and is slashed only if it is refilled first.

func keyOfDemand(d *types.Demand) demandKey {
	return collections.Join4(d.Provider, d.DealId, d.Slot, d.Sender)
}

func (m msgServer) DemandBlob(ctx context.Context, msg *types.MsgDemandBlob) (*types.MsgDemandBlobResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	demand, err := s.draftDemand(msg)
	if err != nil {
		return nil, err
	}
	ahead, err := s.demands.Indexes.open.ahead(ctx, demand.Provider)
	if err != nil {
		return nil, err
	}
	demand.Deadline = s.height + int64(s.rules.DemandBlocks+ahead*blocksPerDemand)
	if err := s.take(demand.Sender, math.NewIntFromUint64(demand.Bond), "the demand's bond"); err != nil {
		return nil, err
	}
	return &types.MsgDemandBlobResponse{Demand: demand},
		errors.Join(s.demands.Set(ctx, keyOfDemand(&demand), demand), s.emit(&types.EventDemandMade{Demand: demand}))
}

// draftDemand checks the message. The demand has no deadline yet.
func (s step) draftDemand(msg *types.MsgDemandBlob) (demand types.Demand, err error) {
	sender, err := types.CanonicalAddress("sender", msg.Sender)
	if err != nil {
		return demand, err
	}
	d, err := s.deal(msg.DealId)
	if err == nil {
		err = s.requireLiveFile(&d)
	}
	switch {
	case err != nil:
		return demand, err
	case s.now.Number < s.rules.DemandsFromEpoch:
		return demand, types.ErrInvalid.Wrapf("demands can be made from epoch %d, and this is epoch %d", s.rules.DemandsFromEpoch, s.now.Number)
	case msg.Slot >= uint32(len(d.Slots)) || msg.Mdu >= d.Mdus || msg.Row >= mdu.Rows:
		return demand, types.ErrInvalid.Wrapf("deal %d has %d slots and %d MDUs of %d rows, each counted from 0", d.Id, len(d.Slots), d.Mdus, mdu.Rows)
	case !d.Status.Readable() || !d.Slots[msg.Slot].Attested:
		return demand, types.ErrDealStatus.Wrapf("nobody is yet paid for slot %d of deal %d", msg.Slot, d.Id)
	}
	if err := s.requireRoomForDemand(&d, msg.Slot, sender); err != nil {
		return demand, err
	}
	roots, err := s.mduRoots(d.Id, msg.Mdu)
	return types.Demand{
		Provider: d.Slots[msg.Slot].Provider, DealId: d.Id, Slot: msg.Slot, Sender: sender, Mdu: msg.Mdu, Row: msg.Row,
		CommitmentsRoot: roots.Commitments[:], Bond: s.rules.DemandBond,
	}, err
}

// requireRoomForDemand bounds what a provider that was away has to answer unpaid. The owner always has
// a place, so that a provider cannot shield a slot with demands of its own.
func (s step) requireRoomForDemand(d *types.Deal, slot uint32, sender string) error {
	unanswered, err := s.demandsOn(d, slot)
	if err != nil {
		return err
	}
	others := 0
	for _, demand := range unanswered {
		if demand.Sender == sender {
			return types.ErrDemandExists.Wrapf("%s has one on slot %d of deal %d", sender, slot, d.Id)
		}
		if demand.Sender != d.Owner {
			others++
		}
	}
	if sender != d.Owner && others >= types.MaxDemandsPerSlot {
		return types.ErrDemandExists.Wrapf("slot %d of deal %d has %d, and only its owner can add one", slot, d.Id, others)
	}
	open, err := s.demands.Indexes.open.Count(s.ctx, d.Slots[slot].Provider)
	if err == nil && sender != d.Owner && open >= types.MaxOpenDemands {
		return types.ErrInvalid.Wrapf("%d demands on that provider are open, and only the deal's owner can add one", open)
	}
	return err
}

func (s step) demandsOn(d *types.Deal, slot uint32) (found []types.Demand, err error) {
	within := collections.NewSuperPrefixedQuadRange3[string, types.DealID, uint32, string](d.Slots[slot].Provider, d.Id, slot)
	err = s.demands.Walk(s.ctx, within, func(_ demandKey, demand types.Demand) (bool, error) {
		found = append(found, demand)
		return false, nil
	})
	return found, err
}

func (m msgServer) AnswerDemand(ctx context.Context, msg *types.MsgAnswerDemand) (*types.MsgAnswerDemandResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	provider, providerErr := types.CanonicalAddress("provider", msg.Provider)
	sender, senderErr := types.CanonicalAddress("sender", msg.Sender)
	payee, payeeErr := types.CanonicalAddress("payee", cmp.Or(msg.Payee, msg.Provider))
	if err := cmp.Or(providerErr, senderErr, payeeErr); err != nil {
		return nil, err
	}
	key := collections.Join4(provider, msg.DealId, msg.Slot, sender)
	demand, err := s.demands.Get(ctx, key)
	if errors.Is(err, collections.ErrNotFound) {
		return nil, types.ErrNotFound.Wrapf("a demand by %s on slot %d of deal %d", sender, msg.Slot, msg.DealId)
	} else if err != nil {
		return nil, err
	}
	target, err := demand.Target()
	if err != nil {
		return nil, err
	}
	s.ctx.GasMeter().ConsumeGas(types.GasVerifyDisclosure, "disclosure")
	if _, err := possession.VerifyDisclosure(target, msg.Disclosure); err != nil {
		return nil, types.ErrInvalidProof.Wrap(err.Error())
	}
	if demand.Lapsed() {
		err = s.updateDeal(demand.DealId, func(d *types.Deal) error {
			d.Slots[demand.Slot].LapsedDemands--
			return s.review(d)
		})
	} else {
		err = s.closeDemand(&demand, payee)
	}
	return &types.MsgAnswerDemandResponse{}, errors.Join(err, s.demands.Remove(ctx, key), s.emit(&types.EventDemandAnswered{Demand: demand}))
}

// closeDemand pays out an open demand's bond.
func (s step) closeDemand(demand *types.Demand, payee string) error {
	return s.pay(payee, math.NewIntFromUint64(demand.Bond))
}

// lapse returns the bond of a demand whose deadline has come, and makes its slot suspect.
func (s step) lapse(key demandKey) error {
	demand, err := s.demands.Get(s.ctx, key)
	if err != nil {
		return err
	}
	if err := errors.Join(s.closeDemand(&demand, demand.Sender), s.emit(&types.EventDemandLapsed{Demand: demand})); err != nil {
		return err
	}
	d, err := s.deal(demand.DealId)
	if errors.Is(err, types.ErrDealNotFound) || err == nil && (!d.Slots[demand.Slot].Attested || d.Slots[demand.Slot].Provider != demand.Provider) {
		return s.demands.Remove(s.ctx, key)
	} else if err != nil {
		return err
	}
	demand.Bond, demand.Deadline = 0, 0
	d.Slots[demand.Slot].LapsedDemands++
	return errors.Join(s.demands.Set(s.ctx, key, demand), s.review(&d), s.deals.Set(s.ctx, d.Id, d))
}

// dropLapsed forgets the lapsed demands on a slot that its provider is giving up.
func (s step) dropLapsed(d *types.Deal, slot uint32) error {
	if d.Slots[slot].LapsedDemands == 0 {
		return nil
	}
	d.Slots[slot].LapsedDemands = 0
	demands, err := s.demandsOn(d, slot)
	return errors.Join(err, each(demands, func(demand types.Demand) error {
		if !demand.Lapsed() {
			return nil
		}
		return s.demands.Remove(s.ctx, keyOfDemand(&demand))
	}))
}

func (q queryServer) Demands(ctx context.Context, req *types.QueryDemandsRequest) (*types.QueryDemandsResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryDemandsResponse) error {
		p, err := s.provider(strings.TrimSpace(req.Address))
		if err != nil {
			return err
		}
		prefix := collections.QuadPrefix[string, types.DealID, uint32, string](p.Address)
		if req.DealId != 0 {
			prefix = collections.QuadSuperPrefix[string, types.DealID, uint32, string](p.Address, types.DealID(req.DealId))
		}
		r.Demands, r.Pagination, err = paginate(s.ctx, s.demands, &prefix, req.Pagination, asStored[demandKey, types.Demand])
		return err
	})
}
