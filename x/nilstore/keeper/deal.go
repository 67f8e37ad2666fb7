package keeper

import (
	"errors"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (s step) setStatus(d *types.Deal, status types.DealStatus) error {
	if d.Status == status {
		return nil
	}
	d.Status = status
	return s.emit(&types.EventDealStatus{DealId: d.Id, Status: status})
}

// requireLive also refuses a deal whose term is over but whose expiry is still in the queue.
func (s step) requireLive(d *types.Deal) error {
	switch {
	case !d.Status.Live():
		return types.ErrDealStatus.Wrapf("deal %d is %s", d.Id, d.Status.Word())
	case d.Status.Readable() && d.EndEpoch <= s.now.Number:
		return types.ErrDealStatus.Wrapf("the term of deal %d is over", d.Id)
	default:
		return nil
	}
}

// requireLiveFile refuses what only makes sense for a file whose deal has not ended.
func (s step) requireLiveFile(d *types.Deal) error {
	if d.History {
		return types.ErrDealStatus.Wrapf("deal %d stores the chain's history", d.Id)
	}
	return s.requireLive(d)
}

// epochsWaited is how much of a pending file's term has gone on waiting. Providers keep room for it
// and serve what they have, so a long wait would otherwise be free storage.
func (s step) epochsWaited(d *types.Deal) uint64 {
	if d.Status != types.DealPending {
		return 0
	}
	return min(uint64(max(s.height-d.GraceHeight, 0))/s.rules.EpochBlocks, d.TermEpochs-1)
}

// activate starts the deal's term with the next epoch.
func (s step) activate(d *types.Deal) error {
	d.StartEpoch = s.now.Number + 1
	if d.History {
		// Its pieces have each been paid since they were attested: no one message has work for all.
		s.reviewSoon(d)
		return s.setStatus(d, types.DealActive)
	}
	waited := s.epochsWaited(d)
	d.TermEpochs, d.Escrow = d.TermEpochs-waited, d.Escrow.Sub(d.Cost(waited))
	d.EndEpoch, d.ActivationDeadline, d.GraceHeight = d.StartEpoch+types.Epoch(d.TermEpochs), 0, 0
	if err := errors.Join(s.payAsFee(d.Cost(waited)), s.setStatus(d, types.DealActive)); err != nil {
		return err
	}
	for i, slot := range d.Slots {
		if slot.Attested {
			if err := s.hold(d, uint32(i)); err != nil {
				return err
			}
		}
	}
	// A provider may have turned suspect, or begun to leave, since it attested.
	return s.review(d)
}

// extend adds epochs to the deal at its own rate, and returns what payer paid for them.
func (s step) extend(d *types.Deal, payer string, epochs uint64) (math.Int, error) {
	ahead := d.TermEpochs
	if d.Status.Readable() {
		ahead = uint64(d.EndEpoch - s.now.Number - 1)
	}
	if room := s.rules.MaxTermEpochs - min(ahead, s.rules.MaxTermEpochs); epochs == 0 || epochs > room {
		return math.Int{}, types.ErrInvalid.Wrapf("cannot add %d epochs: at least 1 is needed, and deal %d has room for %d", epochs, d.Id, room)
	}
	cost := d.Cost(epochs)
	if err := s.take(payer, cost, "for the extension"); err != nil {
		return cost, err
	}
	d.Escrow = d.Escrow.Add(cost)
	d.TermEpochs += epochs
	if d.Status.Readable() {
		end := d.EndEpoch + types.Epoch(epochs)
		for _, slot := range d.Slots {
			if slot.Attested {
				if err := s.schedule(d, slot.Provider, d.EndEpoch, end, 1); err != nil {
					return cost, err
				}
			}
		}
		d.EndEpoch = end
	}
	return cost, s.emit(&types.EventDealExtended{DealId: d.Id, Payer: payer, Epochs: epochs, Cost: cost})
}

// endDeal frees every slot and refunds all that no provider can still earn. The rest is refunded
// when the last claim is released.
func (s step) endDeal(d *types.Deal, status types.DealStatus) error {
	bounties := math.ZeroInt()
	for i := range d.Slots {
		index, slot := uint32(i), &d.Slots[i]
		if err := errors.Join(s.dropFiller(d, index), s.dropStandby(d, index), s.dropHolder(d, index)); err != nil {
			return err
		}
		bounties = bounties.Add(slot.Bounty)
		*slot = types.Slot{Bounty: math.ZeroInt()}
	}
	d.StalledEpoch, d.RetryHeight = 0, 0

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
	d.Escrow, free, d.Deposit = d.Escrow.Sub(fee).Add(d.Deposit), free.Sub(fee).Add(d.Deposit), math.ZeroInt()
	d.ActivationDeadline, d.GraceHeight, d.Frontier, d.PruneEpoch = 0, 0, nil, s.now.Number+releaseDelay
	return errors.Join(s.payAsFee(fee.Add(bounties)), s.refund(d, free), s.setStatus(d, status))
}

func (s step) refund(d *types.Deal, amount math.Int) error {
	if amount.IsZero() {
		return nil
	}
	d.Escrow = d.Escrow.Sub(amount)
	return errors.Join(s.pay(d.Owner, amount), s.emit(&types.EventDealRefunded{DealId: d.Id, Owner: d.Owner, Amount: amount}))
}

func (s step) expire(id types.DealID) error {
	return s.updateDeal(id, func(d *types.Deal) error { return s.endDeal(d, types.DealExpired) })
}

// prune removes an ended deal's inclusions and MDU roots, as many as the budget allows, and then
// its record. A lost or void deal's record stays to the end of its term, for its owner to see.
func (s step) prune(id types.DealID, budget *uint64) error {
	d, err := s.deal(id)
	if err != nil {
		return err
	}
	if err := s.pruneInclusions(id, budget); err != nil || *budget == 0 {
		return err
	}
	for ; d.CommittedMdus > 0 && *budget > 0; *budget-- {
		d.CommittedMdus--
		if err := s.mdus.Remove(s.ctx, collections.Join(id, d.CommittedMdus)); err != nil {
			return err
		}
	}
	if d.CommittedMdus == 0 {
		if d.Status != types.DealLost && d.Status != types.DealVoid || d.EndEpoch <= s.now.Number {
			return s.deals.Remove(s.ctx, id)
		}
		d.PruneEpoch = d.EndEpoch
	}
	return s.deals.Set(s.ctx, id, d)
}
