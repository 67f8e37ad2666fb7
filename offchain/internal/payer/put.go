package payer

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// ErrNoDeal matches the error of a Put whose data has no live deal, so that nothing is lost by planning afresh.
var ErrNoDeal = errors.New("the data has no deal")

// noDealError reads as its cause does, and matches ErrNoDeal too.
type noDealError struct{ error }

func (e noDealError) Unwrap() []error { return []error{e.error, ErrNoDeal} }

// Pay makes a payment other than for a deal, as NewData. The function says whether it may have been made.
func (p *Payer) Pay(ctx context.Context, fee, deposit, gas uint64, pay func() (spent bool, _ error)) error {
	f, err := p.look(ctx)
	if err != nil {
		return err
	}
	return p.spend(ctx, NewData, p.config.bill(f, int64(min(fee, plenty)), int64(min(deposit, plenty)), gas), pay)
}

// CheckPay reports whether Pay could pay that now, and leave enough for the load of new data that it brings.
func (p *Payer) CheckPay(fee, deposit, gas uint64, load Load) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.funds == nil {
		return nil
	}
	bill := p.config.bill(p.funds, int64(min(fee, plenty)), int64(min(deposit, plenty)), gas)
	deal := p.config.price(p.funds, load)
	return p.afford(NewData, sum{bill.money + deal.money, bill.budget + deal.budget})
}

func (p *Payer) spend(ctx context.Context, use Use, price sum, pay func() (spent bool, _ error)) error {
	payment, charged, err := p.begin(use, price, nil)
	if err != nil {
		return err
	}
	spent, err := pay()
	p.end(payment)
	if !spent {
		p.warnUnrecorded(p.ledger.refund(charged))
	}
	_ = p.Look(ctx) // Until a look succeeds, the payment stays set aside.
	return err
}

// warnUnrecorded reports a failure to write down good news. The file then errs on the safe side.
func (p *Payer) warnUnrecorded(err error) {
	if err != nil {
		p.config.Log.Warn("cannot update the record of spending", "err", err)
	}
}

// Put is the client's Put, for data whose CID is in the options, if the use can afford it. A deal that exists costs
// only what it lacks in width and term, so a Put that has failed can be repeated.
func (p *Payer) Put(ctx context.Context, use Use, data io.ReaderAt, options client.PutOptions) (*client.Stored, error) {
	o := &order{Payer: p, use: use, cid: *options.CID, options: options}
	if err := p.claims.take(ctx, o.cid); err != nil {
		return nil, err
	}
	defer p.claims.release(o.cid, p.config.Linger)

	if err := o.prepare(ctx); err != nil {
		return nil, err
	}
	stored, err := o.store(ctx, data)
	p.end(o.payment)
	if err != nil {
		return nil, o.failed(ctx, err)
	}
	stored.LogUnhelpful(p.config.Log)
	_ = p.Look(ctx) // Until a look succeeds, the payment stays set aside.
	// This also syncs the height, so that no node from before the deal is believed again.
	p.warnUnrecorded(p.ledger.forget(o.cid, charge{}))
	return stored, nil
}

// Extend pays, as NewData, for what the deal with the options' CID lacks of their term. The function sees to that.
func (p *Payer) Extend(ctx context.Context, options client.PutOptions, extend func() error) error {
	if err := p.claims.take(ctx, *options.CID); err != nil {
		return err
	}
	defer p.claims.release(*options.CID, 0)
	f, err := p.look(ctx)
	if err != nil {
		return err
	}
	cost, _, err := f.link.Due(ctx, f.height, options)
	if err != nil {
		return err
	}
	return p.spend(ctx, NewData, p.config.bill(f, unil(cost), 0, 0), func() (spent bool, _ error) {
		err := extend()
		return err == nil || errors.Is(err, chain.ErrUnconfirmed) || ctx.Err() != nil, err
	})
}

// order is one call of Put.
type order struct {
	*Payer
	use     Use
	cid     piece.CID
	options client.PutOptions

	// link and payment are set once the money is set aside.
	link    Chain
	payment *payment
	charged charge
	// due is the cost as the order began, and existed whether there was a deal then.
	due     int64
	existed bool
	// repeats is set if an earlier order for the data is not settled.
	repeats bool
}

