package keeper

import (
	"context"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// SetRenewal overrules the deal's pins. A deal that it marks also gets a pin of its own, so that it goes
// on renewing whatever becomes of the others.
func (m msgServer) SetRenewal(ctx context.Context, msg *types.MsgSetRenewal) (*types.MsgSetRenewalResponse, error) {
	s, d, err := m.beginOnOwnDeal(ctx, msg.Owner, msg.DealId)
	if err != nil {
		return nil, err
	}
	renewal, err := s.draftRenewal(&d, msg)
	if err != nil {
		return nil, err
	}
	d.Renewal = renewal
	if err := s.deals.Set(ctx, d.Id, d); err != nil {
		return nil, err
	}
	if err := s.book().Overrule(d.Id, msg.Epochs); err != nil || renewal == nil {
		return &types.MsgSetRenewalResponse{}, err
	}
	if err := s.inferOwnPin(&d); err != nil {
		return nil, err
	}
	// The pins may have changed the deal on the way, and know no highest price.
	return &types.MsgSetRenewalResponse{}, s.deals.Set(ctx, d.Id, d)
}

func (s step) draftRenewal(d *types.Deal, msg *types.MsgSetRenewal) (_ *types.Renewal, err error) {
	if err := s.checkRenewalEpochs(msg.Epochs); err != nil || msg.Epochs == 0 {
		return nil, err
	}
	cost := d.Cost(msg.Epochs)
	renewal := &types.Renewal{Epochs: msg.Epochs, MaxPrice: cost}
	if msg.MaxPrice != nil {
		if renewal.MaxPrice, err = types.AmountOf("the highest price", *msg.MaxPrice); err != nil {
			return nil, err
		}
	}
	if cost.GT(renewal.MaxPrice) {
		return nil, types.ErrPriceTooHigh.Wrapf("renewing deal %d costs %s, above the limit of %s", d.Id, types.Coin(cost), msg.MaxPrice)
	}
	return renewal, nil
}

func (s step) checkRenewalEpochs(epochs uint64) error {
	if epochs > s.rules.MaxTermEpochs {
		return types.ErrInvalid.Wrapf("a renewal adds at most %d epochs, not %d", s.rules.MaxTermEpochs, epochs)
	}
	return nil
}

// renew extends a deal that is due. One that cannot be renewed leaves the queue, so that no number of
// such deals holds up the others.
func (s step) renew(id types.DealID) error {
	return s.updateDeal(id, func(d *types.Deal) error {
		renewed, err := s.tryRenewal(d)
		if err != nil || renewed {
			return err
		}
		d.Renewal.Dry = true
		return s.emit(&types.EventRenewalFailed{DealId: d.Id, Owner: d.Owner})
	})
}

// renewOrExpire ends a deal whose term is over, unless it renews and its balance can pay. However long
// the queues are, waiting in them thus never ends a deal.
func (s step) renewOrExpire(d *types.Deal) error {
	if d.Renews() {
		if renewed, err := s.tryRenewal(d); err != nil || renewed {
			return err
		}
	}
	return s.endDeal(d, types.DealExpired)
}

// tryRenewal adds what the owner's balance affords to a renewing deal, and reports whether that was anything.
func (s step) tryRenewal(d *types.Deal) (renewed bool, _ error) {
	err := s.updateBalance(d.Owner, func(b *types.RenewalBalance) error {
		if b.Balance.LT(d.Cost(1)) {
			b.Refilled = false
			return nil
		}
		epochs, err := s.affordable(d, b.Balance)
		if err != nil || epochs == 0 {
			return err
		}
		if err := s.resumeTerm(d); err != nil {
			return err
		}
		b.Balance, renewed, d.Renewal.NextEpoch = b.Balance.Sub(d.Cost(epochs)), true, 0
		if epochs < d.Renewal.Epochs {
			// It would otherwise stay due, and take every turn and the shares of its owner's other deals.
			d.Renewal.NextEpoch = s.now.Number + types.Epoch(epochs)
		}
		return s.lengthen(d, d.Owner, epochs)
	})
	return renewed, err
}

// affordable is how many epochs to renew a deal for. A balance that is short of a whole renewal of all
// its owner's deals is shared, so that they end at about the same time.
func (s step) affordable(d *types.Deal, balance math.Int) (uint64, error) {
	if d.Cost(d.Renewal.Epochs).GT(d.Renewal.MaxPrice) {
		return 0, nil
	}
	epochs := min(d.Renewal.Epochs, s.roomToExtend(d))
	rate, err := s.deals.Indexes.renewalRates.get(s.ctx, d.Owner)
	if err != nil || rate.IsZero() {
		return epochs, err
	}
	return math.MinInt(math.NewIntFromUint64(epochs), math.MaxInt(balance.Quo(rate), math.OneInt())).Uint64(), nil
}

// resumeTerm lets a deal be extended whose end lies in an earlier epoch, and so has already left its
// providers' pay. What they earned is settled, and the term goes on from the next epoch. The epochs
// between are neither paid nor charged.
func (s step) resumeTerm(d *types.Deal) error {
	if d.EndEpoch >= s.now.Number {
		return nil
	}
	next := s.now.Number + 1
	for i, slot := range d.Slots {
		if !slot.Attested {
			continue
		}
		h, err := s.holdings.Get(s.ctx, collections.Join3(slot.Provider, d.Id, uint32(i)))
		if err != nil {
			return err
		}
		if err := s.updateProvider(slot.Provider, func(p *types.Provider) error { return s.settle(d, &h, p) }); err != nil {
			return err
		}
		h.FromEpoch = next
		if err := s.saveHolding(&h); err != nil {
			return err
		}
	}
	d.TermEpochs, d.EndEpoch = d.TermEpochs+uint64(next-d.EndEpoch), next
	return nil
}

// wake puts one of an owner's deals that ran dry back in the queue, and gives the next owner its turn.
// It is done once none is left, or the balance has run out again.
func (s step) wake(owner string) error {
	id, found, err := s.deals.Indexes.dry.lookUp(s.ctx, owner)
	if err != nil {
		return err
	}
	if found {
		return s.updateDeal(id, func(d *types.Deal) error { d.Renewal.Dry = false; return nil })
	}
	return s.updateBalance(owner, func(b *types.RenewalBalance) error { b.Refilled = false; return nil })
}

// drainRefills takes owners in turn, so that one with very many deals does not hold up the rest.
func (s step) drainRefills() error {
	refilled := s.renewalBalances.Indexes.refilled
	return inTurns(s, refilled.name, refilled.KeySet, wakesPerBlock,
		func(address string) collections.Pair[bool, string] { return collections.Join(true, address) },
		func(s step, entry collections.Pair[bool, string]) error { return s.wake(entry.K2()) })
}
