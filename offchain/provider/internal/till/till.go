// Package till takes readers' vouchers, and redeems them.
//
// It keeps a tab for each reading key: the price of what it has served, the best voucher, and what the chain has paid.
// A request is served if the best voucher covers it. What is not yet redeemed is credit, which is bounded by the key's
// deposit and balance, so that cheating a few providers costs a reader more than it gains.
//
// The tabs are written out every few seconds. A crash loses the vouchers since then, unless their readers come back
// with higher ones. The only clock is package time, which tests replace by synctest.
package till

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/metrics"
	"github.com/nilchain/nilchain/offchain/provider/internal/wake"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// Credit is at most these parts of a key's deposit, and of what it can still spend. Half of the deposit is lost by
	// an overdraft, so up to 16 providers cannot be cheated at a profit.
	depositPart, balancePart = 32, 16
	// maxAhead, in shards, is how far a voucher may run ahead of what has been served. Requests overtake each other.
	maxAhead = 64
	// keyLifetime is how long a key is believed, and minLookPause how long if it seems to fall short.
	keyLifetime, minLookPause = time.Minute, time.Second
	// maxTabs bounds memory. Each needs a key with a deposit.
	maxTabs = 1 << 16
)

// Chain is what a till reads of the chain, as a chainview.View has it.
type Chain interface {
	Params() *types.Params
	ReadingKey(ctx context.Context, id types.ReadingKeyID) (*types.QueryReadingKeyResponse, error)
}

// Sender sends redemptions, as a fees.Budget does.
type Sender interface {
	Fee(ctx context.Context, gas uint64) (uint64, error)
	SendOptional(ctx context.Context, msg sdk.Msg, gas uint64) (*chain.Result, error)
}

// Config describes a Till.
type Config struct {
	// Provider is the provider's address, and Worker that of the key which redeems.
	ChainID, Provider, Worker string
	// Path is the file of the vouchers that are not yet redeemed.
	Path string
	// MaxCredit is the most that one key may owe, in unil.
	MaxCredit uint64

	Chain   Chain
	Sender  Sender
	Metrics metrics.Registry
	Log     *slog.Logger
}

// Till is safe for concurrent use.
type Till struct {
	Config
	changed wake.Signal
	taken   prometheus.Counter

	mu   sync.Mutex
	tabs map[types.ReadingKeyID]*tab
	// unsaved is set while the file lacks a change.
	unsaved bool
	// round is closed when the next round of redeeming ends.
	round chan struct{}
}

// tab is the account with one key. Amounts are in unil.
type tab struct {
	// seen is as the chain showed it when it was asked. It is nil for a tab that has only been read from the file.
	seen  *types.QueryReadingKeyResponse
	asked time.Time
	// best is the highest voucher, and rival the highest that has been served of any other signer.
	best, rival types.Voucher
	// served is the price of all that has been served, and redeemed the highest total that the chain has paid.
	served, redeemed uint64
	// credit is the most that the key could owe at its last request.
	credit uint64
	// owing is when best last rose above redeemed, and used when the key last read.
	owing, used time.Time
	// urgent is set while the key has used half of its credit, and stuck if a redemption has just been given up.
	urgent, stuck bool
}

func (t *tab) due() uint64 { return t.best.Total - min(t.best.Total, t.redeemed) }

func (t *tab) pressing() bool { return t.due() > t.credit/2 }

// covers lets a request go on the strength of a later one of the same process, which has overtaken it.
func (t *tab) covers(v types.Voucher, price uint64) bool {
	return v.Total >= t.served+price || v.Signer == t.best.Signer && t.best.Total >= t.served+price
}

// behind is the refusal of a voucher that covers too little. It has what the reader needs to believe that.
func (t *tab) behind(v types.Voucher, price uint64) *transfer.Error {
	refusal := payment("the voucher's total must be at least %d", t.served+price)
	refusal.Tab = &transfer.Tab{Total: t.served}
	rival := t.best
	if rival.Signer == v.Signer {
		rival = t.rival
	}
	if t.best.Total > 0 {
		refusal.Tab.Voucher = transfer.EncodeVoucher(&t.best)
	}
	if rival.Total > 0 {
		refusal.Tab.Rival = transfer.EncodeVoucher(&rival)
	}
	return refusal
}

// Open reads the file, which need not exist.
func Open(config Config) *Till {
	t := &Till{
		Config: config, changed: wake.New(), tabs: map[types.ReadingKeyID]*tab{}, round: make(chan struct{}),
		taken: config.Metrics.Counter("vouchers_taken_total", "Requests that were served for a voucher."),
	}
	config.Metrics.GaugeFunc("unredeemed_unil", "What readers owe by vouchers that are not yet redeemed.", t.owed)
	if err := t.load(); err != nil {
		t.Log.Error("cannot read the vouchers that wait to be redeemed", "err", err)
	}
	return t
}

func (t *Till) owed() (sum float64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, tab := range t.tabs {
		sum += float64(tab.due())
	}
	return sum
}

func payment(format string, args ...any) *transfer.Error {
	return transfer.Errorf(transfer.CodePayment, format, args...)
}

