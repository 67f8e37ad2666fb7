package keeper

import (
	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/ledger"
	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// terms starts, extends and ends deals.
type terms struct {
	tables
	ledger   *ledger.Ledger
	standing *standing
	slots    *slots
	repair   *repair

	nextDeal   collections.Sequence
	dealCounts collections.Map[string, uint64]
	topUps     collections.Map[topUpKey, types.TopUp]
}

func newTerms(sc records.Schema, t tables, ledger *ledger.Ledger, standing *standing, slots *slots, r *repair) *terms {
	byTerm := collections.PairKeyCodec(records.DealKey, collections.Uint64Key)
	return &terms{
		tables: t, ledger: ledger, standing: standing, slots: slots, repair: r,
		nextDeal:   collections.NewSequence(sc.SchemaBuilder, collections.NewPrefix(0x03), "next_deal"),
		dealCounts: records.NewValues(sc, 0x55, "deal_counts", collections.StringKey, collections.Uint64Value),
		topUps:     records.NewMap[types.TopUp](sc, 0x42, "top_ups", byTerm),
	}
}

// announce lets an event happen to a deal, and reports its new status if it has one.
func announce(s *step.Step, d *types.Deal, event func(*types.Deal) error) error {
	before := d.Status
	if err := event(d); err != nil || d.Status == before {
		return err
	}
	return s.Emit(&types.EventDealStatus{DealId: d.Id, Status: d.Status})
}

// epochsWaited is how much of a pending file's term has gone on waiting. Providers keep room for it
// and serve what they have, so a long wait would otherwise be free storage.
func epochsWaited(s *step.Step, d *types.Deal) uint64 {
	if d.Status != types.DealPending {
		return 0
	}
	return min(uint64(max(s.Height-d.GraceHeight, 0))/s.Rules.EpochBlocks, d.TermEpochs-1)
}

// activate starts the deal's term with the next epoch.
func (j *terms) activate(s *step.Step, d *types.Deal) error {
	start := s.Now.Number + 1
	activation := func(d *types.Deal) error { return lifecycle.Activate(d, start) }
	if d.History {
		// Its pieces have each been paid since they were attested: no one message has work for all.
		reviewSoon(s, d)
		return announce(s, d, activation)
	}
	waited := epochsWaited(s, d)
	d.TermEpochs, d.Escrow = d.TermEpochs-waited, d.Escrow.Sub(d.Cost(waited))
	d.EndEpoch, d.ActivationDeadline, d.GraceHeight = start+types.Epoch(d.TermEpochs), 0, 0
	if err := j.ledger.PayAsFee(s, d.Cost(waited)); err != nil {
		return err
	}
	if err := announce(s, d, activation); err != nil {
		return err
	}
	if err := j.slots.countBacklogs(s, d); err != nil {
		return err
	}
	for i, slot := range d.Slots {
		if slot.Attested {
			if err := j.slots.hold(s, d, uint32(i)); err != nil {
				return err
			}
		}
	}
	// A provider may have turned suspect, or begun to leave, since it attested.
	return j.repair.review(s, d)
}

// roomToExtend is the most epochs that can be added to the deal now.
func roomToExtend(s *step.Step, d *types.Deal) uint64 {
	ahead := d.TermEpochs
	if d.Status.Readable() {
		ahead = uint64(max(d.EndEpoch, s.Now.Number+1) - s.Now.Number - 1)
	}
	return s.Rules.MaxTermEpochs - min(ahead, s.Rules.MaxTermEpochs)
}

// extend adds epochs to the deal at its own rate, and returns what payer paid for them.
func (j *terms) extend(s *step.Step, d *types.Deal, payer string, epochs uint64) (math.Int, error) {
	if room := roomToExtend(s, d); epochs == 0 || epochs > room {
		return math.Int{}, types.ErrInvalid.Wrapf(
			"cannot add %d epochs: at least 1 is needed, and deal %d has room for %d", epochs, d.Id, room)
	}
	cost := d.Cost(epochs)
	if err := j.ledger.Take(s, payer, cost, "for the extension"); err != nil {
		return cost, err
	}
	return cost, j.lengthen(s, d, payer, epochs)
}

// lengthen adds epochs whose price the module holds already.
func (j *terms) lengthen(s *step.Step, d *types.Deal, payer string, epochs uint64) error {
	cost := d.Cost(epochs)
	d.Escrow = d.Escrow.Add(cost)
	d.TermEpochs += epochs
	if d.Status.Readable() {
		end := d.EndEpoch + types.Epoch(epochs)
		for _, slot := range d.Slots {
			if slot.Attested {
				if err := j.ledger.Schedule(s, d, slot.Provider, d.EndEpoch, end, 1); err != nil {
					return err
				}
			}
		}
		d.EndEpoch = end
	}
	if d.Renewal != nil {
		d.Renewal.Dry = false
	}
	return s.Emit(&types.EventDealExtended{DealId: d.Id, Payer: payer, Epochs: epochs, Cost: cost})
}

// forgetDealCount deletes the count of an owner that has no deal left. Its next draw is then as a new
// address's, which it could have used anyway.
func (j *terms) forgetDealCount(s *step.Step, owner string) error {
	if has, err := j.deals.anyOf(s, owner); err != nil || has {
		return err
	}
	return j.dealCounts.Remove(s, owner)
}

// countDeal returns the ordinal of the owner's next deal.
func (j *terms) countDeal(s *step.Step, owner string) (uint64, error) {
	count, err := records.OrZero(j.dealCounts.Get(s, owner))
	if err != nil {
		return 0, err
	}
	return count + 1, j.dealCounts.Set(s, owner, count+1)
}

// requireNoRival keeps a repeated or racing upload from being paid for twice.
func (j *terms) requireNoRival(s *step.Step, d *types.Deal, order *types.MsgCreateDeal) error {
	pending, found, err := j.deals.pending.LookUp(s, d.Owner+d.Cid)
	if err == nil && found {
		return types.ErrDealPending.Wrapf("deal %d", pending)
	}
	if err != nil || !order.Exclusive {
		return err
	}
	same := collections.NewPrefixedPairRange[string, types.DealID](d.Owner + cidRootKey(d.Cid))
	return j.deals.byOwnerAndRoot.Walk(s, same, func(entry collections.Pair[string, types.DealID]) (bool, error) {
		rival, err := j.deals.Load(s, entry.K2())
		if err == nil && rival.Satisfies(order) {
			err = types.ErrDealExists.Wrapf("deal %d", rival.Id)
		}
		return false, err
	})
}

// requireTermsKept refuses to change the length of an epoch under files whose terms are paid in
// epochs. They cannot be converted: a slot's pay for an epoch is a whole number of unil, often 1.
func (j *terms) requireTermsKept(s *step.Step, next types.Params) error {
	if next.EpochBlocks == s.Rules.EpochBlocks || next.EpochDuration() == s.Rules.EpochDuration() {
		return nil
	}
	nonePending, err := j.deals.pending.IsEmpty(s)
	if err != nil {
		return err
	}
	if noneActive, err := j.deals.expiries.IsEmpty(s); err != nil || nonePending && noneActive {
		return err
	}
	return types.ErrInvalid.Wrapf("an epoch would last %s instead of %s, which would rescale the terms that owners "+
		"have paid for; while files are stored, epoch_blocks can change only with a block_time that keeps an epoch "+
		"as long", next.EpochDuration(), s.Rules.EpochDuration())
}

// attest records that the slot's filler has its data.
func (j *terms) attest(s *step.Step, d *types.Deal, index uint32) error {
	slot := &d.Slots[index]
	filler := slot.Filler()
	if err := j.slots.noteFee(s, d, index); err != nil {
		return err
	}
	if err := j.slots.noteLag(s, d, index); err != nil {
		return err
	}
	if err := j.slots.stopClock(s, d, index); err != nil {
		return err
	}
	attested := &types.EventSlotAttested{DealId: d.Id, Slot: index, Provider: filler, Bounty: math.ZeroInt()}
	if err := s.Emit(attested); err != nil {
		return err
	}
	if slot.Attested {
		return j.slots.standBy(s, d, index)
	}

	// Nobody else has the slot, so it is the filler's at once.
	if err := lifecycle.Attest(slot, d.History); err != nil {
		return err
	}
	if err := j.slots.hold(s, d, index); err != nil {
		return err
	}
	if err := j.slots.startClocks(s, d); err != nil {
		return err
	}
	holder, err := j.providers.Load(s, filler)
	if err != nil {
		return err
	}
	if d.Stalled() || lifecycle.MustMove(d, slot, &holder) {
		reviewSoon(s, d)
	}
	if d.Attested() == len(d.Slots) {
		d.PassedOver = nil
	}
	if d.Status == types.DealPending && d.Attested() >= d.SlotsToActivate() {
		return j.activate(s, d)
	}
	return restoreIfWhole(s, d)
}
