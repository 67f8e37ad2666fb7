package provider

import (
	"cmp"
	"context"
	"time"

	"golang.org/x/time/rate"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	scrubKey = "scrub"
	// scrubSaveInterval is the most reading that a crash repeats.
	scrubSaveInterval = time.Minute
)

// scrubProgress is kept in the store, so that a pass outlives restarts and a wiped store starts one.
type scrubProgress struct {
	Started  time.Time `json:"started"`
	Finished bool      `json:"finished"`
	// The next shard to read.
	Deal types.DealID `json:"deal"`
	Slot uint32       `json:"slot"`
	MDU  uint64       `json:"mdu"`
	// Unhealed says that damage was waiting. A restart forgets where, and so needs another pass.
	Unhealed bool `json:"unhealed"`
}

// scrub reads, pass after pass, every shard that the chain says the provider holds.
func (p *provider) scrub(ctx context.Context) {
	if p.config.ScrubRate == 0 {
		return
	}
	var progress scrubProgress
	if err := p.store.readNote(scrubKey, &progress); err != nil {
		progress = scrubProgress{Finished: true}
	}
	if progress.Unhealed {
		p.scrubSoon.ring()
	}
	defer p.saveScrub(&progress)
	limiter := rate.NewLimiter(rate.Limit(p.config.ScrubRate), len(buffer{}))
	for {
		if progress.Finished {
			interval := time.Duration(p.config.ScrubInterval)
			if !p.scrubSoon.wait(ctx, min(time.Until(progress.Started.Add(interval)), interval)) {
				return
			}
			progress = scrubProgress{Started: time.Now()}
		}
		if err := p.scrubPass(ctx, limiter, &progress); err != nil {
			p.log.Debug("the search for damage is held up", "err", err)
			if !worker.Pause(ctx, surveyInterval) {
				return
			}
			continue
		}
		progress.Finished = true
		p.saveScrub(&progress)
		p.metrics.scrubPasses.Inc()
	}
}

func (p *provider) scrubPass(ctx context.Context, limiter *rate.Limiter, progress *scrubProgress) error {
	holdings, _, err := listHoldings(ctx, p.chain, p.address, false)
	if err != nil {
		return err
	}
	b := newBuffer()
	defer b.release()
	saved := time.Now()
	for _, h := range holdings {
		order := cmp.Or(cmp.Compare(h.DealId, progress.Deal), cmp.Compare(h.Slot, progress.Slot))
		if order < 0 || h.State == types.HoldingFilling {
			continue
		} else if order > 0 {
			progress.Deal, progress.Slot, progress.MDU = h.DealId, h.Slot, 0
		}
		for ; progress.MDU < h.Shards && ctx.Err() == nil; progress.MDU++ {
			if err := p.scrubShard(ctx, limiter, shardID{slotID{h.DealId, h.Slot}, progress.MDU}, b); err != nil {
				return err
			}
			if time.Since(saved) > scrubSaveInterval {
				saved = time.Now()
				p.saveScrub(progress)
			}
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return nil
}

func (p *provider) scrubShard(ctx context.Context, limiter *rate.Limiter, id shardID, b *buffer) error {
	// A shard that is not there costs no reading.
	err := p.store.read(id, nil, 0)
	if err == nil {
		if err := limiter.WaitN(ctx, len(b)); err != nil {
			return err
		}
		err = p.store.read(id, b[:], 0)
		p.metrics.scrubbed.Add(float64(len(b)))
	}
	if err != nil {
		p.tasks.damaged(id)
	}
	return nil
}

func (p *provider) saveScrub(progress *scrubProgress) {
	_, damaged := p.tasks.backlog()
	progress.Unhealed = damaged > 0
	if err := p.store.writeNote(scrubKey, progress); err != nil {
		p.log.Warn("cannot note how far the search for damage has come", "err", err)
	}
}
