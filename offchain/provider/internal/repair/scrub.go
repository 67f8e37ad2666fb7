package repair

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	scrubNote = "scrub"
	// scrubSaveInterval is the most reading that a crash repeats.
	scrubSaveInterval = time.Minute
	// scrubRetry is the pause before a pass that is held up goes on.
	scrubRetry = 2 * time.Second
)

// scrubProgress is kept in the index, so that a pass outlives restarts and a new index starts one.
type scrubProgress struct {
	Started  time.Time `json:"started"`
	Finished bool      `json:"finished"`
	// The next shard to read.
	Deal types.DealID `json:"deal"`
	Slot uint32       `json:"slot"`
	MDU  uint64       `json:"mdu"`
	// Unhealed says that damage was waiting. A restart forgets where, and so needs another pass.
	Unhealed bool `json:"unhealed"`

	saved time.Time
}

// Notes keeps small structs through restarts.
type Notes interface {
	Read(name string, into any) error
	Write(name string, note any) error
}

// Scrubber searches for damage, and hands what it finds to a Repairer.
type Scrubber struct {
	*Repairer
	notes         Notes
	limiter       *rate.Limiter
	interval      time.Duration
	bytes, passes prometheus.Counter
	progress      scrubProgress
}

// NewScrubber returns a Scrubber that reads that many bytes a second, and starts a pass once in each interval.
func NewScrubber(r *Repairer, notes Notes, bytesPerSecond uint64, interval time.Duration) *Scrubber {
	return &Scrubber{
		Repairer: r, notes: notes, interval: interval,
		limiter: rate.NewLimiter(rate.Limit(bytesPerSecond), len(shard.Buffer{})),
		bytes:   r.Metrics.Counter("scrubbed_bytes_total", "Bytes read in search of damage."),
		passes:  r.Metrics.Counter("scrub_passes_total", "Finished searches for damage."),
	}
}

// Run reads, pass after pass, every shard that the chain says the provider holds. At a rate of 0 it returns at once.
func (s *Scrubber) Run(ctx context.Context) {
	if s.limiter.Limit() == 0 {
		return
	}
	if err := s.notes.Read(scrubNote, &s.progress); err != nil {
		s.progress = scrubProgress{Finished: true}
	}
	if s.progress.Unhealed {
		s.scrubSoon.Send()
	}
	defer s.save()
	for {
		if s.progress.Finished {
			if !s.scrubSoon.Wait(ctx, min(time.Until(s.progress.Started.Add(s.interval)), s.interval)) {
				return
			}
			s.progress = scrubProgress{Started: time.Now()}
		}
		if err := s.pass(ctx); err != nil {
			s.Log.Debug("the search for damage is held up", "err", err)
			if !retry.Pause(ctx, scrubRetry) {
				return
			}
			continue
		}
		s.progress.Finished = true
		s.save()
		s.passes.Inc()
	}
}

// pass takes the holdings a page at a time, as a pass can outlast the node's memory of a height.
func (s *Scrubber) pass(ctx context.Context) error {
	for {
		var page []types.Holding
		filter := types.QueryHoldingsRequest{FirstDealId: uint64(s.progress.Deal)}
		_, err := s.Chain.EachHolding(ctx, filter, func(h types.Holding) bool {
			if h.DealId >= s.progress.Deal {
				page = append(page, h)
			}
			return len(page) < types.MaxPageSize
		})
		if err == nil {
			err = s.readHoldings(ctx, page)
		}
		if err != nil || len(page) < types.MaxPageSize {
			return err
		}
	}
}

func (s *Scrubber) readHoldings(ctx context.Context, holdings []types.Holding) error {
	b := shard.NewBuffer()
	defer b.Release()
	for _, h := range holdings {
		order := cmp.Or(cmp.Compare(h.DealId, s.progress.Deal), cmp.Compare(h.Slot, s.progress.Slot))
		if order < 0 {
			continue
		} else if order > 0 {
			s.progress.Deal, s.progress.Slot, s.progress.MDU = h.DealId, h.Slot, 0
		}
		for ; h.State != types.HoldingFilling && s.progress.MDU < h.Shards && ctx.Err() == nil; s.progress.MDU++ {
			if err := s.readShard(ctx, disks.NewSlot(h.DealId, h.Slot).Shard(s.progress.MDU), b); err != nil {
				return err
			}
			if time.Since(s.progress.saved) > scrubSaveInterval {
				s.save()
			}
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return nil
}

func (s *Scrubber) readShard(ctx context.Context, id disks.Shard, b *shard.Buffer) error {
	// A shard that is not there costs no reading.
	err := s.Disks.Read(ctx, id, nil, 0)
	if err == nil {
		if err := s.limiter.WaitN(ctx, len(b)); err != nil {
			return err
		}
		err = s.Disks.Read(ctx, id, b[:], 0)
		s.bytes.Add(float64(len(b)))
	}
	// Shards on a disk that is away, or under a map that is being repaired, may well be intact.
	if err == nil || errors.Is(err, disks.ErrAway) || errors.Is(err, pack.ErrMapDamaged) || ctx.Err() != nil {
		return ctx.Err()
	}
	return s.damagedInTurn(ctx, id)
}

func (s *Scrubber) save() {
	_, damaged := s.backlog()
	s.progress.Unhealed, s.progress.saved = damaged > 0, time.Now()
	if err := s.notes.Write(scrubNote, s.progress); err != nil {
		s.Log.Warn("cannot note how far the search for damage has come", "err", err)
	}
}
