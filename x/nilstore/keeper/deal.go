package keeper

import (
	"errors"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// staffNew gives a provider to each of the deal's slots from the one given, which are new.
func (s step) staffNew(d *types.Deal, from int) error {
	var slots []uint32
	for i := from; i < len(d.Slots); i++ {
		slots = append(slots, uint32(i))
	}
	w := s.newDraw(d, slots, forNewSlots)
	if err := w.run(); err != nil {
		return err
	}
	if !w.done() {
		return types.ErrTooFewProviders.Wrapf("a deal needs %d providers with %d MiB free each, and %d were found%s",
			len(d.Slots), d.Mdus, from+len(w.picked), w.heldBackNote())
	}
	return w.assignPicked()
}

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
	if err := s.countBacklogs(d); err != nil {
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

// roomToExtend is the most epochs that can be added to the deal now.
func (s step) roomToExtend(d *types.Deal) uint64 {
	ahead := d.TermEpochs
	if d.Status.Readable() {
		ahead = uint64(max(d.EndEpoch, s.now.Number+1) - s.now.Number - 1)
	}
	return s.rules.MaxTermEpochs - min(ahead, s.rules.MaxTermEpochs)
}

// extend adds epochs to the deal at its own rate, and returns what payer paid for them.
func (s step) extend(d *types.Deal, payer string, epochs uint64) (math.Int, error) {
	if room := s.roomToExtend(d); epochs == 0 || epochs > room {
		return math.Int{}, types.ErrInvalid.Wrapf("cannot add %d epochs: at least 1 is needed, and deal %d has room for %d", epochs, d.Id, room)
	}
	cost := d.Cost(epochs)
	if err := s.take(payer, cost, "for the extension"); err != nil {
		return cost, err
	}
	return cost, s.lengthen(d, payer, epochs)
}

// lengthen adds epochs whose price the module holds already.
func (s step) lengthen(d *types.Deal, payer string, epochs uint64) error {
	cost := d.Cost(epochs)
	d.Escrow = d.Escrow.Add(cost)
	d.TermEpochs += epochs
	if d.Status.Readable() {
		end := d.EndEpoch + types.Epoch(epochs)
		for _, slot := range d.Slots {
			if slot.Attested {
				if err := s.schedule(d, slot.Provider, d.EndEpoch, end, 1); err != nil {
					return err
				}
			}
		}
		d.EndEpoch = end
	}
	if d.Renewal != nil {
		d.Renewal.Dry = false
	}
	return s.emit(&types.EventDealExtended{DealId: d.Id, Payer: payer, Epochs: epochs, Cost: cost})
}
