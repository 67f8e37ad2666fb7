package s3

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// Each transaction of a world takes txFee, which is the price of 200,000 gas.
	txFee      = 500
	termEpochs = 720
)

var (
	params     = types.DefaultParams()
	deposit    = params.DealDeposit.Int64()
	errBalance = errors.New("the balance is too low")
)

// ledger is the chain's state after one block.
type ledger struct {
	balance, renewals int64
	name              vault.Head
	deals             []types.Deal
}

func (l *ledger) live(cid string) *types.Deal {
	i := slices.IndexFunc(l.deals, func(d types.Deal) bool { return d.Cid == cid && d.Status.Live() })
	if i < 0 {
		return nil
	}
	return &l.deals[i]
}

func (l *ledger) cancel(d *types.Deal) {
	d.Status, d.Renewal = types.DealCancelled, nil
	l.balance += deposit + d.Cost(termEpochs-params.AbandonFeeEpochs).Int64()
}

func dealOf(cid piece.CID) types.Deal {
	rate := params.SlotRate(mdu.Count(cid.Size))
	return types.Deal{Cid: cid.String(), Status: types.DealPending, SlotRate: rate, Slots: make([]types.Slot, mdu.Slots)}
}

// world is a chain and its providers in memory, with the default prices. It is payer.Chain, and with funds
// it is vault.Network.
type world struct {
	mu     sync.Mutex
	blocks []ledger
	data   map[string][]byte
	// late has transactions that were sent and have yet to reach a block.
	late []func(*ledger) error

	// One call in trouble meets with some, and none if that is 0. crash ends the worker.
	random  *rand.Rand
	trouble int
	crash   func()
}

func newWorld(seed uint64, balance int64) *world {
	return &world{blocks: []ledger{{balance: balance}}, data: map[string][]byte{}, random: rand.New(rand.NewPCG(seed, 1))}
}

func (w *world) setWeather(trouble int, crash func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.trouble, w.crash = trouble, crash
}

func (w *world) troubled() bool { return w.trouble > 0 && w.random.IntN(w.trouble) == 0 }

// now returns the true state, once the late transactions have run.
func (w *world) now() ledger {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.runLate()
	return w.blocks[len(w.blocks)-1]
}

func (w *world) give(amount int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	next := w.blocks[len(w.blocks)-1]
	next.balance += amount
	w.blocks = append(w.blocks, next)
}

func (w *world) run(tx func(*ledger) error) error {
	next := w.blocks[len(w.blocks)-1]
	next.deals = slices.Clone(next.deals)
	if next.balance < txFee {
		return errBalance
	}
	next.balance -= txFee
	if err := tx(&next); err != nil {
		return err
	}
	if next.balance < 0 {
		return errBalance
	}
	w.blocks = append(w.blocks, next)
	return nil
}

func (w *world) runLate() {
	for _, tx := range w.late {
		_ = w.run(tx) // Nobody waits for it.
	}
	w.late = nil
}

// send takes a second. With trouble the transaction is lost, runs unseen, or runs after the next, and the worker
// may crash.
func (w *world) send(ctx context.Context, tx func(*ledger) error) error {
	time.Sleep(time.Second)
	w.mu.Lock()
	defer w.mu.Unlock()
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if !w.troubled() {
		defer w.runLate()
		return w.run(tx)
	}
	switch w.random.IntN(3) {
	case 0:
		_ = w.run(tx) // The answer is lost.
	case 1:
		w.late = append(w.late, tx)
	}
	if w.random.IntN(2) == 0 {
		w.crash()
	}
	return chain.ErrUnconfirmed
}

// seen returns the state as a node shows it. With trouble that is any earlier one.
func (w *world) seen() (_ ledger, height int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	at := len(w.blocks) - 1
	if w.troubled() {
		at = max(at-w.random.IntN(1<<w.random.IntN(8)), 0)
	}
	return w.blocks[at], int64(at + 1)
}

func (w *world) at(height int64) ledger {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.blocks[height-1]
}

func (w *world) Owner() string { return "" }

func (w *world) Tip(context.Context) (string, int64, error) {
	_, height := w.seen()
	return "world", height, nil
}

func (w *world) Account(_ context.Context, height int64) (payer.Account, error) {
	l, perEpoch := w.at(height), math.ZeroInt()
	for _, d := range l.deals {
		if d.Renewal != nil {
			perEpoch = perEpoch.Add(d.Cost(1))
		}
	}
	return payer.Account{
		Balance: math.NewInt(l.balance), Renewals: math.NewInt(l.renewals), PerEpoch: perEpoch,
		Params: params, GasPrice: math.LegacyNewDecWithPrec(25, 4),
	}, nil
}

func (w *world) Deals(_ context.Context, height int64, cid piece.CID) ([]types.Deal, error) {
	deals := slices.Clone(w.at(height).deals)
	return slices.DeleteFunc(deals, func(d types.Deal) bool { return d.Cid != cid.String() }), nil
}

func (w *world) Due(_ context.Context, height int64, options client.PutOptions) (_, _ math.Int, _ error) {
	l, d := w.at(height), dealOf(*options.CID)
	if l.live(d.Cid) != nil {
		return math.ZeroInt(), math.ZeroInt(), nil
	}
	return d.Cost(termEpochs), params.DealDeposit, nil
}

