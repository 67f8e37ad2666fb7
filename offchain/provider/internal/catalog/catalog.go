// Package catalog lets a provider tell where a file lies in the aggregates that
// it has a slot of, and serve that file. It knows only what each deal's own index
// says, which it reads from the deal's providers. All that it stores can be made
// again.
package catalog

import (
	"context"
	"log/slog"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/wake"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// idleInterval paces passes when nobody is asking, and minInterval when many are.
	idleInterval = 3 * time.Second
	minInterval  = 50 * time.Millisecond
	// passShare stretches both, so that passes take a small part of the time.
	passShare = 5
	// maxReaders bounds the indexes being read, and maxFetches the files being served.
	maxReaders = 2
	maxFetches = 8

	firstRetry = 500 * time.Millisecond
	lastRetry  = 10 * time.Minute
	// promptTries is how often a deal may fail before answers stop waiting for it.
	promptTries = 3

	// At most maxFollowed deals are in hand at once. Those that wait or keep failing get half of the
	// places, and beyond that are left in the journal, to be taken up again after lastRetry.
	maxFollowed = 2048
)

// Chain is the connection to the chain.
type Chain interface {
	ChainID() string
	Nilstore() types.QueryClient
	WaitHeight(ctx context.Context, height int64) (int64, error)
}

// Config is what a catalog takes from its provider.
type Config struct {
	// Dir is the folder of the catalog's own store.
	Dir       string
	Chain     Chain
	Transfer  *transfer.Client
	Committer kzg.Committer
	Log       *slog.Logger
	// Disks says which deals the provider has shards of. Others are forgotten.
	Disks *disks.Set
	// Admit returns the protocol's error if a file at those places is not to be served for a request.
	Admit func(*http.Request, []transfer.Place) error
}

// Catalog maps files to their places. It is safe for concurrent use.
type Catalog struct {
	config  Config
	fetches *throttle.Gate
	// wake asks for a pass.
	wake wake.Signal
	// readers has a token for each index being read.
	readers chan struct{}

	mu sync.Mutex
	// store is nil unless Run has it open.
	store *store
	// deals has those whose changes have been read from the journal, and are not yet dealt with.
	deals map[types.DealID]*progress
	// unread says that the last pass did not come to the end of the journal.
	unread bool
	// nextPass is closed at the end of a pass that has not begun yet.
	nextPass chan struct{}

	// Only passes use these. cursor is the last change read, and rewind is when to read again from
	// the first, if a deal has been put aside.
	cursor uint64
	rewind time.Time
}

// progress is how far a changed deal has come.
type progress struct {
	changes []disks.Change
	reading bool
	// queued deals are active aggregates that wait to be read, and pending ones are not active yet.
	queued, pending bool
	failures        int
	retry           time.Time
}

func (p *progress) stuck() bool { return p.pending || p.failures >= promptTries }

// New returns a catalog that does nothing until it is Run.
func New(config Config) *Catalog {
	return &Catalog{
		config: config, fetches: throttle.NewGate(maxFetches), wake: wake.New(),
		readers: make(chan struct{}, maxReaders), deals: map[types.DealID]*progress{}, nextPass: make(chan struct{}),
	}
}

// Run follows the journal of the provider's disks until ctx ends, so its work grows with what changes
// and not with what is held. It outlasts any fault.
func (c *Catalog) Run(ctx context.Context) {
	var readers sync.WaitGroup
	defer c.close()
	defer readers.Wait()
	for lastProblem := ""; ; {
		began, passed := time.Now(), make(chan struct{})
		c.locked(func() { passed, c.nextPass = c.nextPass, passed })
		if err := c.pass(ctx, &readers); err == nil {
			close(passed)
			lastProblem = ""
		} else if ctx.Err() == nil && err.Error() != lastProblem {
			lastProblem = err.Error()
			c.config.Log.Warn("cannot update the catalog of aggregates", "err", err)
		}
		if !retry.Pause(ctx, max(minInterval, min(passShare*time.Since(began), time.Minute))) {
			return
		}
		if !c.wake.Wait(ctx, idleInterval) {
			return
		}
	}
}

func (c *Catalog) locked(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
}

func (c *Catalog) opened() *store {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.store
}

// open starts afresh if the store has been found damaged.
func (c *Catalog) open(ctx context.Context) (*store, error) {
	if s := c.opened(); s != nil && !s.damaged.Load() {
		return s, nil
	} else if s != nil {
		c.close()
		if err := os.RemoveAll(c.config.Dir); err != nil {
			return nil, err
		}
	}
	replay := func() error { return c.config.Disks.Journal().Replay(ctx) }
	s, err := openStore(c.config.Dir, c.config.Chain.ChainID(), replay)
	c.locked(func() { c.store = s })
	return s, err
}

func (c *Catalog) close() {
	if s := c.opened(); s != nil {
		c.locked(func() { c.store = nil })
		_ = s.Close() // every commit is synced already
	}
}

// catchUp reports whether, before ctx ended, the catalog had listed every deal
// that was active at the height, other than those that keep failing.
func (c *Catalog) catchUp(ctx context.Context, height int64) bool {
	if height > 0 {
		if _, err := c.config.Chain.WaitHeight(ctx, height); err != nil {
			return false
		}
	}
	for behind := true; behind; {
		var passed chan struct{}
		c.locked(func() { passed = c.nextPass })
		c.wake.Send()
		select {
		case <-ctx.Done():
			return false
		case <-passed:
		}
		c.locked(func() {
			behind = c.unread
			for _, p := range c.deals {
				behind = behind || p.queued && !p.stuck()
			}
		})
	}
	return true
}
