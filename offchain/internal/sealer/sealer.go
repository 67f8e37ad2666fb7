// Package sealer keeps files on a worker's disk until they fill a deal or have waited long enough, and
// then has them stored as an aggregate. A worker that is killed at any point loses none, and pays once.
package sealer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	firstRetry = time.Second
	lastRetry  = time.Minute
	// cheapestSize is the padded size below which a deal gets no cheaper.
	cheapestSize = mdu.Blobs * kzg.BlobSize
)

// Packed is an aggregate with its bytes.
type Packed struct {
	*aggregate.Aggregate
	Data io.ReaderAt
}

// Sealer empties a Queue.
type Sealer struct {
	*Queue
	Log *slog.Logger
	// Patience says how long a file may wait for others.
	Patience func() time.Duration
	// Deal makes an aggregate an active deal. What it adds to changes is committed as the files leave the queue.
	Deal func(ctx context.Context, packed Packed, changes *pack.Batch) (types.DealID, error)
	// Dropped is told of files that the disk has damaged, once they have left the queue.
	Dropped func([]piece.CID)

	// resumed is set if the last batch that was tried was an unfinished one, so that a new one has the next turn.
	resumed bool
	failing atomic.Bool
	sealed  atomic.Uint64
}

// Failing reports whether the last try to seal has failed, or a batch that has failed is still unfinished.
func (s *Sealer) Failing() bool { return s.failing.Load() }

// Register adds the metrics of the queue and of its deals.
func (s *Sealer) Register(registry prometheus.Registerer) {
	registry.MustRegister(
		prometheus.NewGaugeFunc(
			prometheus.GaugeOpts{Name: "queue_bytes", Help: "Bytes that wait for a deal, as max-queue counts them."},
			func() float64 { return float64(s.Load()) }),
		prometheus.NewCounterFunc(prometheus.CounterOpts{Name: "deals_total", Help: "Deals that became active."},
			func() float64 { return float64(s.sealed.Load()) }))
}

// Run seals until ctx ends. No failure ends it sooner.
func (s *Sealer) Run(ctx context.Context) {
	backOff := retry.BackOff{First: firstRetry, Longest: lastRetry}
	for ctx.Err() == nil {
		err := s.step(ctx)
		if ctx.Err() != nil {
			return
		}
		s.failing.Store(err != nil || s.failing.Load() && len(s.unfinished()) > 0)
		if err == nil {
			backOff.Reset()
			continue
		}
		pause := backOff.Next()
		s.Log.Error("cannot seal a deal; its files are kept", "retry_in", pause, "err", err)
		retry.Pause(ctx, pause)
	}
}

// step waits for a batch, and tries to seal it. If it is too dear, smaller ones are tried at once.
func (s *Sealer) step(ctx context.Context) error {
	for most := s.fullSize; ; {
		b, err := s.nextBatch(ctx, most)
		if err != nil {
			return err
		}
		err = s.seal(ctx, b)
		if err == nil || ctx.Err() != nil {
			return err
		}
		// A batch that has a usable deal is kept, as another plan would be paid for again.
		if !errors.Is(err, payer.ErrNoDeal) && !errors.Is(err, types.ErrDealStatus) {
			s.postpone(b)
			return err
		}
		unrecorded := s.finish(b, nil, new(pack.Batch))
		if unrecorded != nil {
			return unrecorded
		}
		if !payer.TooDear(err) || b.Size <= cheapestSize || len(b.Files) == 1 {
			return err
		}
		most = min(most, b.Size/2)
	}
}

// nextBatch returns by turns a new batch, of at most so many padded bytes, and the unfinished one whose turn it
// is. It waits if there is neither.
func (s *Sealer) nextBatch(ctx context.Context, most uint64) (*batch, error) {
	for {
		unfinished := s.unfinished()
		if len(unfinished) > 0 && !s.resumed {
			s.resumed = true
			return unfinished[0], nil
		}
		s.resumed = false
		b, wait, err := s.plan(most)
		if b != nil || err != nil {
			return b, err
		}
		if len(unfinished) > 0 {
			continue
		}
		var aged <-chan time.Time
		if wait > 0 {
			aged = time.After(wait)
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-s.arrived:
		case <-aged:
		}
	}
}

// plan begins a batch if one is due. Otherwise it says when one will be, or returns zero if that is not known.
func (s *Sealer) plan(most uint64) (_ *batch, wait time.Duration, _ error) {
	b, wait := s.draft(most)
	if b == nil {
		return nil, wait, nil
	}
	// The files that are on their way in have been priced as a part of this batch.
	s.changing.Lock()
	defer s.changing.Unlock()
	b, wait = s.draft(most)
	if b == nil {
		return nil, wait, nil
	}
	if err := s.begin(b); err != nil {
		return nil, 0, err
	}
	return b, 0, nil
}

func (s *Sealer) draft(most uint64) (_ *batch, wait time.Duration) {
	files := s.looseFiles()
	if len(files) == 0 || len(s.unfinished()) == maxBatches {
		return nil, 0
	}
	b, full := fill(inTurns(files), most)
	wait = min(time.Until(slices.MinFunc(files, byAge).since), 0) + s.Patience()
	if !full && wait > 0 {
		return nil, wait
	}
	return b, 0
}

// seal makes the batch an active deal, and then deletes its files.
func (s *Sealer) seal(ctx context.Context, b *batch) error {
	digests, damaged, err := s.digest(b.Files)
	if err != nil {
		return err
	}
	var changes pack.Batch
	if len(damaged) > 0 {
		err = s.finish(b, damaged, &changes)
		if err == nil {
			s.Dropped(damaged)
		}
		return err
	}
	packed, err := aggregate.Build(digests, aggregate.Options{Size: b.Size, Layout: b.Layout})
	if err != nil {
		return err
	}
	s.mu.Lock()
	b.cid = new(packed.CID())
	s.mu.Unlock()
	data := packed.Reader(func(file int, p []byte, offset uint64) error {
		_, err := s.ReadAt(fileKey(b.Files[file]), p, int64(timeBytes+offset))
		return err
	})
	id, err := s.Deal(ctx, Packed{packed, data}, &changes)
	if err != nil {
		return err
	}
	if err := s.finish(b, b.Files, &changes); err != nil {
		return fmt.Errorf("deal %d is active, but the store cannot record that: %w", id, err)
	}
	s.sealed.Add(1)
	s.Log.Info("sealed a deal", "deal", id, "cid", packed.CID(), "files", len(b.Files))
	s.Tidy(ctx)
	return nil
}

func (s *Sealer) digest(files []piece.CID) (digests []aggregate.Digest, damaged []piece.CID, err error) {
	for _, cid := range files {
		_, digest, err := s.read(cid)
		if pack.IsLost(err) {
			damaged = append(damaged, cid)
		} else if err != nil {
			return nil, nil, err
		}
		digests = append(digests, digest)
	}
	return digests, damaged, nil
}

// Tidy gives back the disk space of what has been deleted.
func (s *Sealer) Tidy(ctx context.Context) {
	if _, err := s.Collect(ctx); err != nil && ctx.Err() == nil {
		s.Log.Warn("cannot collect the store", "err", err)
	}
}
