package keeper

import (
	"errors"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// endDeal frees every slot and refunds all that no provider can still earn. The rest is refunded
// when the last claim is released.
func (s step) endDeal(d *types.Deal, status types.DealStatus) error {
	awaited, err := s.awaited(d, status)
	if err != nil {
		return err
	}
	bounties := math.ZeroInt()
	for i := range d.Slots {
		index, slot := uint32(i), &d.Slots[i]
		if err := errors.Join(s.dropFiller(d, index), s.dropStandby(d, index), s.dropHolder(d, index)); err != nil {
			return err
		}
		bounties = bounties.Add(slot.Bounty)
		*slot = types.Slot{Bounty: math.ZeroInt()}
	}
	d.StalledEpoch, d.RetryHeight, d.PassedOver, d.Awaited, d.LacksRoom = 0, 0, nil, awaited, false

	// The owner gets half of what was slashed for a lost deal, and nothing at any other end. A
	// provider could otherwise win its slashed bond back through deals of its own.
	if status == types.DealLost {
		half := bounties.QuoRaw(2)
		d.Escrow, bounties = d.Escrow.Add(half), bounties.Sub(half)
	}
	free := d.Escrow
	for _, claim := range d.Claims {
		h, err := s.holdings.Get(s.ctx, collections.Join3(claim.Provider, d.Id, claim.Slot))
		if err != nil {
			return err
		}
		free = free.Sub(d.SlotRate.Mul(math.NewIntFromUint64(uint64(h.UntilEpoch - h.FromEpoch))))
	}
	fee := math.ZeroInt()
	if neverPaid := d.Status == types.DealPending || s.now.Number < d.StartEpoch; neverPaid && status != types.DealLost {
		fee = math.MinInt(free, d.Cost(s.rules.AbandonFeeEpochs+s.epochsWaited(d)))
	}
	free = free.Sub(fee)
	if len(awaited) > 0 {
		// The rest of the fee stays in the escrow. This much is for the room that others kept meanwhile.
		fee = math.MinInt(fee, d.SlotRate.MulRaw(int64(len(d.Slots)-len(awaited))).Mul(math.NewIntFromUint64(s.epochsWaited(d))))
	}
	d.Escrow = d.Escrow.Sub(fee)
	if status != types.DealExpired {
		free = free.Sub(setTopUpsAside(d, free))
	}
	// An owner that sees a mismatch proof coming must not save its deposit by cancelling first.
	if status != types.DealCancelled || d.CommittedMdus == 0 {
		d.Escrow, free, d.Deposit = d.Escrow.Add(d.Deposit), free.Add(d.Deposit), math.ZeroInt()
	}
	d.ActivationDeadline, d.GraceHeight, d.Frontier, d.PruneEpoch = 0, 0, nil, s.now.Number+releaseDelay
	return errors.Join(s.payAsFee(fee.Add(bounties)), s.refund(d, free), s.settleFee(d, false), s.setStatus(d, status))
}

func (s step) refund(d *types.Deal, amount math.Int) error {
	if amount.IsZero() {
		return nil
	}
	d.Escrow = d.Escrow.Sub(amount)
	return errors.Join(s.pay(d.Owner, amount), s.emit(&types.EventDealRefunded{DealId: d.Id, Owner: d.Owner, Amount: amount}))
}

func (s step) expire(id types.DealID) error {
	return s.updateDeal(id, s.renewOrExpire)
}

// prune pays out what an ended deal still holds. It removes the deal's top-ups, inclusions, pins and MDU
// roots, as many as the budget allows, and then its record. A lost or void deal's record stays to the
// end of its term, for its owner to see.
func (s step) prune(id types.DealID, budget *uint64) error {
	d, err := s.deal(id)
	if err != nil {
		return err
	}
	if err := s.settleFee(&d, true); err != nil {
		return err
	}
	if err := s.pruneTopUps(&d, budget); err != nil {
		return err
	}
	d.Escrow, d.Deposit = d.Escrow.Add(d.Deposit), math.ZeroInt()
	if err := s.refund(&d, d.Escrow); err != nil {
		return err
	}
	if err := s.pruneInclusions(id, budget); err != nil {
		return err
	}
	for ; d.CommittedMdus > 0 && *budget > 0; *budget-- {
		d.CommittedMdus--
		if err := s.removeMDU(id, d.CommittedMdus); err != nil {
			return err
		}
	}
	switch {
	case *budget == 0:
	case (d.Status == types.DealLost || d.Status == types.DealVoid) && d.EndEpoch > s.now.Number:
		d.PruneEpoch = d.EndEpoch
	default:
		if err := s.prunePins(id, budget); err != nil {
			return err
		}
		if *budget > 0 {
			return s.removeDeal(&d)
		}
	}
	return s.deals.Set(s.ctx, id, d)
}

// removeDeal deletes a deal's record, and what was kept only for it.
func (s step) removeDeal(d *types.Deal) error {
	if err := s.forgetFolder(d.Id); err != nil {
		return err
	}
	if err := s.forgetVersions(d); err != nil {
		return err
	}
	if err := s.deals.Remove(s.ctx, d.Id); err != nil {
		return err
	}
	return s.forgetDealCount(d.Owner)
}

// spend takes up to the price of that many records from a budget.
func spend(budget *uint64, records, price int) { *budget -= min(*budget, uint64(records*price)) }

// affords is how many records at a price a budget covers, rounded up.
func affords(budget uint64, price int) int { return (int(budget) + price - 1) / price }
