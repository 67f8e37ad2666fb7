// Package locate asks providers where in their aggregates a file lies.
//
// A search waits for its turn, asks the providers with the most slots, and has its caller try the places that they
// name as the answers come in, the place with the most votes first. Nothing that a provider says is believed: the
// caller checks the file at each place.
//
// It ends when the caller has what it wants, or soon after all providers but a few have answered, and at the latest
// after the timeout. Its requests are cancelled when it returns, and it gives up its turn once they have ended.
package locate

import (
	"context"
	"errors"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// maxSearches bounds the searches that are asking providers.
	maxSearches = 16
	// A search that found nothing stands for missBlocks and at most missTime. Storing a file takes more
	// blocks than that, so whoever stores it after a miss finds it.
	missBlocks = 3
	missTime   = 10 * time.Second
	// silenceTime is how long a provider that has let a search time out is not waited for.
	silenceTime = time.Minute
	// remembered bounds the misses.
	remembered = 4096
)

// ErrBusy reports a search that did not get its turn in time.
var ErrBusy = errors.New("too many searches are under way")

// Chain is what a search needs of the chain. Providers heeds chain.AtHeight.
type Chain interface {
	Height(ctx context.Context) (int64, error)
	Providers(ctx context.Context) ([]types.Provider, error)
}

// Providers is what a search asks of providers. A transfer.Client is one.
type Providers interface {
	Locate(ctx context.Context, endpoint string, name piece.Name, height int64) (transfer.Places, error)
}

// Locator is what a client's searches share. No other read waits for them. It is safe for concurrent use.
type Locator struct {
	chain         Chain
	providers     Providers
	timeout, wait time.Duration
	// turns has a token for each search that is asking.
	turns  chan struct{}
	misses *lru.Cache[piece.Name, miss]
	silent transfer.Health[string]
}

type miss struct {
	Tally
	height int64
	at     time.Time
}

// New returns a Locator that gives providers the timeout to answer in. Unless wait is zero, a search waits only that
// long for its turn.
func New(chain Chain, providers Providers, timeout, wait time.Duration) *Locator {
	l := &Locator{chain: chain, providers: providers, timeout: timeout, wait: wait}
	l.turns = make(chan struct{}, maxSearches)
	l.misses, _ = lru.New[piece.Name, miss](remembered) // fails only for a size below 1
	l.silent.Memory = silenceTime
	return l
}

func (l *Locator) enter(ctx context.Context) error {
	if l.wait > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, l.wait, ErrBusy)
		defer cancel()
	}
	select {
	case l.turns <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (l *Locator) leave() { <-l.turns }

func (l *Locator) missed(name piece.Name, height int64) (Tally, bool) {
	if m, found := l.misses.Get(name); found && height < m.height+missBlocks && time.Since(m.at) < missTime {
		return m.Tally, true
	}
	return Tally{}, false
}

func (l *Locator) wasSilent(endpoint string) bool { return l.silent.Shunned(endpoint) }

// noteAnswer starts the silence afresh at each long wait, and ends it at an answer.
func (l *Locator) noteAnswer(endpoint string, err error, waitedLong bool) {
	if err == nil || waitedLong {
		l.silent.Forget(endpoint)
	}
	if err != nil && waitedLong {
		l.silent.Blame(endpoint, transfer.Fault{Err: err}, retry.BackOff{First: silenceTime, Longest: silenceTime})
	}
}
