package keeper

import (
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// end frees every slot and refunds all that no provider can still earn. The rest is refunded
// when the last claim is released.
func (j *terms) end(s *step.Step, d *types.Deal, status types.DealStatus) error {
	awaited, err := j.awaited(s, d, status)
	if err != nil {
		return err
	}
	bounties := math.ZeroInt()
	for i := range d.Slots {
		if err := j.slots.vacate(s, d, uint32(i)); err != nil {
			return err
		}
		bounties = bounties.Add(d.Slots[i].Bounty)
	}
	d.RetryHeight, d.PassedOver, d.Awaited, d.LacksRoom = 0, nil, awaited, false

	// The owner gets half of what was slashed for a lost deal, and nothing at any other end. A
	// provider could otherwise win its slashed bond back through deals of its own.
	if status == types.DealLost {
		half := bounties.QuoRaw(2)
		d.Escrow, bounties = d.Escrow.Add(half), bounties.Sub(half)
	}
	free := d.Escrow
	for _, claim := range d.Claims {
		h, err := j.holdings.Load(s, claim.Provider, d.Id, claim.Slot)
		if err != nil {
			return err
		}
		free = free.Sub(d.SlotRate.Mul(math.NewIntFromUint64(uint64(h.UntilEpoch - h.FromEpoch))))
	}
	fee, refund := divideEscrow(s, d, status, free)
	d.ActivationDeadline, d.GraceHeight, d.Frontier, d.PruneEpoch = 0, 0, nil, s.Now.Number+lifecycle.ReleaseDelay
	if err := j.ledger.PayAsFee(s, fee.Add(bounties)); err != nil {
		return err
	}
	if err := j.ledger.Refund(s, d, refund); err != nil {
		return err
	}
	if err := j.settleFee(s, d, false); err != nil {
		return err
	}
	return announce(s, d, func(d *types.Deal) error { return lifecycle.End(d, status) })
}

// divideEscrow divides the part of an ending deal's escrow that no provider can earn. It takes the fee that is due now
// out of the escrow, and leaves the refund in it.
func divideEscrow(s *step.Step, d *types.Deal, status types.DealStatus, free math.Int) (fee, refund math.Int) {
	fee = math.ZeroInt()
	neverPaid := d.Status == types.DealPending || s.Now.Number < d.StartEpoch
	if neverPaid && status != types.DealLost {
		fee = math.MinInt(free, d.Cost(s.Rules.AbandonFeeEpochs+epochsWaited(s, d)))
	}
	refund = free.Sub(fee)
	if len(d.Awaited) > 0 {
		// The rest of the fee stays in the escrow. This much is for the room that others kept meanwhile.
		othersRate := d.SlotRate.MulRaw(int64(len(d.Slots) - len(d.Awaited)))
		fee = math.MinInt(fee, othersRate.Mul(math.NewIntFromUint64(epochsWaited(s, d))))
	}
	d.Escrow = d.Escrow.Sub(fee)
	if status != types.DealExpired {
		refund = refund.Sub(setTopUpsAside(d, refund))
	}
	// An owner that sees a mismatch proof coming must not save its deposit by cancelling first.
	if status != types.DealCancelled || d.CommittedMdus == 0 {
		d.Escrow, refund, d.Deposit = d.Escrow.Add(d.Deposit), refund.Add(d.Deposit), math.ZeroInt()
	}
	return fee, refund
}

// The chain cannot tell who is at fault when an upload fails, but it can tell who has answered a roll call. An
// owner's word alone therefore saves no fee.

// awaited lists the providers that may be the reason why a pending deal is not active. There are none
// if its owner has committed nothing, or has cheated.
func (j *terms) awaited(s *step.Step, d *types.Deal, end types.DealStatus) (addresses []string, _ error) {
	if d.Status != types.DealPending || d.CommittedMdus == 0 || end == types.DealVoid {
		return nil, nil
	}
	for _, slot := range d.Slots {
		if slot.Attested || slot.Provider == "" {
			continue
		}
		p, err := j.providers.Load(s, slot.Provider)
		if err != nil {
			return nil, err
		}
		if p.CalledEpoch != 0 {
			addresses = append(addresses, p.Address)
		}
	}
	return addresses, nil
}

// settleFee pays out the fee of a deal that ended while it awaited providers. The owner gets back the
// part of those that have stayed silent, or all of it if the deal could not have started without them.
// Until last, it waits for any that still has time to answer.
func (j *terms) settleFee(s *step.Step, d *types.Deal, last bool) error {
	if len(d.Awaited) == 0 {
		return nil
	}
	silent := 0
	for _, address := range d.Awaited {
		err := j.providers.Update(s, address, func(p *types.Provider) error {
			if p.Silent(s.Now.Number) {
				silent++
			}
			return noteNoShow(s, p)
		})
		if err != nil {
			return err
		}
	}
	waived := d.Escrow
	if len(d.Slots)-silent >= d.SlotsToActivate() {
		if !last && silent < len(d.Awaited) {
			return nil
		}
		waived = waived.Mul(math.NewInt(int64(silent))).QuoRaw(int64(len(d.Slots)))
	}
	fee := d.Escrow.Sub(waived)
	d.Escrow, d.Awaited = waived, nil
	if err := j.ledger.PayAsFee(s, fee); err != nil {
		return err
	}
	return j.ledger.Refund(s, d, waived)
}

// enforceDeadlines abandons a deal that is late to activate, or queues its late slots for repair.
func (j *terms) enforceDeadlines(s *step.Step, d *types.Deal) error {
	if d.ActivationDeadline != 0 && d.ActivationDeadline <= s.Height {
		return j.end(s, d, types.DealAbandoned)
	}
	if d.RetryHeight <= s.Height {
		d.RetryHeight = 0
	}
	return j.repair.review(s, d)
}

// Cancel ends a deal for a pin, unless it has ended or is waiting to expire.
func (j *terms) Cancel(s *step.Step, id types.DealID) error {
	return j.deals.Update(s, id, func(d *types.Deal) error {
		if !lifecycle.InTerm(d, s.Now.Number) {
			return nil
		}
		return j.end(s, d, types.DealCancelled)
	})
}

// lose ends a deal that has been stalled for too long, at the expense of its suspect providers.
func (j *terms) lose(s *step.Step, d *types.Deal) error {
	if err := j.repair.review(s, d); err != nil || !d.Stalled() {
		return err
	}
	if err := j.repair.correctStall(s, d); err != nil || !stalledTooLong(s, d.StalledEpoch) {
		return err
	}
	for i := range d.Slots {
		if d.Slots[i].Suspect {
			if err := j.standing.slash(s, d, uint32(i)); err != nil {
				return err
			}
		}
	}
	return j.end(s, d, types.DealLost)
}
