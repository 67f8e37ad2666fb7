// Package payer spends a worker's money. The gateway, the aggregator, the S3 worker and the Alt-DA server all pay
// through it, so that they share one order of uses:
//
//  1. fees;
//  2. data that has been acknowledged;
//  3. the renewals that are soon due;
//  4. new data;
//  5. a whole term of renewals;
//  6. compaction.
//
// Reads count as new data or, where strangers ask for them, as compaction.
//
// A use gets only what those before it do not need, both of the key's balance and of the day's budget. The payer
// also keeps a record of each deal that it begins, and cancels those that the worker has left pending.
//
// docs/operate/workers.md describes these rules for operators.
package payer

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// lookInterval is the pause between looks at the balances.
const lookInterval = 2 * time.Second

// Config describes a worker to its payer.
type Config struct {
	// Path is the file of the day's spending and of the deals that have been begun. It need not exist.
	Path        string
	DailyBudget uint64
	// Overdraw lets acknowledged data go beyond the budget, for a worker whose data cannot wait for the next day.
	Overdraw bool
	// CountDeposits has the budget count deposits too.
	CountDeposits bool

	// Term and Slots are those of the worker's deals, and DealSize is the bytes of a full one.
	Term     time.Duration
	Slots    int
	DealSize uint64

	// Connect is called whenever the chain is needed.
	Connect Connector
	// Resumes, if set, reports whether the worker is going to put that data again, so that its pending deal must
	// stay.
	Resumes func(piece.CID) bool
	// Linger is how long a pending deal stays after a Put has failed, in case a client sends the data again.
	Linger time.Duration
	// Paused, if set, reports whether Run must send no transactions.
	Paused func() bool

	Log *slog.Logger
}

// Payer is safe for concurrent use. Its methods that take no context do not wait for the network and call none of
// the worker's functions, so the worker may call them with its own locks held.
type Payer struct {
	config Config
	ledger *ledger
	claims claims
	// withdrawing lets one payment at a time take from the renewal balance.
	withdrawing sync.Mutex

	mu sync.Mutex
	// funds is nil until the node has answered.
	funds *funds
	// looks counts those that have begun.
	looks    uint64
	backlog  Load
	payments map[*payment]bool
	problem  error
}

// Open reads the payer's file. It does not connect.
func Open(config Config) (*Payer, error) {
	l, err := openLedger(config.Path, config.DailyBudget)
	if err != nil {
		return nil, err
	}
	return &Payer{config: config, ledger: l, payments: map[*payment]bool{}}, nil
}

// Run watches the balances, cancels the pending deals that the worker has given up, and fills the renewal balance,
// until ctx ends. The worker must first tell Owe what it has acknowledged.
func (p *Payer) Run(ctx context.Context) {
	failing := false
	for running := true; running; running = retry.Pause(ctx, lookInterval) {
		err := p.tend(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			p.config.Log.Warn("cannot check the balances and the pending deals", "err", err)
		}
		failing = err != nil
	}
}

func (p *Payer) tend(ctx context.Context) error {
	f, err := p.look(ctx)
	if err != nil || p.paused() {
		return err
	}
	// A deal that cannot be cancelled must not hold up the renewals.
	_, sweepErr := p.sweep(ctx, f)
	problem := p.fundRenewals(ctx)
	p.mu.Lock()
	defer p.mu.Unlock()
	if problem != nil && p.problem == nil && ctx.Err() == nil {
		p.config.Log.Warn("cannot fill the renewal balance", "err", problem)
	}
	p.problem = problem
	return sweepErr
}

func (p *Payer) paused() bool { return p.config.Paused != nil && p.config.Paused() }

// Left is what may still be spent today.
func (p *Payer) Left() uint64 { return p.ledger.left(time.Now()) }

// Problem is not nil while the renewal balance is too low, and cannot be filled.
func (p *Payer) Problem() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.problem
}

// Register adds the gauges of the budget and the balances.
func (p *Payer) Register(registry prometheus.Registerer) {
	gauge := func(name, help string, value func() float64) {
		registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, value))
	}
	seen := func() funds {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.funds == nil {
			return funds{}
		}
		return *p.funds
	}
	gauge("budget_left_unil", "What is left of today's budget.", func() float64 { return float64(p.Left()) })
	gauge("balance_unil", "The balance of the worker's key.", func() float64 { return float64(seen().balance) })
	gauge("renewal_balance_unil", "What the chain has to renew its deals from.",
		func() float64 { return float64(seen().renewals) })
}
