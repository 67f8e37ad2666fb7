// Package fees keeps the worker's key able to pay for proofs. It holds a reserve back from all other transactions,
// warns when the key runs low, and refills it from earnings if it is set to. Missing a proof costs pay and then
// slots, while a slot that is not attested only goes to another provider.
package fees

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/provider/internal/metrics"
	"github.com/nilchain/nilchain/offchain/provider/internal/wake"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Gas limits, with room for the transaction around the message and for the signer's margin.
const (
	// ProofGas is for a proof that also opens a sweep.
	ProofGas  = 4 * types.GasVerifyProof
	AttestGas = 2 * types.GasAttestSlot
	// BlobGas is for an answer to a demand or a mismatch proof, most of which is for the blob's bytes.
	BlobGas       = 3_000_000
	fundWorkerGas = 200_000
)

const (
	// maxReservedProofs keeps the reserve modest on a chain whose epochs last seconds.
	maxReservedProofs = 1000
	// The key is refilled when it has under refillBelow reserves, up to refillTo of them. Its health
	// fails under one and a half, so that an operator is warned before attestations stop.
	refillBelow, refillTo = 2, 4
	// minRefill, in fees of the refill itself, is the least that is worth moving.
	minRefill = 10
)

// watchInterval is the longest time between two looks at the balance.
const watchInterval = 30 * time.Second

// Chain is what a Budget asks of the chain.
type Chain interface {
	Params() *types.Params
	ReadRecord(ctx context.Context) (*types.Provider, error)
}

// Signer is the worker's key.
type Signer interface {
	// Address is the provider's, and KeyAddress that of the key, which pays.
	Address() string
	KeyAddress() string
	GasPrice(ctx context.Context) (sdk.DecCoin, error)
	Send(ctx context.Context, msgs ...sdk.Msg) (*chain.Result, error)
}

// Config describes a Budget.
type Config struct {
	// Reserve is for how long the key must be able to pay for proofs.
	Reserve time.Duration
	// Refill has the key refilled from the provider's earnings.
	Refill bool
	// ReadBudget is the most that goes into the key's reading balance in a day, in unil.
	ReadBudget uint64

	Chain   Chain
	Signer  Signer
	Balance func(ctx context.Context, address string) (math.Int, error)
	// Report is told what is wrong, or "", and answers whether that is news.
	Report  func(problem string) bool
	Metrics metrics.Registry
	Log     *slog.Logger
}

// Budget sends transactions with the worker's key. It is safe for concurrent use.
type Budget struct {
	Config
	checkSoon        wake.Signal
	balance, reserve prometheus.Gauge

	// mu is held from reading the balance until promised is settled, so that no fee escapes both.
	mu sync.Mutex
	// promised is the gas of the optional transactions that are on their way.
	promised uint64
	// reads bounds what goes into the reading balance.
	reads *rate.Limiter
}

// New returns a Budget, which refills nothing unless it is Run.
func New(config Config) *Budget {
	return &Budget{
		Config: config, checkSoon: wake.New(),
		reads:   rate.NewLimiter(rate.Limit(float64(config.ReadBudget)/day.Seconds()), int(config.ReadBudget)),
		balance: config.Metrics.Gauge("fee_balance_unil", "What the worker's key has left for fees."),
		reserve: config.Metrics.Gauge("fee_reserve_unil", "What of that is kept for proofs."),
	}
}

// CheckSoon has Run look at the balance now.
func (b *Budget) CheckSoon() { b.checkSoon.Send() }

// SendProof may spend the reserve.
func (b *Budget) SendProof(ctx context.Context, msg *types.MsgSubmitProof) (*chain.Result, error) {
	result, err := b.Signer.Send(ctx, msg)
	if err == nil {
		b.CheckSoon()
	}
	return result, err
}

// SendOptional sends a message that takes up to that much gas, unless its fee would touch the reserve.
func (b *Budget) SendOptional(ctx context.Context, msg sdk.Msg, gas uint64) (*chain.Result, error) {
	spent, err := b.afford(ctx, gas)
	if err != nil {
		return nil, err
	}
	defer spent()
	return b.Signer.Send(ctx, msg)
}

// Fee is what that much gas costs now, in unil.
func (b *Budget) Fee(ctx context.Context, gas uint64) (uint64, error) {
	price, err := b.Signer.GasPrice(ctx)
	if err != nil {
		return 0, err
	}
	return math.MinInt(funds{price: price.Amount}.fee(gas), math.NewInt(types.MaxReadingAmount)).Uint64(), nil
}

