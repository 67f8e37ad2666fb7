package payer

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Use is what money is spent on. The uses are listed from the first served to the last.
type Use int

const (
	// Acknowledged is data that the worker has promised to store. Only this use may take from the renewal balance.
	Acknowledged Use = iota
	// urgentRenewals keeps the deals alive for a little while.
	urgentRenewals
	// NewData is data that the worker can still refuse.
	NewData
	// renewals keeps the deals alive for a whole term, even if the worker stops.
	renewals
	// Compaction is data that is in a deal already.
	Compaction
)

var (
	// ErrFunds reports a payment for which the key has too little.
	ErrFunds = errors.New("too little money")
	// ErrBudget reports a payment for which too little of today's budget is left.
	ErrBudget = errors.New("daily-budget")
	// ErrWholeBudget reports one that would not fit on any day. It matches ErrBudget too.
	ErrWholeBudget = fmt.Errorf("more than %w allows in a day", ErrBudget)
)

// TooDear reports whether a payment has failed for its price, so that a smaller one might not.
func TooDear(err error) bool {
	return errors.Is(err, ErrFunds) || errors.Is(err, ErrBudget) || errors.Is(err, types.ErrPriceTooHigh)
}

// payment keeps an amount from other uses until the balances show that it has gone.
type payment struct {
	use Use
	sum
	// sent is set once the money has left the key, if it is going to, and sentAt is the last look before that.
	sent   bool
	sentAt uint64
	// shown is set once a later look has ended, and over once the work that was paid for has.
	shown, over bool
}

// Owe tells the payer of all that the worker has acknowledged and that is in no active deal yet.
func (p *Payer) Owe(backlog Load) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.backlog = backlog
}

// Admit is Owe for a backlog that is about to grow, and refuses one that the worker knows it cannot pay for. Until
// the node has answered, it knows nothing.
func (p *Payer) Admit(backlog Load) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.funds != nil {
		if err := p.config.require(p.unpaid(backlog), p.spare(NewData, Load{})); err != nil {
			return err
		}
	}
	p.backlog = backlog
	return nil
}

// Check reports whether a use could pay for a load now. An Acknowledged load is a part of the backlog, and any other
// comes on top of it.
func (p *Payer) Check(use Use, load Load) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.funds == nil {
		return nil
	}
	return p.afford(use, p.config.price(p.funds, load))
}

// Cost is what a load's terms would cost, without deposits and fees, or zero until the node has answered.
func (p *Payer) Cost(load Load) uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.funds == nil {
		return 0
	}
	terms := p.config
	terms.CountDeposits = false
	return uint64(terms.price(p.funds, load).budget)
}

// afford and the two functions after it are called with mu held, once there are funds.
func (p *Payer) afford(use Use, price sum) error {
	if use == Acknowledged && p.config.Overdraw {
		price.budget = 0
	}
	return p.config.require(price, p.spare(use, p.backlog))
}

// unpaid is the price of a backlog, less that of the deals for it that are being made.
func (p *Payer) unpaid(backlog Load) sum {
	price := p.config.price(p.funds, backlog)
	for pay := range p.payments {
		if pay.use == Acknowledged && !pay.over {
			price = price.minus(pay.sum)
		}
	}
	return price.orZero()
}

// spare is what the uses before this one leave. It may be less than nothing.
func (p *Payer) spare(use Use, backlog Load) sum {
	f := p.funds
	left := sum{money: f.balance - f.fee(spareGas), budget: int64(min(p.ledger.left(time.Now()), plenty))}
	for pay := range p.payments {
		// A lower use's payment has left the backlog its money. It may also have gone from the balance already, and
		// counting it twice would hold the backlog up.
		if !pay.shown && (use != Acknowledged || pay.use == Acknowledged) {
			left.money -= pay.money
		}
	}
	if use == Acknowledged {
		left.money += f.withdrawable()
		return left
	}
	left = left.minus(p.unpaid(backlog))
	urgent, wanted := p.config.renewalTargets(f)
	switch use {
	case NewData:
		return left.minus(f.lacks(urgent))
	case renewals:
		return left.minus(p.config.headroom(f))
	case Compaction:
		return left.minus(p.config.headroom(f)).minus(f.lacks(wanted))
	default:
		return left
	}
}

// headroom is what an idle worker keeps for the next data: the price of a full deal, and at most half of the budget.
func (c Config) headroom(f *funds) sum {
	price := c.price(f, Load{Bytes: c.DealSize, Deals: 1, Gas: gasPerDeal})
	price.budget = min(price.budget, int64(min(c.DailyBudget/2, plenty)))
	return price
}

// require returns an error that matches both ErrFunds and ErrBudget if both are short.
func (c Config) require(price, spare sum) error {
	spare = spare.orZero()
	var funds, budget error
	if price.money > spare.money {
		funds = fmt.Errorf("%w: it takes %d%s with deposits and fees, and the key has %d%[3]s to spare",
			ErrFunds, price.money, types.Denom, spare.money)
	}
	if uint64(price.budget) > c.DailyBudget {
		budget = fmt.Errorf("it takes %d%s, which is %w", price.budget, types.Denom, ErrWholeBudget)
	} else if price.budget > spare.budget {
		budget = fmt.Errorf("it takes %d%s, and %w has %d%[2]s to spare today",
			price.budget, types.Denom, ErrBudget, spare.budget)
	}
	if funds != nil && budget != nil {
		return fmt.Errorf("%w; %w", budget, funds)
	}
	return cmp.Or(funds, budget)
}

// begin sets a price aside, if the use can afford it, and syncs it to the ledger with the deal that it is for, if
// any. The caller passes the payment to end.
func (p *Payer) begin(use Use, price sum, deal *begunDeal) (*payment, charge, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.afford(use, price); err != nil {
		return nil, charge{}, err
	}
	charged, err := p.ledger.charge(time.Now(), uint64(price.budget), deal)
	if err != nil {
		return nil, charge{}, err
	}
	pay := &payment{use: use, sum: price}
	p.payments[pay] = true
	return pay, charged, nil
}

// noteSent says that the chain has taken a payment, or is not going to.
func (p *Payer) noteSent(pay *payment) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !pay.sent {
		pay.sent, pay.sentAt = true, p.looks
	}
}

func (p *Payer) end(pay *payment) {
	p.noteSent(pay)
	p.mu.Lock()
	defer p.mu.Unlock()
	pay.over = true
}
