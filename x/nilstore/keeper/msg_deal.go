package keeper

import (
	"bytes"
	"context"
	"errors"
	"strings"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (m msgServer) CreateDeal(ctx context.Context, msg *types.MsgCreateDeal) (*types.MsgCreateDealResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	d, err := s.draftDeal(msg)
	if err != nil {
		return nil, err
	}
	if err := s.requireNoRival(&d, msg); err != nil {
		return nil, err
	}
	if err := s.take(d.Owner, d.Locked(), "for the deal and its deposit"); err != nil {
		return nil, err
	}
	id, err := s.nextDeal.Next(ctx)
	if err != nil {
		return nil, err
	}
	d.Id = types.DealID(id)
	if d.Ordinal, err = s.countDeal(d.Owner); err != nil {
		return nil, err
	}
	if err := s.emit(&types.EventDealCreated{DealId: d.Id, Owner: d.Owner, Cid: d.Cid, Cost: d.Cost(d.TermEpochs)}); err != nil {
		return nil, err
	}
	if err := s.staffNew(&d, 0); err != nil {
		return nil, err
	}
	if err := s.deals.Set(ctx, d.Id, d); err != nil {
		return nil, err
	}
	return &types.MsgCreateDealResponse{DealId: d.Id, Cost: types.Coin(d.Cost(d.TermEpochs))}, s.pinNewDeal(&d, msg.Pin)
}

// countDeal returns the ordinal of the owner's next deal.
func (s step) countDeal(owner string) (uint64, error) {
	count, err := s.dealCounts.Get(s.ctx, owner)
	if err != nil && !errors.Is(err, collections.ErrNotFound) {
		return 0, err
	}
	return count + 1, s.dealCounts.Set(s.ctx, owner, count+1)
}

// draftDeal checks the message and prices the deal, which has no id and no providers yet.
func (s step) draftDeal(msg *types.MsgCreateDeal) (d types.Deal, err error) {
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
	offer, err := s.rules.Offer(cid.Size, msg.Epochs, int(msg.Slots))
	if err != nil {
		return d, err
	}
	if offer.Cost.GT(maxPrice) {
		return d, types.ErrPriceTooHigh.Wrapf("the deal costs %s, above the limit of %s", types.Coin(offer.Cost), msg.MaxPrice)
	}
	d = types.Deal{
		Owner: owner, Cid: cid.String(), FileSize: cid.Size, Mdus: offer.MDUs, Status: types.DealPending,
		SlotRate: s.rules.SlotRate(offer.MDUs), Escrow: offer.Escrow, Deposit: s.rules.DealDeposit, TermEpochs: msg.Epochs,
		GraceHeight: s.height + int64(s.rules.ActivationBlocks), ActivationDeadline: s.height + s.rules.ActivationTime(offer.MDUs, msg.Epochs),
		Slots: types.EmptySlots(offer.Slots), Avoid: avoid,
	}
	if msg.Layout != nil && *msg.Layout != d.Layout {
		d.Layout = *msg.Layout
		if err := d.Layout.Parse().Validate(cid); err != nil {
			return d, types.ErrInvalid.Wrap(err.Error())
		}
	}
	return d, nil
}

// requireNoRival keeps a repeated or racing upload from being paid for twice.
func (s step) requireNoRival(d *types.Deal, order *types.MsgCreateDeal) error {
	pending, found, err := s.deals.Indexes.pending.lookUp(s.ctx, d.Owner+d.Cid)
	if err == nil && found {
		return types.ErrDealPending.Wrapf("deal %d", pending)
	}
	if err != nil || !order.Exclusive {
		return err
	}
	same := collections.NewPrefixedPairRange[string, types.DealID](d.Owner + dealRootKey(*d))
	return s.deals.Indexes.byOwnerAndRoot.Walk(s.ctx, same, func(entry collections.Pair[string, types.DealID]) (bool, error) {
		rival, err := s.deal(entry.K2())
		if err == nil && rival.Satisfies(order) {
			err = types.ErrDealExists.Wrapf("deal %d", rival.Id)
		}
		return false, err
	})
}

// ownDeal loads a live deal that must be the sender's.
func (s step) ownDeal(owner string, id types.DealID) (types.Deal, error) {
	d, err := s.deal(id)
	if err != nil {
		return d, err
	}
	if err := s.requireLiveFile(&d); err != nil {
		return d, err
	}
	if !strings.EqualFold(owner, d.Owner) {
		return d, types.ErrUnauthorized.Wrapf("deal %d belongs to %s", id, d.Owner)
	}
	return d, nil
}

// beginOnOwnDeal starts a message that only a live deal's owner can send.
func (m msgServer) beginOnOwnDeal(ctx context.Context, owner string, id types.DealID) (step, types.Deal, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return s, types.Deal{}, err
	}
	d, err := s.ownDeal(owner, id)
	return s, d, err
}

