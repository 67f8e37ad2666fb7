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
	"github.com/nilchain/nilchain/x/nilstore/internal/ledger"
	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Storage proofs sample all that a provider holds, and so seldom reach one small deal. A demand names
// the blob. Its bond pays the answer's fee and no more, so that refusing a reader gains nothing. One that lapses
// costs the provider nothing more than an outage would: the slot is suspect until it answers, and is slashed only if it
// is refilled first.

// audits opens and closes demands.
type audits struct {
	deals   *dealTable
	demands *demandTable
	ledger  *ledger.Ledger
	content *content
	repair  *repair
}

// blocksPerDemand is added to a deadline for each answer that may come first. No flood of demands can
// then leave too little block space, or too little time, to answer them.
const blocksPerDemand = 2

func keyOfDemand(d *types.Demand) demandKey {
	return collections.Join4(d.Provider, d.DealId, d.Slot, d.Sender)
}

func (m msgServer) DemandBlob(ctx context.Context, msg *types.MsgDemandBlob) (*types.MsgDemandBlobResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	demand, err := m.audits.draftDemand(s, msg)
	if err != nil {
		return nil, err
	}
	ahead, err := m.demands.open.ahead(ctx, demand.Provider)
	if err != nil {
		return nil, err
	}
	demand.Deadline = s.Height + int64(s.Rules.DemandBlocks+ahead*blocksPerDemand)
	if err := m.ledger.Take(s, demand.Sender, math.NewIntFromUint64(demand.Bond), "the demand's bond"); err != nil {
		return nil, err
	}
	if err := m.demands.Set(s, keyOfDemand(&demand), demand); err != nil {
		return nil, err
	}
	return &types.MsgDemandBlobResponse{Demand: demand}, s.Emit(&types.EventDemandMade{Demand: demand})
}

// draftDemand checks the message. The demand has no deadline yet.
func (j *audits) draftDemand(s *step.Step, msg *types.MsgDemandBlob) (demand types.Demand, err error) {
	sender, err := types.CanonicalAddress("sender", msg.Sender)
	if err != nil {
		return demand, err
	}
	d, err := j.deals.LoadLive(s, msg.DealId)
	switch {
	case err != nil:
		return demand, err
	case s.Now.Number < s.Rules.DemandsFromEpoch:
		return demand, types.ErrInvalid.Wrapf("demands can be made from epoch %d, and this is epoch %d",
			s.Rules.DemandsFromEpoch, s.Now.Number)
	case msg.Slot >= uint32(len(d.Slots)) || msg.Mdu >= d.Mdus || msg.Row >= mdu.Rows:
		return demand, types.ErrInvalid.Wrapf("deal %d has %d slots and %d MDUs of %d rows, each counted from 0",
			d.Id, len(d.Slots), d.Mdus, mdu.Rows)
	case !d.Status.Readable() || !d.Slots[msg.Slot].Attested:
		return demand, types.ErrDealStatus.Wrapf("nobody is yet paid for slot %d of deal %d", msg.Slot, d.Id)
	case d.Slots[msg.Slot].Refused:
		return demand, types.ErrDealStatus.Wrapf(
			"the provider of slot %d has refused deal %d, and is handing the slot over", msg.Slot, d.Id)
	}
	if err := j.requireRoomForDemand(s, &d, msg.Slot, sender); err != nil {
		return demand, err
	}
	roots, err := j.content.roots(s, d.Id, msg.Mdu)
	return types.Demand{
		Provider: d.Slots[msg.Slot].Provider, DealId: d.Id, Slot: msg.Slot, Sender: sender, Mdu: msg.Mdu, Row: msg.Row,
		CommitmentsRoot: roots.Commitments[:], Bond: s.Rules.DemandBond,
	}, err
}

// requireRoomForDemand bounds what a provider that was away has to answer unpaid. The owner always has
// a place, so that a provider cannot shield a slot with demands of its own.
func (j *audits) requireRoomForDemand(s *step.Step, d *types.Deal, slot uint32, sender string) error {
	unanswered, err := j.demands.on(s, d, slot)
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
		return types.ErrDemandExists.Wrapf("slot %d of deal %d has %d, and only its owner can add one",
			slot, d.Id, others)
	}
	open, err := j.demands.open.Count(s, d.Slots[slot].Provider)
	if err == nil && sender != d.Owner && open >= types.MaxOpenDemands {
		return types.ErrInvalid.Wrapf("%d demands on that provider are open, and only the deal's owner can add one",
			open)
	}
	return err
}

