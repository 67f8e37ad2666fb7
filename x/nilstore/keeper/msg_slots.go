package keeper

import (
	"context"
	"slices"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/pool"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (m msgServer) ResizeDeal(ctx context.Context, msg *types.MsgResizeDeal) (*types.MsgResizeDealResponse, error) {
	response := types.MsgResizeDealResponse{Cost: types.Coin(math.ZeroInt())}
	return &response, m.changeOwnDeal(ctx, msg.Owner, msg.DealId, func(s *step.Step, d *types.Deal) error {
		had, slots := len(d.Slots), int(msg.Slots)
		switch {
		case slots < had || slots > mdu.MaxSlots:
			return types.ErrInvalid.Wrapf("deal %d has %d slots, and can have from that many to %d, not %d",
				d.Id, had, mdu.MaxSlots, slots)
		case slots == had:
			return nil
		case !d.Status.Readable() || d.Stalled():
			return types.ErrDealStatus.Wrapf("deal %d is %s, and new slots are filled from the others", d.Id, d.Word())
		}
		cost := d.WideningCost(slots, s.Now.Number)
		if err := lifecycle.Widen(d, slots-had); err != nil {
			return err
		}
		d.Escrow, response.Cost = d.Escrow.Add(cost), types.Coin(cost)
		if r := d.Renewal; r != nil {
			scaled := r.MaxPrice.MulRaw(int64(slots)).QuoRaw(int64(had))
			r.MaxPrice = math.MinInt(scaled, math.MaxInt(r.MaxPrice, d.Cost(r.Epochs)))
		}
		if err := m.ledger.Take(s, d.Owner, cost, "for the new slots"); err != nil {
			return err
		}
		if err := m.repair.staffNew(s, d, had); err != nil {
			return err
		}
		return s.Emit(&types.EventDealResized{DealId: d.Id, Slots: msg.Slots, Cost: cost})
	})
}

func (m msgServer) ReassignSlots(ctx context.Context, msg *types.MsgReassignSlots,
) (*types.MsgReassignSlotsResponse, error) {
	if len(msg.Slots) == 0 || len(msg.Slots) > mdu.MaxSlots {
		return nil, types.ErrInvalid.Wrapf("a message reassigns from 1 to %d slots, not %d",
			mdu.MaxSlots, len(msg.Slots))
	}
	var response types.MsgReassignSlotsResponse
	return &response, m.changeOwnDeal(ctx, msg.Owner, msg.DealId, func(s *step.Step, d *types.Deal) error {
		var slots []uint32
		for _, index := range msg.Slots {
			if index >= uint32(len(d.Slots)) {
				return types.ErrInvalid.Wrapf("deal %d has no slot %d", d.Id, index)
			}
			// A slot with a bounty is a repair, and an owner must not steer that to its own provider.
			filling := lifecycle.OfSlot(&d.Slots[index]) == lifecycle.SlotFilling
			if filling && d.Slots[index].Bounty.IsZero() && !slices.Contains(slots, index) {
				slots = append(slots, index)
			}
		}
		if len(slots) == 0 {
			return nil
		}
		if len(d.PassedOver)+len(slots) > types.MaxAvoided {
			return types.ErrInvalid.Wrapf("at most %d slots of deal %d can be reassigned before all are attested",
				types.MaxAvoided, d.Id)
		}
		drawn, err := m.pool.Draw(s, pool.Request{Deal: d, Slots: slots, Occasion: pool.ForReassignment})
		if err != nil {
			return err
		}
		if len(drawn.Picked) == 0 {
			return types.ErrTooFewProviders.Wrapf("no other provider has %d MiB free", d.Mdus)
		}
		response.Slots = slots[:len(drawn.Picked)]
		for _, index := range response.Slots {
			d.PassedOver = append(d.PassedOver, d.Slots[index].Provider)
		}
		return m.slots.assignDrawn(s, d, slots, drawn.Picked)
	})
}

func (m msgServer) RefuseDeal(ctx context.Context, msg *types.MsgRefuseDeal) (*types.MsgRefuseDealResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	provider, err := types.CanonicalAddress("provider", msg.Provider)
	if err != nil {
		return nil, err
	}
	d, err := m.deals.LoadLive(s, msg.DealId)
	if err != nil {
		return nil, err
	}
	index := slices.IndexFunc(d.Slots, func(slot types.Slot) bool { return slot.Names(provider) })
	if index < 0 {
		return nil, types.ErrNotAssigned.Wrapf("it has no slot of deal %d", d.Id)
	}
	if err := m.slots.refuse(s, &d, uint32(index), provider); err != nil {
		return nil, err
	}
	if err := m.repair.review(s, &d); err != nil {
		return nil, err
	}
	if err := m.deals.Save(s, &d); err != nil {
		return nil, err
	}
	return &types.MsgRefuseDealResponse{}, s.Emit(&types.EventDealRefused{DealId: d.Id, Provider: provider})
}