// prepare sets the money aside. If there is too little, it first takes back what is locked in deals that the worker
// has given up.
func (o *order) prepare(ctx context.Context) error {
	f, err := o.reserve(ctx)
	if !errors.Is(err, ErrFunds) && !errors.Is(err, ErrBudget) || o.paused() {
		return err
	}
	cancelled, _ := o.sweep(ctx, f) // Run tries again, and reports a failure.
	if cancelled {
		_, err = o.reserve(ctx)
	}
	return err
}

func (o *order) reserve(ctx context.Context) (*funds, error) {
	f, deals, err := o.survey(ctx)
	if err != nil {
		return nil, err
	}
	cost, deposit, err := f.link.Due(ctx, f.height, o.options)
	if err != nil {
		return nil, err
	}
	o.link, o.due, o.existed = f.link, unil(cost), slices.ContainsFunc(deals, o.usable)
	if o.existed {
		// The spare gas is there to finish what has been paid for.
		o.payment, o.charged, err = o.begin(o.use, o.config.bill(f, o.due, 0, 0), nil)
		return f, err
	}
	limit := o.options.MaxPrice
	if limit != nil && limit.Amount.LT(cost) {
		err = types.ErrPriceTooHigh.Wrapf("the deal costs %s, above the limit of %s", types.Coin(cost), limit)
		return f, noDealError{err}
	}
	_, o.repeats = o.ledger.deal(o.cid)
	begun := &begunDeal{CID: o.cid, Height: f.height}
	if len(deals) > 0 {
		begun.After = deals[len(deals)-1].Id
	}
	price := o.config.bill(f, o.due, unil(deposit), dealGas(mdu.Count(o.cid.Size), o.options.Slots))
	o.payment, o.charged, err = o.begin(o.use, price, begun)
	if err != nil {
		return f, noDealError{err}
	}
	return f, nil
}

// usable reports whether the client's Put would go on with a deal.
func (o *order) usable(d types.Deal) bool {
	plain := o.options.Layout == aggregate.Layout{}
	return d.Status.Live() && (plain || d.Layout.Parse() == o.options.Layout)
}

// survey returns the funds and the owner's deals for the data, once it has settled what an earlier order has left.
func (o *order) survey(ctx context.Context) (*funds, []types.Deal, error) {
	f, err := o.look(ctx)
	if err != nil {
		return nil, nil, err
	}
	deals, err := f.link.Deals(ctx, f.height, o.cid)
	begun, found := o.ledger.deal(o.cid)
	if err != nil || !found {
		return f, deals, err
	}
	deal := begun.among(deals)
	switch {
	case deal == nil:
		// The earlier order may yet run, but the chain makes only one deal of the two.
		err = o.ledger.update(begun, begun.Charge.Amount)
	case !deal.Status.Live():
		err = o.ledger.forget(o.cid, begun.unspent(f, deal))
	case begun.Cancelling != 0:
		err = o.cancel(ctx, f, begun, deal)
		if err == nil {
			return o.survey(ctx)
		}
	}
	return f, deals, err
}

func (o *order) store(ctx context.Context, data io.ReaderAt) (*client.Stored, error) {
	if o.use == Acknowledged {
		if err := o.withdraw(ctx, Load{}); err != nil {
			return nil, err
		}
	}
	options := o.options
	options.Progress = func(stage client.Stage, done uint64) {
		if stage == client.Uploading && !o.existed {
			o.noteSent(o.payment)
		}
		if o.options.Progress != nil {
			o.options.Progress(stage, done)
		}
	}
	return o.link.Put(ctx, data, options)
}

// failed gives the budget back what a failed order is known not to have spent, and returns its error. While it is in
// doubt the charge and the record stay, for the next order or sweep to settle.
func (o *order) failed(ctx context.Context, cause error) error {
	if errors.Is(cause, chain.ErrUnconfirmed) {
		return cause
	}
	f, deals, err := o.survey(ctx)
	if err != nil {
		return cause
	}
	if !slices.ContainsFunc(deals, o.usable) {
		if !o.repeats {
			o.warnUnrecorded(o.ledger.forget(o.cid, charge{}))
		}
		return noDealError{cause}
	}
	if o.existed && o.due > 0 {
		cost, _, err := f.link.Due(ctx, f.height, o.options)
		if err == nil && unil(cost) >= o.due {
			o.warnUnrecorded(o.ledger.refund(o.charged))
		}
	}
	return cause
}
