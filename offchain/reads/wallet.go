// Package reads pays providers for what is read from them.
//
// A Wallet holds one of an account's reading keys. With each request it signs a voucher for the running total that the
// key owes that provider. It stores nothing: a provider that knows a higher total shows the voucher, or else the chain
// has it. So any number of processes can share a key, and one that is killed leaves nothing to mend.
//
// A provider that takes a voucher and sends nothing gains the price of the requests that were under way. The wallet
// then pays it no more, but for one shard's price a minute and a sixteenth of what it does deliver.
package reads

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// viewLifetime is how long the balance and the price are believed, and how long a failure to fund is.
	viewLifetime = 30 * time.Second
	// minLookPause keeps refusals from flooding the node with queries.
	minLookPause = time.Second
	// lookTime bounds the delay that a silent node adds to a read, and fundTime that of a payment.
	lookTime, fundTime = 3 * time.Second, time.Minute
	// payTime is how long a wallet that funds itself pays a provider, before it tries the free allowance again.
	payTime = 10 * time.Minute
)

var (
	errNoKey = errors.New("the reading key is not on chain, or has expired")
	errEmpty = errors.New("the reading balance is used up")
	errWaste = errors.New("it has been paid for blobs that it did not send")
)

// Node is what a wallet needs of a chain.Client.
type Node interface {
	ChainID() string
	Nilstore() types.QueryClient
}

// Config describes a Wallet.
type Config struct {
	Key Key
	// Connect returns the node, and may dial it first.
	Connect func(context.Context) (Node, error)
	// Fund, if set, is called to add to a balance that is below Low. Such a wallet pays a provider only once that has
	// asked for money.
	Fund func(context.Context, Order) error
	Low  uint64
}

// Connected is the Connect of a program that has its node already.
func Connected(node Node) func(context.Context) (Node, error) {
	return func(context.Context) (Node, error) { return node, nil }
}

// Wallet pays for the reads of any number of clients. It is safe for concurrent use.
type Wallet struct {
	config Config
	// signer tells this wallet's vouchers from those of others with the same key.
	signer uint64
	// turn is held to ask the node or to fund.
	turn *semaphore.Weighted

	mu   sync.Mutex
	view view
	tabs map[string]*tab
	// funded is when Fund was last called, and unfunded is why that failed.
	funded   time.Time
	unfunded error
}

// view is the key as the chain last showed it.
type view struct {
	asked   time.Time
	chainID string
	key     types.ReadingKey
	// price is that of a blob, and left what the key could spend then, less what has been signed since.
	price, left uint64
	// problem says why there is no key.
	problem error
}

// NewWallet does not connect.
func NewWallet(config Config) *Wallet {
	signer := rand.Uint64() //nolint:gosec // It is no secret.
	return &Wallet{config: config, signer: signer, turn: semaphore.NewWeighted(1), tabs: map[string]*tab{}}
}

// Payer is for this module's clients. A nil wallet has none.
func (w *Wallet) Payer() transfer.Payer {
	if w == nil {
		return nil
	}
	return payer{w}
}

type payer struct{ *Wallet }

// Offer implements transfer.Payer.
func (w payer) Offer(ctx context.Context, provider string, blobs uint64) transfer.Offer {
	o := &offer{Wallet: w.Wallet, provider: provider, blobs: blobs}
	w.mu.Lock()
	t := w.tabs[provider]
	o.holdsBack = w.config.Fund != nil && (t == nil || time.Now().After(t.payUntil))
	w.mu.Unlock()
	if !o.holdsBack {
		w.prepare(ctx, viewLifetime)
		o.sign()
	}
	return o
}

// prepare reads the key again if its view is that old, and funds it if it is low.
func (w *Wallet) prepare(ctx context.Context, maxAge time.Duration) {
	if stale, low := w.needs(maxAge); !stale && !low || w.turn.Acquire(ctx, 1) != nil {
		return
	}
	defer w.turn.Release(1)
	// Other requests wait for this work, so it outlasts the one that began it.
	ctx = context.WithoutCancel(ctx)
	if stale, low := w.needs(maxAge); stale || low {
		w.look(ctx)
	}
	if _, low := w.needs(maxAge); low {
		w.fund(ctx)
	}
}

func (w *Wallet) needs(maxAge time.Duration) (look, fund bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	age := time.Since(w.view.asked)
	mayFund := w.config.Fund != nil && (w.unfunded == nil || time.Since(w.funded) > viewLifetime)
	return age > maxAge, mayFund && w.view.left < w.config.Low && time.Since(w.funded) > minLookPause
}

// look keeps the last view if the node does not answer: providers may well take vouchers all the same.
func (w *Wallet) look(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, lookTime)
	defer cancel()
	next, err := w.query(ctx)
	w.mu.Lock()
	defer w.mu.Unlock()
	if err != nil {
		next = w.view
		if next.key.Id == 0 {
			next.problem = fmt.Errorf("cannot look the reading key up: %w", err)
		}
	}
	if next.key.Id != w.view.key.Id {
		for _, t := range w.tabs {
			t.restart()
		}
	}
	next.asked = time.Now()
	w.view = next
}

func (w *Wallet) query(ctx context.Context) (view, error) {
	node, err := w.config.Connect(ctx)
	if err != nil {
		return view{}, err
	}
	found, err := node.Nilstore().Reads(ctx, &types.QueryReadsRequest{Owner: w.config.Key.Owner})
	if err != nil {
		return view{}, err
	}
	for _, key := range found.Keys {
		if bytes.Equal(key.PublicKey, w.config.Key.Public()) && !key.Expired(found.Epoch) {
			left := key.Available(found.Balance.Amount.BigInt().Uint64())
			return view{chainID: node.ChainID(), key: key, price: found.Price, left: left}, nil
		}
	}
	return view{problem: errNoKey}, nil
}

func (w *Wallet) fund(ctx context.Context) {
	paying, cancel := context.WithTimeout(ctx, fundTime)
	defer cancel()
	w.mu.Lock()
	order := Order{Key: w.config.Key, Terms: w.view.key}
	w.mu.Unlock()
	err := w.config.Fund(paying, order)
	w.look(ctx)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.funded, w.unfunded = time.Now(), err
}

// redeemed asks the chain for the key's total with a provider. It is 0 if the node does not say.
func (w *Wallet) redeemed(ctx context.Context, id types.ReadingKeyID, provider string) uint64 {
	ctx, cancel := context.WithTimeout(ctx, lookTime)
	defer cancel()
	node, err := w.config.Connect(ctx)
	if err != nil {
		return 0
	}
	found, _ := node.Nilstore().ReadingKey(ctx, &types.QueryReadingKeyRequest{KeyId: uint64(id), Provider: provider})
	return found.GetTotal()
}

func (w *Wallet) sign(v view, provider string, total uint64) string {
	voucher := &types.Voucher{KeyId: v.key.Id, Total: total, Signer: w.signer}
	voucher.Signature = ed25519.Sign(w.config.Key.Private, voucher.SignBytes(v.chainID, v.key.Owner, provider))
	return transfer.EncodeVoucher(voucher)
}
