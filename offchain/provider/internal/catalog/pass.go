package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// pass takes in new changes, and moves each changed deal on as far as it can go now.
func (c *Catalog) pass(ctx context.Context, readers *sync.WaitGroup) error {
	s, err := c.open(ctx)
	if err != nil {
		return err
	}
	if err := c.takeChanges(); err != nil {
		return err
	}
	var done []disks.Change
	for _, id := range c.due() {
		var finished bool
		if finished, err = c.advance(ctx, s, id, readers); err != nil {
			err = fmt.Errorf("deal %d: %w", id, err)
			break
		}
		if finished {
			c.locked(func() {
				done = append(done, c.deals[id].changes...)
				delete(c.deals, id)
			})
		}
	}
	if len(done) > 0 && s.untidy() {
		readers.Go(func() { c.tidy(ctx, s) })
	}
	return errors.Join(err, c.config.Disks.Journal().Done(done))
}

func (c *Catalog) takeChanges() error {
	if !c.rewind.IsZero() && time.Now().After(c.rewind) {
		c.cursor, c.rewind = 0, time.Time{}
	}
	room := maxFollowed
	c.locked(func() {
		stuck := 0
		for id, p := range c.deals {
			if p.stuck() && !p.reading {
				stuck++
				if stuck > maxFollowed/2 {
					delete(c.deals, id)
					c.rewind = cmp.Or(c.rewind, time.Now().Add(lastRetry))
				}
			}
		}
		room = max(room-len(c.deals), 1)
	})
	// In this order, a store that is indexed meanwhile is not missed.
	indexing := c.config.Disks.Journal().Indexing()
	changes, err := c.config.Disks.Journal().Changes(c.cursor, room)
	c.locked(func() {
		for _, change := range changes {
			p := cmp.Or(c.deals[change.Deal], new(progress))
			if !slices.Contains(p.changes, change) {
				p.changes = append(p.changes, change)
			}
			c.deals[change.Deal] = p
		}
		c.unread = indexing || len(changes) == room
	})
	if len(changes) > 0 {
		c.cursor = changes[len(changes)-1].Sequence
	}
	if len(changes) == room {
		c.wake.Send()
	} else if c.rewind.IsZero() {
		// Changes are not synced in the order of their numbers, so none may be passed for good.
		c.cursor = 0
	}
	return err
}

// due returns the deals to look at now, those that have failed least first.
func (c *Catalog) due() []types.DealID {
	c.mu.Lock()
	defer c.mu.Unlock()
	due := slices.DeleteFunc(slices.Collect(maps.Keys(c.deals)), func(id types.DealID) bool {
		return c.deals[id].reading || time.Now().Before(c.deals[id].retry)
	})
	slices.SortFunc(due, func(a, b types.DealID) int {
		return cmp.Or(cmp.Compare(c.deals[a].failures, c.deals[b].failures), cmp.Compare(a, b))
	})
	return due
}

// advance reports whether the catalog is up to date on a deal. If it is an active aggregate and a
// reader is free, its index is read in the background.
func (c *Catalog) advance(ctx context.Context, s *store, id types.DealID, readers *sync.WaitGroup) (bool, error) {
	held, err := c.config.Disks.SlotsOf(ctx, id)
	if err != nil {
		return false, err
	}
	if len(held) == 0 {
		err := s.forget(id)
		return err == nil, err
	}
	if listed, err := s.lists(id); err != nil || listed || id.IsHistory() {
		return err == nil, err
	}
	var p *progress
	var waiting bool
	c.locked(func() { p, waiting = c.deals[id], c.deals[id].queued })
	if waiting && len(c.readers) == maxReaders {
		return false, nil
	}
	// A deal that is not found may be beyond a node that lags. If it is gone, its slots go too.
	deal, err := c.deal(ctx, id)
	if err != nil && !chain.IsNotFound(err) {
		return false, err
	}
	if err == nil && (!isAggregate(&deal) || !deal.Status.Live()) {
		return true, nil
	}
	readable := deal.Status.Readable()
	c.locked(func() { p.queued, p.pending = readable, !readable })
	if !readable {
		return false, nil
	}
	select {
	case c.readers <- struct{}{}:
	default:
		return false, nil
	}
	c.locked(func() { p.reading = true })
	readers.Go(func() {
		err := c.read(ctx, s, &deal)
		<-c.readers
		c.finish(ctx, id, p, err)
	})
	return false, nil
}

func (c *Catalog) finish(ctx context.Context, id types.DealID, p *progress, err error) {
	c.locked(func() {
		p.reading, p.queued = false, err != nil
		if err != nil {
			p.retry = time.Now().Add(retry.BackOff{First: firstRetry, Longest: lastRetry}.After(p.failures))
			p.failures++
		}
	})
	if err != nil && ctx.Err() == nil {
		c.config.Log.Warn("cannot read an aggregate's index; it will be tried again", "deal", id, "err", err)
	}
	c.wake.Send()
}

func (c *Catalog) tidy(ctx context.Context, s *store) {
	if err := s.tidy(ctx); err != nil && ctx.Err() == nil {
		c.config.Log.Warn("cannot tidy the catalog", "err", err)
	}
}