// Put takes one transaction to pay for the deal, and another to make it active.
func (w *world) Put(ctx context.Context, source io.ReaderAt, options client.PutOptions) (*client.Stored, error) {
	d := dealOf(*options.CID)
	data, err := io.ReadAll(io.NewSectionReader(source, 0, int64(options.CID.Size)))
	if err != nil {
		return nil, err
	}
	if l, _ := w.seen(); l.live(d.Cid) == nil {
		err = w.send(ctx, func(l *ledger) error {
			if l.live(d.Cid) == nil {
				d.Id = types.DealID(len(l.deals) + 1)
				l.deals, l.balance = append(l.deals, d), l.balance-deposit-d.Cost(termEpochs).Int64()
			}
			return nil
		})
	}
	if err != nil {
		return nil, err
	}
	options.Progress(client.Uploading, 0)
	return &client.Stored{}, w.send(ctx, func(l *ledger) error {
		if l.live(d.Cid) == nil {
			return types.ErrDealStatus
		}
		l.live(d.Cid).Status, w.data[d.Cid] = types.DealActive, data
		return nil
	})
}

func (w *world) Cancel(ctx context.Context, deal types.Deal) error {
	return w.send(ctx, func(l *ledger) error {
		if !l.deals[deal.Id-1].Status.Live() {
			return types.ErrDealStatus
		}
		l.cancel(&l.deals[deal.Id-1])
		return nil
	})
}

func (w *world) Send(ctx context.Context, msg sdk.Msg) error {
	return w.send(ctx, func(l *ledger) error {
		var saved int64
		switch msg := msg.(type) {
		case *types.MsgFundRenewals:
			saved = msg.Amount.Amount.Int64()
		case *types.MsgWithdrawRenewals:
			saved = -msg.Amount.Amount.Int64()
		default:
			return fmt.Errorf("the world does not know %T", msg)
		}
		l.balance, l.renewals = l.balance-saved, l.renewals+saved
		if l.renewals < 0 {
			return errBalance
		}
		return nil
	})
}

// Head may replay an old head under a new sequence.
func (w *world) Head(context.Context) (vault.Head, error) {
	l, height := w.seen()
	if l.name.CID != "" && l.name.CID != w.latest().name.CID && height%2 == 0 {
		l.name.Sequence += 1000
	}
	return l.name, nil
}

func (w *world) latest() ledger {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.blocks[len(w.blocks)-1]
}

func (w *world) LatestHead(context.Context) (vault.Head, error) { return w.latest().name, nil }

func (w *world) Names(ctx context.Context) (vault.Head, []string, error) {
	own, err := w.Head(ctx)
	return own, nil, err
}

func (w *world) Paid(_ context.Context, cid string) (bool, error) {
	l, _ := w.seen()
	return l.live(cid) != nil, nil
}

func (w *world) Keep(context.Context, []string) error { return nil }

func (w *world) MoveHead(ctx context.Context, from vault.Head, to string, added ...string) error {
	seen, _ := w.seen()
	if slices.ContainsFunc(added, func(cid string) bool { return seen.live(cid) == nil }) {
		return vault.ErrGone
	}
	return w.send(ctx, func(l *ledger) error {
		for _, cid := range added {
			d := l.live(cid)
			if d == nil || !d.Status.Readable() {
				return vault.ErrGone
			}
			d.Renewal = &types.Renewal{Epochs: termEpochs}
		}
		if l.name != from {
			return vault.ErrHeadMoved
		}
		if from.CID == "" {
			l.balance -= deposit
		}
		l.name = vault.Head{CID: to, Sequence: from.Sequence + 1}
		return nil
	})
}

func (w *world) Release(ctx context.Context, at vault.Head, cids []string) error {
	return w.send(ctx, func(l *ledger) error {
		if l.name != at {
			return vault.ErrHeadMoved
		}
		if at.CID != "" {
			l.name.Sequence++
		}
		for _, cid := range cids {
			if d := l.live(cid); d != nil {
				l.cancel(d)
			}
		}
		return nil
	})
}

func (w *world) Route(_ context.Context, cid string) ([]byte, error) {
	if l, _ := w.seen(); l.live(cid) == nil {
		return nil, vault.ErrGone
	}
	return []byte("route"), nil
}

// Read also gives volumes whose deals have ended, as a replaying node's providers would.
func (w *world) Read(_ context.Context, cid string, _, p []byte, offset int64) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.data[cid] == nil {
		return vault.ErrGone
	}
	copy(p, w.data[cid][offset:])
	return nil
}

// worldNetwork pays with the real payer.
type worldNetwork struct {
	*world
	funds
}

// keptNetwork has only the volumes that the chain is going to keep.
type keptNetwork struct{ worldNetwork }

func (n keptNetwork) Read(ctx context.Context, cid string, route, p []byte, offset int64) error {
	l := n.latest()
	if d := l.live(cid); d == nil || d.Renewal == nil {
		return vault.ErrGone
	}
	return n.world.Read(ctx, cid, route, p, offset)
}

func (keptNetwork) Owe(vault.Load) {}