// SendAnswer has the fee paid back to the key. The answer is optional unless the demand's bond covers that.
func (b *Budget) SendAnswer(ctx context.Context, msg *types.MsgAnswerDemand, bond uint64) (*chain.Result, error) {
	price, err := b.Signer.GasPrice(ctx)
	if err != nil {
		return nil, err
	}
	msg.Payee = b.Signer.KeyAddress()
	fee := funds{price: price.Amount}.fee(BlobGas)
	if math.NewIntFromUint64(bond).LT(fee) {
		return b.SendOptional(ctx, msg, BlobGas)
	}
	return b.Signer.Send(ctx, msg)
}

// funds is the key's money at one moment.
type funds struct {
	balance, reserve math.Int
	price            math.LegacyDec
}

func (f funds) fee(gas uint64) math.Int {
	return f.price.MulInt(math.NewIntFromUint64(gas)).Ceil().TruncateInt()
}

// readFunds also brings the metrics and the health up to date.
func (b *Budget) readFunds(ctx context.Context) (f funds, err error) {
	price, err := b.Signer.GasPrice(ctx)
	if err != nil {
		return f, err
	}
	if f.balance, err = b.Balance(ctx, b.Signer.KeyAddress()); err != nil {
		return f, err
	}
	proofs := min(b.Chain.Params().EpochsFor(b.Reserve), maxReservedProofs)
	f.price = price.Amount
	f.reserve = f.fee(proofs * ProofGas)
	b.balance.Set(metrics.Amount(f.balance))
	b.reserve.Set(metrics.Amount(f.reserve))

	problem := ""
	if f.balance.LT(f.reserve.MulRaw(3).QuoRaw(2).Add(f.fee(AttestGas))) {
		problem = "its key is running out of money for fees"
	}
	if b.Report(problem) && problem != "" {
		b.Log.Error("the worker's key is running out of money for fees: "+
			"it stops attesting at the reserve, which is kept for proofs",
			"key", b.Signer.KeyAddress(), "balance", types.Coin(f.balance), "reserve", types.Coin(f.reserve))
	}
	return f, nil
}

// afford sets the fee for that much gas aside, unless that would touch the reserve. The caller calls
// spent once its transaction is over.
func (b *Budget) afford(ctx context.Context, gas uint64) (spent func(), err error) {
	if price, err := b.Signer.GasPrice(ctx); err != nil || price.IsZero() {
		return func() {}, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	f, err := b.readFunds(ctx)
	if err != nil {
		return nil, err
	}
	if f.balance.Sub(f.fee(b.promised + gas)).LT(f.reserve) {
		b.CheckSoon()
		return nil, fmt.Errorf("the worker's key has %s, and %s is kept for proofs",
			types.Coin(f.balance), types.Coin(f.reserve))
	}
	b.promised += gas
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.promised -= gas
		b.CheckSoon()
	}, nil
}

// Run watches the key's balance, and refills it if the provider is set to.
func (b *Budget) Run(ctx context.Context) {
	// The survey calls CheckSoon once it has the chain's parameters, and at each refresh after that.
	for b.checkSoon.Wait(ctx, watchInterval) {
		f, err := b.readFunds(ctx)
		if err != nil || !b.Refill {
			// The survey reports a node that is down.
			continue
		}
		if err := b.refill(ctx, f); err != nil && ctx.Err() == nil {
			b.Log.Error("cannot refill the worker's key from earnings; "+
				"`provider init --refill-from-earnings` grants that", "err", err)
		}
	}
}

func (b *Budget) refill(ctx context.Context, f funds) error {
	// Even with no reserve, the key needs enough for a proof.
	unit := math.MaxInt(f.reserve, f.fee(ProofGas))
	if f.balance.GTE(unit.MulRaw(refillBelow)) {
		return nil
	}
	record, err := b.Chain.ReadRecord(ctx)
	if err != nil {
		return err
	}
	amount := math.MinInt(unit.MulRaw(refillTo).Sub(f.balance), record.Earnings)
	if amount.LT(f.fee(minRefill * fundWorkerGas)) {
		return nil
	}
	msg := &types.MsgFundWorker{Provider: b.Signer.Address(), Worker: b.Signer.KeyAddress(), Amount: types.Coin(amount)}
	if _, err := b.Signer.Send(ctx, msg); err != nil {
		return err
	}
	b.Log.Info("refilled the worker's key from earnings", "amount", types.Coin(amount))
	b.CheckSoon()
	return nil
}
