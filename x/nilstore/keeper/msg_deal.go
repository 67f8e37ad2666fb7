package keeper

import (
	"context"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (m msgServer) CreateDeal(ctx context.Context, msg *types.MsgCreateDeal) (*types.MsgCreateDealResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	d, err := draftDeal(s, msg)
	if err != nil {
		return nil, err
	}
	if err := m.terms.requireNoRival(s, &d, msg); err != nil {
		return nil, err
	}
	if err := m.ledger.Take(s, d.Owner, d.Locked(), "for the deal and its deposit"); err != nil {
		return nil, err
	}
	id, err := m.terms.nextDeal.Next(ctx)
	if err != nil {
		return nil, err
	}
	d.Id = types.DealID(id)
	if d.Ordinal, err = m.terms.countDeal(s, d.Owner); err != nil {
		return nil, err
	}
	cost := d.Cost(d.TermEpochs)
	if err := s.Emit(&types.EventDealCreated{DealId: d.Id, Owner: d.Owner, Cid: d.Cid, Cost: cost}); err != nil {
		return nil, err
	}
	if err := m.repair.staffNew(s, &d, 0); err != nil {
		return nil, err
	}
	if err := m.deals.Save(s, &d); err != nil {
		return nil, err
	}
	return &types.MsgCreateDealResponse{DealId: d.Id, Cost: types.Coin(cost)}, m.names.PinNewDeal(s, &d, msg.Pin)
}

// draftDeal checks the message and prices the deal, which has no id and no providers yet.
func draftDeal(s *step.Step, msg *types.MsgCreateDeal) (d types.Deal, err error) {
	owner, err := types.CanonicalAddress("owner", msg.Owner)
	if err != nil {
		return d, err
	}
	cid, err := piece.ParseCID(msg.Cid)
	if err != nil {
		return d, types.ErrInvalid.Wrap(err.Error())
	}
	maxPrice, err := types.AmountOf("the highest price", msg.MaxPrice)
	if err != nil {
		return d, err
	}
	avoid, err := msg.Avoid.Parse()
	if err != nil {
		return d, err
	}
	offer, err := s.Rules.Offer(cid.Size, msg.Epochs, int(msg.Slots))
	if err != nil {
		return d, err
	}
	if offer.Cost.GT(maxPrice) {
		return d, types.ErrPriceTooHigh.Wrapf("the deal costs %s, above the limit of %s",
			types.Coin(offer.Cost), msg.MaxPrice)
	}
	d = types.Deal{
		Owner: owner, Cid: cid.String(), FileSize: cid.Size, Mdus: offer.MDUs, Avoid: avoid, TermEpochs: msg.Epochs,
		SlotRate: s.Rules.SlotRate(offer.MDUs), Escrow: offer.Escrow, Deposit: s.Rules.DealDeposit,
		GraceHeight:        s.Height + int64(s.Rules.ActivationBlocks),
		ActivationDeadline: s.Height + s.Rules.ActivationTime(offer.MDUs, msg.Epochs),
	}
	if msg.Layout != nil && *msg.Layout != d.Layout {
		d.Layout = *msg.Layout
		if err := d.Layout.Parse().Validate(cid); err != nil {
			return d, types.ErrInvalid.Wrap(err.Error())
		}
	}
	return d, lifecycle.Open(&d, offer.Slots)
}

// beginOnOwnDeal starts a message that only a live deal's owner can send.
func (m msgServer) beginOnOwnDeal(ctx context.Context, owner string, id types.DealID) (*step.Step, types.Deal, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return s, types.Deal{}, err
	}
	d, err := m.deals.LoadOwn(s, owner, id)
	return s, d, err
}

// changeOwnDeal is the frame of such a message that changes the deal.
func (m msgServer) changeOwnDeal(ctx context.Context, owner string, id types.DealID,
	change func(*step.Step, *types.Deal) error,
) error {
	s, d, err := m.beginOnOwnDeal(ctx, owner, id)
	if err != nil {
		return err
	}
	if err := change(s, &d); err != nil {
		return err
	}
	return m.deals.Save(s, &d)
}

func (m msgServer) CommitMDU(ctx context.Context, msg *types.MsgCommitMDU) (*types.MsgCommitMDUResponse, error) {
	count := uint64(len(msg.Roots))
	if count == 0 || count > types.MaxRootsPerCommit {
		return nil, types.ErrInvalid.Wrapf("a message commits from 1 to %d MDUs, not %d",
			types.MaxRootsPerCommit, count)
	}
	var response types.MsgCommitMDUResponse
	return &response, m.changeOwnDeal(ctx, msg.Owner, msg.DealId, func(s *step.Step, d *types.Deal) error {
		if msg.FirstIndex > d.CommittedMdus {
			return types.ErrInvalid.Wrapf("MDUs are committed in order, and the next of deal %d is %d, not %d",
				d.Id, d.CommittedMdus, msg.FirstIndex)
		}
		if msg.FirstIndex+count > d.Mdus {
			return types.ErrInvalid.Wrapf("deal %d has %d MDUs, not %d", d.Id, d.Mdus, msg.FirstIndex+count)
		}
		s.GasMeter().ConsumeGas(count*types.GasPerMDURoot, "piece tree")
		repeated := min(count, d.CommittedMdus-msg.FirstIndex)
		if err := m.content.matchRoots(s, d, msg.FirstIndex, msg.Roots[:repeated]); err != nil {
			return err
		}
		if d.Status == types.DealPending {
			d.ActivationDeadline = s.Rules.DeadlineAfterCommit(d, s.Height)
		}
		err := m.content.appendRoots(s, d, msg.Roots[repeated:])
		response.CommittedMdus = d.CommittedMdus
		return err
	})
}

func (m msgServer) ExtendDeal(ctx context.Context, msg *types.MsgExtendDeal) (*types.MsgExtendDealResponse, error) {
	var response types.MsgExtendDealResponse
	return &response, m.changeOwnDeal(ctx, msg.Owner, msg.DealId, func(s *step.Step, d *types.Deal) error {
		epochs := msg.Epochs
		response.Cost = types.Coin(math.ZeroInt())
		if msg.UntilEpoch != 0 && d.Status.Readable() {
			epochs = min(epochs, uint64(max(msg.UntilEpoch, d.EndEpoch)-d.EndEpoch))
			if epochs == 0 {
				return nil
			}
		}
		cost, err := m.terms.extend(s, d, d.Owner, epochs)
		if err == nil {
			response.Cost = types.Coin(cost)
		}
		return err
	})
}

// CancelDeal also takes every pin off the deal, so that none passes its renewal on to a later one.
func (m msgServer) CancelDeal(ctx context.Context, msg *types.MsgCancelDeal) (*types.MsgCancelDealResponse, error) {
	s, d, err := m.beginOnOwnDeal(ctx, msg.Owner, msg.DealId)
	if err != nil {
		return nil, err
	}
	if err := m.terms.end(s, &d, types.DealCancelled); err != nil {
		return nil, err
	}
	if err := m.deals.Save(s, &d); err != nil {
		return nil, err
	}
	_, err = m.names.TakePinsOff(s, d.Id, types.MaxDealsPerPinMessage)
	return &types.MsgCancelDealResponse{}, err
}
