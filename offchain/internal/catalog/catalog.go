// Package catalog lets a provider tell where a file lies in the aggregates that
// it has a slot of, and serve that file. It knows only what each deal's own index
// says, which it reads from the deal's providers. All that it stores can be made
// again.
package catalog

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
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
)

// Config is what a catalog takes from its provider.
type Config struct {
	// Dir is the folder of the catalog's own store.
	Dir       string
	Chain     *chain.Client
	Transfer  *transfer.Client
	Committer kzg.Committer
	Log       *slog.Logger
	// Held lists the deals of which the provider has shards. Others are forgotten.
	Held func() ([]types.DealID, error)
}

// Catalog maps files to their places. It is safe for concurrent use.
type Catalog struct {
	config  Config
	fetches *worker.Gate
	// wake asks for a pass.
	wake chan struct{}
	// readers has a token for each index being read.
	readers chan struct{}

	mu sync.Mutex
	// store is nil unless Run has it open.
	store *store
	deals map[types.DealID]*progress
	// nextPass is closed at the end of a pass that has not begun yet.
	nextPass chan struct{}
}

// progress is how far a held deal has come.
type progress struct {
	listed, reading bool
	// queued deals are active aggregates that wait to be read.
	queued   bool
	failures int
	retry    time.Time
}

// New returns a catalog that does nothing until it is Run.
func New(config Config) *Catalog {
	return &Catalog{
		config: config, fetches: worker.NewGate(maxFetches), wake: make(chan struct{}, 1), readers: make(chan struct{}, maxReaders),
		deals: map[types.DealID]*progress{}, nextPass: make(chan struct{}),
	}
}

// Run follows the provider's holdings until ctx ends. It outlasts any fault.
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
		if !worker.Pause(ctx, max(minInterval, min(passShare*time.Since(began), time.Minute))) {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-c.wake:
		case <-time.After(idleInterval):
		}
	}
}

func (c *Catalog) locked(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
}

func (c *Catalog) ring() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *Catalog) opened() *store {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.store
}

func (c *Catalog) open() (*store, error) {
	if s := c.opened(); s != nil {
		return s, nil
	}
	s, listed, err := openStore(c.config.Dir, c.config.Chain.ChainID())
	if err != nil {
		return nil, err
	}
	c.locked(func() {
		c.store = s
		for _, id := range listed {
			c.deals[id] = &progress{listed: true}
		}
	})
	return s, nil
}

func (c *Catalog) close() {
	if s := c.opened(); s != nil {
		c.locked(func() { c.store = nil })
		_ = s.Close() // every commit is synced already
	}
}

// pass forgets the deals that are gone, and starts on those that are new.
func (c *Catalog) pass(ctx context.Context, readers *sync.WaitGroup) error {
	s, err := c.open()
	if err != nil {
		return err
	}
	held, err := c.config.Held()
	if err != nil {
		return err
	}
	due, gone := c.compare(held)
	for _, id := range gone {
		if err := s.forget(id); err != nil {
			return err
		}
		c.locked(func() { delete(c.deals, id) })
	}
	for _, id := range due {
		if err := c.start(ctx, s, id, readers); err != nil {
			return fmt.Errorf("deal %d: %w", id, err)
		}
	}
	if len(gone) > 0 {
		_, err = s.Collect(ctx)
	}
	return err
}

// compare returns the held deals to look at now, those that have never failed
// first, and the known deals that are no longer held.
func (c *Catalog) compare(held []types.DealID) (due, gone []types.DealID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var again []types.DealID
	kept := make(map[types.DealID]bool, len(held))
	for _, id := range held {
		if c.deals[id] == nil {
			c.deals[id] = new(progress)
		}
		switch p := c.deals[id]; {
		case kept[id] || p.listed || p.reading || time.Now().Before(p.retry):
		case p.failures == 0:
			due = append(due, id)
		default:
			again = append(again, id)
		}
		kept[id] = true
	}
	for id, p := range c.deals {
		if !kept[id] && !p.reading {
			gone = append(gone, id)
		}
	}
	return append(due, again...), gone
}

// start reads a deal's index in the background, if it has one and a reader is free.
func (c *Catalog) start(ctx context.Context, s *store, id types.DealID, readers *sync.WaitGroup) error {
	var p *progress
	var waiting bool
	c.locked(func() { p, waiting = c.deals[id], c.deals[id].queued })
	if waiting && len(c.readers) == maxReaders {
		return nil
	}
	deal, err := c.deal(ctx, id)
	if err != nil && !chain.IsNotFound(err) {
		return err
	}
	switch {
	case err == nil && !isAggregate(&deal):
		err = s.list(id, nil)
		c.locked(func() { p.listed = err == nil })
		return err
	case !deal.Status.Readable():
		c.locked(func() { p.queued = false })
		return nil
	}
	c.locked(func() { p.queued = true })
	select {
	case c.readers <- struct{}{}:
	default:
		return nil
	}
	c.locked(func() { p.reading = true })
	readers.Go(func() {
		err := c.read(ctx, s, &deal)
		<-c.readers
		c.finish(ctx, id, p, err)
	})
	return nil
}

func (c *Catalog) finish(ctx context.Context, id types.DealID, p *progress, err error) {
	c.locked(func() {
		if p.reading, p.listed = false, err == nil; err != nil {
			p.retry = time.Now().Add(min(firstRetry<<min(p.failures, 20), lastRetry))
			p.failures++
		}
	})
	if err != nil && ctx.Err() == nil {
		c.config.Log.Warn("cannot read an aggregate's index; it will be tried again", "deal", id, "err", err)
	}
	c.ring()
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
		c.ring()
		select {
		case <-ctx.Done():
			return false
		case <-passed:
		}
		behind = false
		c.locked(func() {
			for _, p := range c.deals {
				behind = behind || p.queued && !p.listed && p.failures < promptTries
			}
		})
	}
	return true
}