// Charge takes a voucher for that many blobs, and waits for a redemption if the key has used its credit. Its errors are
// the protocol's. If the blobs are not sent after all, the caller calls refund.
func (t *Till) Charge(ctx context.Context, encoded string, blobs uint64) (refund func(), _ error) {
	v, err := transfer.ParseVoucher(encoded)
	if err != nil {
		return nil, err
	}
	account, key, err := t.lookUp(ctx, v.KeyId, keyLifetime)
	if err != nil {
		return nil, err
	}
	if key.Verify(&v, t.ChainID, t.Provider) != nil {
		return nil, payment("the voucher is not signed by reading key %d for this provider", v.KeyId)
	}
	price := blobs * t.Chain.Params().ReadPrice
	for waited, looked := false, false; ; {
		round, err := t.serve(account, v, price, waited)
		switch {
		case err == nil && round == nil:
			t.taken.Inc()
			return func() { t.locked(func() { account.served -= min(price, account.served) }) }, nil
		case err == nil:
			select {
			case <-round:
				waited = true
			case <-ctx.Done():
				return nil, transfer.Errorf(transfer.CodeRetry, "the provider is redeeming this key's vouchers")
			}
		case err.Tab != nil || looked:
			return nil, err
		default:
			// The balance may have been filled since.
			looked = true
			if _, _, err := t.lookUp(ctx, v.KeyId, minLookPause); err != nil {
				return nil, err
			}
		}
	}
}

func (t *Till) locked(do func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	do()
}

// serve charges a tab, or else returns a refusal or the round of redeeming to wait for.
func (t *Till) serve(a *tab, v types.Voucher, price uint64, waited bool) (round <-chan struct{}, _ *transfer.Error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	key, available := &a.seen.Key, a.seen.Key.Available(a.seen.Balance)
	a.credit = min(t.MaxCredit, key.Deposit/depositPart, max(available/balancePart, min(available, price)))
	a.used = time.Now()
	switch {
	case key.Expired(a.seen.Epoch):
		return nil, payment("reading key %d has expired", key.Id)
	case !a.covers(v, price):
		return nil, a.behind(v, price)
	case v.Total <= a.best.Total:
		if v.Signer != a.best.Signer && v.Total > a.rival.Total {
			a.rival = v
		}
	case v.Total > a.redeemed+available:
		return nil, payment("the reading balance of %s, or the cap of its key, is used up", key.Owner)
	default:
		t.take(a, v)
	}
	if a.pressing() && !a.urgent {
		a.urgent = true
		t.changed.Send()
	}
	switch {
	case a.due() <= a.credit:
		a.served += price
		return nil, nil
	case waited && a.stuck:
		return nil, payment("the provider cannot redeem the %d unil that the key owes; "+
			"a larger balance and deposit give more credit", a.due())
	default:
		return t.round, nil
	}
}

func (t *Till) take(a *tab, v types.Voucher) {
	if a.due() == 0 {
		a.owing = time.Now()
	}
	// A total that the key cannot pay must not buy reads for good, once the chain has noted it.
	ahead := maxAhead * mdu.Rows * t.Chain.Params().ReadPrice
	if v.Signer != a.best.Signer {
		a.rival = a.best
	}
	a.best, a.served = v, max(a.served, v.Total-min(v.Total, ahead))
	if !t.unsaved {
		t.unsaved = true
		t.changed.Send()
	}
}

// lookUp returns a key's tab, and asks the chain if it was last asked longer ago than maxAge. While the node is down it
// goes by the last answer.
func (t *Till) lookUp(ctx context.Context, id types.ReadingKeyID, maxAge time.Duration,
) (a *tab, key types.ReadingKey, _ error) {
	known, fresh := false, false
	t.locked(func() {
		a = t.tabs[id]
		if known = a != nil && a.seen != nil; known {
			if key, fresh = a.seen.Key, time.Since(a.asked) < maxAge; !fresh {
				a.asked = time.Now() // Others go on meanwhile.
			}
		}
	})
	if fresh {
		return a, key, nil
	}
	seen, err := t.Chain.ReadingKey(ctx, id)
	switch {
	case chain.IsNotFound(err):
		return nil, key, payment("the provider's node knows no reading key %d", id)
	case err != nil && known:
		return a, key, nil
	case err != nil:
		return nil, key, transfer.Errorf(transfer.CodeRetry, "the provider's node does not answer")
	}
	t.locked(func() { a = t.note(seen) })
	return a, seen.Key, nil
}

// note takes the chain's word. A total that somebody else has redeemed counts as served.
func (t *Till) note(seen *types.QueryReadingKeyResponse) *tab {
	a := t.tabs[seen.Key.Id]
	if a == nil {
		t.makeRoom()
		a = &tab{used: time.Now()}
		t.tabs[seen.Key.Id] = a
	}
	if seen.Total > a.best.Total {
		a.served = max(a.served, seen.Total)
	}
	a.seen, a.asked, a.redeemed = seen, time.Now(), max(a.redeemed, seen.Total)
	return a
}

// makeRoom drops the tab that is owed least among a few.
func (t *Till) makeRoom() {
	const compared = 16
	if len(t.tabs) < maxTabs {
		return
	}
	var least types.ReadingKeyID
	seen := 0
	for id, a := range t.tabs {
		if seen == 0 || a.due() < t.tabs[least].due() {
			least = id
		}
		if seen++; seen == compared {
			break
		}
	}
	delete(t.tabs, least)
}