// changeOwnDeal is the frame of such a message that changes the deal.
func (m msgServer) changeOwnDeal(ctx context.Context, owner string, id types.DealID, change func(step, *types.Deal) error) error {
	s, d, err := m.beginOnOwnDeal(ctx, owner, id)
	if err != nil {
		return err
	}
	if err := change(s, &d); err != nil {
		return err
	}
	return s.deals.Set(ctx, id, d)
}

func (m msgServer) CommitMDU(ctx context.Context, msg *types.MsgCommitMDU) (*types.MsgCommitMDUResponse, error) {
	count := uint64(len(msg.Roots))
	if count == 0 || count > types.MaxRootsPerCommit {
		return nil, types.ErrInvalid.Wrapf("a message commits from 1 to %d MDUs, not %d", types.MaxRootsPerCommit, count)
	}
	var response types.MsgCommitMDUResponse
	return &response, m.changeOwnDeal(ctx, msg.Owner, msg.DealId, func(s step, d *types.Deal) error {
		if msg.FirstIndex > d.CommittedMdus {
			return types.ErrInvalid.Wrapf("MDUs are committed in order, and the next of deal %d is %d, not %d", d.Id, d.CommittedMdus, msg.FirstIndex)
		}
		if msg.FirstIndex+count > d.Mdus {
			return types.ErrInvalid.Wrapf("deal %d has %d MDUs, not %d", d.Id, d.Mdus, msg.FirstIndex+count)
		}
		s.ctx.GasMeter().ConsumeGas(count*types.GasPerMDURoot, "piece tree")
		repeated := min(count, d.CommittedMdus-msg.FirstIndex)
		if err := s.matchRoots(d, msg.FirstIndex, msg.Roots[:repeated]); err != nil {
			return err
		}
		if d.Status == types.DealPending {
			d.ActivationDeadline = s.rules.DeadlineAfterCommit(d, s.height)
		}
		err := s.appendRoots(d, msg.Roots[repeated:])
		response.CommittedMdus = d.CommittedMdus
		return err
	})
}

func (s step) matchRoots(d *types.Deal, firstIndex uint64, roots []types.MDURoots) error {
	for i, offered := range roots {
		index := firstIndex + uint64(i)
		stored, err := s.mdus.Get(s.ctx, collections.Join(d.Id, index))
		if err != nil {
			return err
		}
		if !bytes.Equal(stored.CommitmentsRoot, offered.CommitmentsRoot) || !bytes.Equal(stored.PieceRoot, offered.PieceRoot) {
			return types.ErrRootsMismatch.Wrapf("MDU %d of deal %d is already committed with other roots", index, d.Id)
		}
	}
	return nil
}

// appendRoots stores new roots and, with the deal's last, checks that they make up its CID.
func (s step) appendRoots(d *types.Deal, roots []types.MDURoots) error {
	if len(roots) == 0 {
		return nil
	}
	assembly, err := d.Assembly()
	if err != nil {
		return err
	}
	for _, offered := range roots {
		parsed, err := offered.Parse()
		if err != nil {
			return err
		}
		if err := s.mdus.Set(s.ctx, collections.Join(d.Id, assembly.Count), offered); err != nil {
			return err
		}
		if root, whole := assembly.GroupEndedBy(parsed.Piece); whole {
			if err := s.groups.Set(s.ctx, collections.Join(d.Id, assembly.Count/mdu.GroupSize), root[:]); err != nil {
				return err
			}
		}
		assembly.Append(parsed.Piece)
	}
	d.CommittedMdus, d.Frontier = assembly.Count, nil
	if d.CommittedMdus < d.Mdus {
		for i := range assembly.Frontier {
			d.Frontier = append(d.Frontier, assembly.Frontier[i][:])
		}
	} else if cid, err := piece.ParseCID(d.Cid); err != nil {
		return err
	} else if err := assembly.Check(cid); err != nil {
		return types.ErrRootsMismatch.Wrapf("deal %d: %v", d.Id, err)
	}
	return s.emit(&types.EventMDUsCommitted{DealId: d.Id, CommittedMdus: d.CommittedMdus})
}

func (m msgServer) ExtendDeal(ctx context.Context, msg *types.MsgExtendDeal) (*types.MsgExtendDealResponse, error) {
	var response types.MsgExtendDealResponse
	return &response, m.changeOwnDeal(ctx, msg.Owner, msg.DealId, func(s step, d *types.Deal) error {
		epochs := msg.Epochs
		if response.Cost = types.Coin(math.ZeroInt()); msg.UntilEpoch != 0 && d.Status.Readable() {
			if epochs = min(epochs, uint64(max(msg.UntilEpoch, d.EndEpoch)-d.EndEpoch)); epochs == 0 {
				return nil
			}
		}
		cost, err := s.extend(d, d.Owner, epochs)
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
	if err := s.endDeal(&d, types.DealCancelled); err != nil {
		return nil, err
	}
	if err := s.deals.Set(ctx, d.Id, d); err != nil {
		return nil, err
	}
	_, err = s.book().Forget(d.Id, types.MaxDealsPerPinMessage)
	return &types.MsgCancelDealResponse{}, err
}
