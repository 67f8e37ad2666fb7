package paying

import (
	"context"
	"math/rand/v2"
	"path/filepath"
	"time"

	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// ample is more deals of one MDU than any run pays for.
	ample = 5000
	// gasPerDeal and otherGas are more than a worker allows for a deal, and for all else, its reserve included.
	gasPerDeal, otherGas = 2_500_000, 4_000_000
)

// Load is at least what some data takes.
type Load struct {
	MDUs, Deals int64
	// Deposits are those beside the deals'.
	Deposits int64
}

// sum is an amount as the key's balance counts it, and as the budget does.
type sum struct{ money, budget int64 }

func (w *Worker) price(l Load) sum {
	epochs := int64(w.Params.EpochsFor(time.Duration(w.Term)))
	cost := l.MDUs * w.Params.SlotRate(1).Int64() * mdu.Slots * epochs
	fees := (otherGas + l.Deals*gasPerDeal) * w.Plan.Rules.GasPrice / 1e6
	return sum{money: cost + (l.Deals+l.Deposits)*w.Params.DealDeposit.Int64() + fees, budget: cost}
}

func (w *Worker) balance() int64 { return w.Chain.Balance(w.Key.Address()) }

func (w *Worker) renewals() int64 {
	if b := w.State.Balances[w.Owner]; b != nil {
		return b.Balance.Int64()
	}
	return 0
}

// Affords reports whether the key and its renewal balance together can pay for a load.
func (w *Worker) Affords(l Load) bool { return w.balance()+w.renewals() >= w.price(l).money }

// WithinBudget reports whether a load fits in what is left of the day's budget, by the worker's own record.
func (w *Worker) WithinBudget(l Load) bool {
	path := filepath.Join(w.Machine.Home, w.name+"-spending.json")
	record, err := payer.Open(payer.Config{Path: path, DailyBudget: w.Budget})
	return err == nil && record.Left() >= uint64(w.price(l).budget)
}

// ChangeMeans is a Step that gives the key money or takes it away, and at times empties the renewal balance first.
func (w *Worker) ChangeMeans(r *rand.Rand) {
	if r.IntN(2) == 0 {
		w.emptyRenewals()
	}
	deals := plan.Pick(r, 0.5, 1.1, 1.1, 1.5, 1.5, 2.2, 3.5, 8, ample)
	err := w.setBalance(int64(deals * float64(w.price(Load{MDUs: 1, Deals: 1}).money)))
	w.Note("%s's operator leaves the key the price of %v small deals: %s", w.name, deals, outcome(err))
}

// Ration has a frugal operator leave the key the price of a load, and nothing else.
func (w *Worker) Ration(l Load) {
	if !w.frugal {
		return
	}
	w.emptyRenewals()
	err := w.setBalance(w.price(l).money)
	w.Note("%s's operator leaves the key the price of its backlog: %s", w.name, outcome(err))
}

func (w *Worker) emptyRenewals() {
	if w.renewals() > 0 {
		_, err := w.Send(context.Background(), w.desk, w.Key, &types.MsgWithdrawRenewals{Owner: w.Owner})
		w.Note("%s's operator empties the renewal balance: %s", w.name, outcome(err))
	}
}

// Enrich gives the key all the money that it can use.
func (w *Worker) Enrich() {
	rich := ample * w.price(Load{MDUs: 1, Deals: 1}).money
	w.insist("give the key money", func() (bool, error) {
		if w.balance() > rich/2 {
			return true, nil
		}
		return false, w.setBalance(rich)
	})
}

func (w *Worker) setBalance(target int64) error {
	from, to, amount := w.bank, w.Key, target-w.balance()
	if amount < 0 {
		from, to, amount = to, from, -amount
	}
	coins := sdk.NewCoins(sdk.NewInt64Coin(types.Denom, max(amount, 1)))
	_, err := w.Send(context.Background(), w.desk, from, banktypes.NewMsgSend(from.Address(), to.Address(), coins))
	return err
}

// Command has the operator send a message with the worker's key, and pay for it if the key cannot. It goes on
// until next, which looks at the chain, returns nil. Nothing that it has sent is then still on its way.
func (w *Worker) Command(what string, next func() sdk.Msg) {
	w.insist(what, func() (bool, error) {
		msg := next()
		if msg == nil {
			return true, nil
		}
		if needed := w.price(Load{Deposits: 1}).money; w.balance() < needed {
			if err := w.setBalance(needed); err != nil {
				return false, err
			}
		}
		_, err := w.Send(context.Background(), w.desk, w.Key, msg)
		return false, err
	})
}

// insist tries until something is done. A few tries may lose a race with the worker for its money or its name.
func (w *Worker) insist(what string, try func() (done bool, _ error)) {
	const mostRaces = 8
	for races := 0; ; {
		began := time.Now()
		done, err := try()
		if done {
			return
		} else if err == nil {
			continue
		}
		if w.Weather.Calm()+stage.Grace > time.Since(began) && !w.Crowded(began) {
			races++
		}
		if races > mostRaces {
			w.Fail(Obeyed, "%s's operator cannot %s: %v", w.name, what, err)
		}
		w.drain()
	}
}

func outcome(err error) string {
	if err != nil {
		return "failed"
	}
	return "ok"
}
