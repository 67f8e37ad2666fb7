package keeper

import (
	"context"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/ledger"
	"github.com/nilchain/nilchain/x/nilstore/internal/names"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// renewals extends deals from their owners' balances.
type renewals struct {
	tables
	ledger *ledger.Ledger
	terms  *terms

	balances *records.Table[string, types.RenewalBalance]
	refilled records.Index[string, types.RenewalBalance, bool]
	small    records.Index[string, types.RenewalBalance, types.Epoch]
}

// refillKey is true and an owner whose balance has been funded.
type refillKey = collections.Pair[bool, string]

func newRenewals(sc records.Schema, t tables, ledger *ledger.Ledger, terms *terms) *renewals {
	j, key := &renewals{tables: t, ledger: ledger, terms: terms}, collections.StringKey
	j.refilled = records.NewIndex(sc, 0xa1, "balances_refilled", collections.BoolKey, key,
		func(b types.RenewalBalance) (bool, bool) { return true, b.Refilled })
	j.small = records.NewIndex(sc, 0xa2, "balances_small", records.EpochKey, key,
		func(b types.RenewalBalance) (types.Epoch, bool) { return b.ReturnEpoch, b.ReturnEpoch != 0 })
	j.balances = records.NewTable[types.RenewalBalance](sc, 0xa0, "renewal_balances", key, j.refilled, j.small)
	return j
}

// SetRenewal overrules the deal's pins.
func (m msgServer) SetRenewal(ctx context.Context, msg *types.MsgSetRenewal) (*types.MsgSetRenewalResponse, error) {
	s, d, err := m.beginOnOwnDeal(ctx, msg.Owner, msg.DealId)
	if err != nil {
		return nil, err
	}
	renewal, err := draftRenewal(s, &d, msg)
	if err != nil {
		return nil, err
	}
	d.Renewal = renewal
	if err := m.deals.Save(s, &d); err != nil {
		return nil, err
	}
	if err := m.names.Overrule(s, &d); err != nil || renewal == nil {
		return &types.MsgSetRenewalResponse{}, err
	}
	// The pins may have changed the deal on the way, and know no highest price.
	return &types.MsgSetRenewalResponse{}, m.deals.Save(s, &d)
}

func draftRenewal(s *step.Step, d *types.Deal, msg *types.MsgSetRenewal) (_ *types.Renewal, err error) {
	if err := names.CheckRenewalEpochs(s, msg.Epochs); err != nil || msg.Epochs == 0 {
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
		return nil, types.ErrPriceTooHigh.Wrapf("renewing deal %d costs %s, above the limit of %s",
			d.Id, types.Coin(cost), msg.MaxPrice)
	}
	return renewal, nil
}

// renew extends a deal that is due. One that cannot be renewed leaves the queue, so that no number of
// such deals holds up the others.
func (j *renewals) renew(s *step.Step, d *types.Deal) error {
	renewed, err := j.tryRenewal(s, d)
	if err != nil || renewed {
		return err
	}
	d.Renewal.Dry = true
	return s.Emit(&types.EventRenewalFailed{DealId: d.Id, Owner: d.Owner})
}

// renewOrExpire ends a deal whose term is over, unless it renews and its balance can pay. However long
// the queues are, waiting in them thus never ends a deal.
func (j *renewals) renewOrExpire(s *step.Step, d *types.Deal) error {
	if d.Renews() {
		if renewed, err := j.tryRenewal(s, d); err != nil || renewed {
			return err
		}
	}
	return j.terms.end(s, d, types.DealExpired)
}

// tryRenewal adds what the owner's balance affords to a renewing deal, and reports whether that was anything.
func (j *renewals) tryRenewal(s *step.Step, d *types.Deal) (renewed bool, _ error) {
	err := j.updateBalance(s, d.Owner, func(b *types.RenewalBalance) error {
		if b.Balance.LT(d.Cost(1)) {
			b.Refilled = false
			return nil
		}
		epochs, err := j.affordable(s, d, b.Balance)
		if err != nil || epochs == 0 {
			return err
		}
		if err := j.resumeTerm(s, d); err != nil {
			return err
		}
		b.Balance, renewed, d.Renewal.NextEpoch = b.Balance.Sub(d.Cost(epochs)), true, 0
		if epochs < d.Renewal.Epochs {
			// It would otherwise stay due, and take every turn and the shares of its owner's other deals.
			d.Renewal.NextEpoch = s.Now.Number + types.Epoch(epochs)
		}
		return j.terms.lengthen(s, d, d.Owner, epochs)
	})
	return renewed, err
}

// affordable is how many epochs to renew a deal for. A balance that is short of a whole renewal of all
// its owner's deals is shared, so that they end at about the same time.
func (j *renewals) affordable(s *step.Step, d *types.Deal, balance math.Int) (uint64, error) {
	if d.Cost(d.Renewal.Epochs).GT(d.Renewal.MaxPrice) {
		return 0, nil
	}
	epochs := min(d.Renewal.Epochs, roomToExtend(s, d))
	rate, err := j.deals.renewalRates.get(s, d.Owner)
	if err != nil || rate.IsZero() {
		return epochs, err
	}
	return math.MinInt(math.NewIntFromUint64(epochs), math.MaxInt(balance.Quo(rate), math.OneInt())).Uint64(), nil
}

// resumeTerm lets a deal be extended whose end lies in an earlier epoch, and so has already left its
// providers' pay. What they earned is settled, and the term goes on from the next epoch. The epochs
// between are neither paid nor charged.
func (j *renewals) resumeTerm(s *step.Step, d *types.Deal) error {
	if d.EndEpoch >= s.Now.Number {
		return nil
	}
	next := s.Now.Number + 1
	for i, slot := range d.Slots {
		if !slot.Attested {
			continue
		}
		h, err := j.holdings.Load(s, slot.Provider, d.Id, uint32(i))
		if err != nil {
			return err
		}
		settle := func(p *types.Provider) error { return j.ledger.Settle(s, d, &h, p) }
		if err := j.providers.Update(s, slot.Provider, settle); err != nil {
			return err
		}
		h.FromEpoch = next
		if err := j.holdings.save(s, &h); err != nil {
			return err
		}
	}
	d.TermEpochs, d.EndEpoch = d.TermEpochs+uint64(next-d.EndEpoch), next
	return nil
}

// wake puts one of an owner's deals that ran dry back in the queue, and gives the next owner its turn.
// It is done once none is left, or the balance has run out again.
func (j *renewals) wake(s *step.Step, key refillKey) error {
	owner := key.K2()
	id, found, err := j.deals.dry.LookUp(s, owner)
	if err != nil {
		return err
	}
	if found {
		return j.deals.Update(s, id, func(d *types.Deal) error { d.Renewal.Dry = false; return nil })
	}
	return j.updateBalance(s, owner, func(b *types.RenewalBalance) error { b.Refilled = false; return nil })
}
