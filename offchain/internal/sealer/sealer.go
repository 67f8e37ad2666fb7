// Package sealer keeps files on a worker's disk until they fill a deal or have waited long enough, and
// then has them stored as an aggregate. A worker that is killed at any point loses none, and pays once.
package sealer

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// maxBatchFiles is as many as providers list for a deal of one MDU.
	maxBatchFiles = 1 << 13

	firstRetry = time.Second
	lastRetry  = time.Minute
)

// Sealer empties a Queue.
type Sealer struct {
	*Queue
	Log *slog.Logger
	// FullSize is the padded size of a full deal.
	FullSize uint64
	// Patience says how long a file may wait for others.
	Patience func() time.Duration
	// Deal makes an aggregate an active deal. What it adds to changes is committed as the files leave the queue.
	Deal func(ctx context.Context, packed *aggregate.Aggregate, data io.ReaderAt, changes *pack.Batch) (types.DealID, error)
	// Dropped is told of files that the disk has damaged, once they have left the queue.
	Dropped func([]piece.CID)

	failing atomic.Bool
	sealed  atomic.Uint64
}

// Failing reports whether the last try to seal has failed.
func (s *Sealer) Failing() bool { return s.failing.Load() }

// Register adds the metrics of the queue and of its deals.
func (s *Sealer) Register(registry prometheus.Registerer) {
	registry.MustRegister(
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "queue_bytes", Help: "Bytes that wait for a deal, as max-queue counts them."},
			func() float64 { return float64(s.Load()) }),
		prometheus.NewCounterFunc(prometheus.CounterOpts{Name: "deals_total", Help: "Deals that became active."},
			func() float64 { return float64(s.sealed.Load()) }))
}

// batch is the files of one deal. It is synced before the deal is paid for and
// always builds the same CID, so after a restart Put finds that deal again.
type batch struct {
	Files []piece.CID `json:"files"`
	// Size is padded.
	Size   uint64           `json:"size"`
	Layout aggregate.Layout `json:"layout"`
}

// Run seals until ctx ends. No failure ends it sooner.
func (s *Sealer) Run(ctx context.Context) {
	backOff := retry.BackOff{First: firstRetry, Longest: lastRetry}
	for ctx.Err() == nil {
		b, err := s.nextBatch(ctx)
		if err == nil {
			err = s.seal(ctx, b)
		}
		if ctx.Err() != nil {
			return
		}
		if s.failing.Store(err != nil); err == nil {
			backOff.Reset()
			continue
		}
		pause := backOff.Next()
		s.Log.Error("cannot seal a deal; its files are kept", "retry_in", pause, "err", err)
		retry.Pause(ctx, pause)
	}
}

// nextBatch returns the unfinished batch, or waits until a new one is due.
func (s *Sealer) nextBatch(ctx context.Context) (b batch, err error) {
	text, err := s.Get([]byte(batchKey))
	if err == nil {
		err = json.Unmarshal(text, &b)
		return b, err
	} else if !pack.IsLost(err) {
		return b, err
	}
	for {
		var aged <-chan time.Time
		if files := s.oldest(maxBatchFiles); len(files) > 0 {
			var full bool
			b, full = fill(files, s.FullSize)
			first := slices.MinFunc(files, byAge)
			wait := min(time.Until(first.since), 0) + s.Patience()
			if full || wait <= 0 {
				break
			}
			aged = time.After(wait)
		}
		select {
		case <-ctx.Done():
			return b, ctx.Err()
		case <-s.arrived:
		case <-aged:
		}
	}
	if text, err = json.Marshal(b); err != nil {
		return b, err
	}
	return b, s.put([]byte(batchKey), text)
}

// fill takes files in order until one does not fit in most padded bytes, and
// gives them the smallest deal. The first is taken even if the settings have
// shrunk since it came.
func fill(files []*waiting, most uint64) (b batch, full bool) {
	var used uint64
	fits := func(files int, used, size uint64) bool {
		index := layoutFor(files, size).Entries(size) * aggregate.EntrySize
		return used+index <= size && index <= size/2
	}
	for i, file := range files {
		span, _ := aggregate.Layout{Unaligned: true}.Span(file.cid.Size)
		if i > 0 && !fits(i+1, used+span, most) {
			break
		}
		b.Files, used = append(b.Files, file.cid), used+span
	}
	for b.Size = aggregate.MinSize; !fits(len(b.Files), used, b.Size); {
		b.Size *= 2
	}
	b.Layout = layoutFor(len(b.Files), b.Size)
	return b, len(b.Files) < len(files) || len(b.Files) == maxBatchFiles
}

func layoutFor(files int, size uint64) aggregate.Layout {
	return aggregate.Layout{IndexEntries: aggregate.IndexEntriesFor(files, size), Unaligned: true}
}

// seal makes the batch an active deal, and then deletes its files.
func (s *Sealer) seal(ctx context.Context, b batch) error {
	digests, damaged, err := s.digest(b.Files)
	if err != nil {
		return err
	}
	var changes pack.Batch
	changes.Delete([]byte(batchKey))
	if len(damaged) > 0 {
		if err = s.remove(damaged, &changes); err == nil {
			s.Dropped(damaged)
		}
		return err
	}
	packed, err := aggregate.Build(digests, aggregate.Options{Size: b.Size, Layout: b.Layout})
	if err != nil {
		return err
	}
	id, err := s.Deal(ctx, packed, packed.Reader(func(file int, p []byte, offset uint64) error {
		_, err := s.ReadAt(fileKey(b.Files[file]), p, int64(timeBytes+offset))
		return err
	}), &changes)
	if err != nil {
		return err
	}
	if err := s.remove(b.Files, &changes); err != nil {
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