func (m msgServer) AnswerDemand(ctx context.Context, msg *types.MsgAnswerDemand,
) (*types.MsgAnswerDemandResponse, error) {
	s, err := m.clock.Begin(ctx)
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
	demand, err := m.demands.Get(ctx, key)
	if records.Missing(err) {
		return nil, types.ErrNotFound.Wrapf("a demand by %s on slot %d of deal %d", sender, msg.Slot, msg.DealId)
	} else if err != nil {
		return nil, err
	}
	target, err := demand.Target()
	if err != nil {
		return nil, err
	}
	s.GasMeter().ConsumeGas(types.GasVerifyDisclosure, "disclosure")
	if _, err := possession.VerifyDisclosure(target, msg.Disclosure); err != nil {
		return nil, types.ErrInvalidProof.Wrap(err.Error())
	}
	if demand.Lapsed() {
		err = m.deals.Update(s, demand.DealId, func(d *types.Deal) error {
			if err := lifecycle.NoteLateAnswer(&d.Slots[demand.Slot]); err != nil {
				return err
			}
			return m.repair.review(s, d)
		})
	} else {
		err = m.audits.payForAnswer(s, &demand, payee)
	}
	if err != nil {
		return nil, err
	}
	if err := m.demands.Remove(s, key); err != nil {
		return nil, err
	}
	return &types.MsgAnswerDemandResponse{}, s.Emit(&types.EventDemandAnswered{Demand: demand})
}

// payForAnswer pays the message's fee back from an open demand's bond. The stakers get the rest, as a demand that cost
// its sender only that fee would be a cheap way to fill the room that blocks keep for duties.
func (j *audits) payForAnswer(s *step.Step, demand *types.Demand, payee string) error {
	bond := math.NewIntFromUint64(demand.Bond)
	fee := types.MessageFee(s.Context, bond)
	if err := j.ledger.Pay(s, payee, fee); err != nil {
		return err
	}
	return j.ledger.PayAsFee(s, bond.Sub(fee))
}

// lapse returns the bond of a demand whose deadline has come, and makes its slot suspect.
func (j *audits) lapse(s *step.Step, key demandKey) error {
	demand, err := j.demands.Get(s, key)
	if err != nil {
		return err
	}
	if err := j.ledger.Pay(s, demand.Sender, math.NewIntFromUint64(demand.Bond)); err != nil {
		return err
	}
	if err := s.Emit(&types.EventDemandLapsed{Demand: demand}); err != nil {
		return err
	}
	d, err := j.deals.Load(s, demand.DealId)
	gone := errors.Is(err, types.ErrDealNotFound)
	if err != nil && !gone {
		return err
	}
	if gone || !d.Slots[demand.Slot].Attested || d.Slots[demand.Slot].Provider != demand.Provider {
		return j.demands.Remove(s, key)
	}
	demand.Bond, demand.Deadline = 0, 0
	if err := lifecycle.NoteLapse(&d.Slots[demand.Slot]); err != nil {
		return err
	}
	if err := j.demands.Set(s, key, demand); err != nil {
		return err
	}
	if err := j.repair.review(s, &d); err != nil {
		return err
	}
	return j.deals.Save(s, &d)
}

func (q queryServer) Demands(ctx context.Context, req *types.QueryDemandsRequest) (*types.QueryDemandsResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryDemandsResponse) error {
		p, err := q.providers.Load(s, strings.TrimSpace(req.Address))
		if err != nil {
			return err
		}
		prefix := collections.QuadPrefix[string, types.DealID, uint32, string](p.Address)
		if id := types.DealID(req.DealId); id != 0 {
			prefix = collections.QuadSuperPrefix[string, types.DealID, uint32, string](p.Address, id)
		}
		r.Demands, r.Pagination, err = paginate(s, q.demands, &prefix, req.Pagination,
			asStored[demandKey, types.Demand])
		return err
	})
}
