package proving

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// sweptAtOnce is how many shards a sweep reads at once, which keeps that many disks busy.
	sweptAtOnce = 8
	// yieldPause paces the looks of a sweep that is giving way to readers.
	yieldPause = 20 * time.Millisecond
)

// errCannotOpen is a failure that no other attempt would mend.
var errCannotOpen = errors.New("its values are not all known")

// sweeper evaluates sweeps and opens them.
type sweeper struct {
	Config
	kept           *keptSweeps
	swept, skipped prometheus.Counter
}

func newSweeper(config Config) *sweeper {
	m := config.Metrics
	return &sweeper{
		Config: config, kept: &keptSweeps{dir: config.SweepDir},
		swept:   m.Counter("shards_swept_total", "Shards that sweeps have evaluated."),
		skipped: m.Counter("shards_unswept_total", "Shards that sweeps could not read or mend in time."),
	}
}

// stop is one shard on a sweep's way, with its positions there.
type stop struct {
	disks.Shard
	positions []int
}

// inDiskOrder lists each shard once, in the order of the stores' keys. Shards are written in about that order, so a
// spinning disk's arm goes one way.
func inDiskOrder(shards []types.SweptShard) (stops []stop) {
	positions := make([]int, len(shards))
	for i := range positions {
		positions[i] = i
	}
	slices.SortFunc(positions, func(i, j int) int {
		a, b := &shards[i], &shards[j]
		return cmp.Or(cmp.Compare(a.DealId, b.DealId), cmp.Compare(a.Slot, b.Slot), cmp.Compare(a.Mdu, b.Mdu))
	})
	for first, end := 0, 0; first < len(positions); first = end {
		s := shards[positions[first]]
		for end < len(positions) && shards[positions[end]] == s {
			end++
		}
		// A trial that is over has left a gap.
		if s.DealId != 0 {
			stops = append(stops, stop{disks.NewSlot(s.DealId, s.Slot).Shard(s.Mdu), positions[first:end]})
		}
	}
	return stops
}

// sweep returns the root for an epoch. Once timely has ended it leaves the other shards out, since the opening may
// well miss them, and a sweep with no root fails for certain.
func (s *sweeper) sweep(
	ctx, timely context.Context, finishBy time.Time, epoch types.Epoch, c *types.SweepChallenge,
) ([]byte, error) {
	if len(c.Point) != len(kzg.Scalar{}) {
		return nil, errMalformed
	}
	// A root that was sent before a crash may yet reach a block, so it must be the one that is kept.
	roots := s.kept.load(epoch, c)
	if roots == nil {
		shards, err := s.Chain.Sweep(ctx, epoch, c.Shards)
		if err != nil {
			return nil, fmt.Errorf("list the sweep's shards: %w", err)
		}
		pass := &sweepPass{sweeper: s, point: kzg.Scalar(c.Point), roots: make([]merkle.Hash, len(shards))}
		if err := cmp.Or(pass.run(timely, inDiskOrder(shards), finishBy), ctx.Err()); err != nil {
			return nil, err
		}
		roots = pass.roots
		if err := s.kept.save(epoch, c, roots); err != nil {
			s.Log.Error("cannot store a sweep, which will fail if the provider restarts within two epochs", "err", err)
		}
	}
	root := merkle.Root(roots)
	return root[:], nil
}

// sweepPass is the work on one sweep.
type sweepPass struct {
	*sweeper
	point kzg.Scalar
	roots []merkle.Hash
}

// unread is a shard whose read has failed.
type unread struct {
	stop
	found error
}

// run reads all that it can before it mends the rest, which may take long.
func (p *sweepPass) run(ctx context.Context, stops []stop, finishBy time.Time) error {
	var (
		mu      sync.Mutex
		damaged []unread
	)
	// It gives way only while it is on course to finish in half of its time.
	began, pace := time.Now(), time.Until(finishBy)/2/time.Duration(max(len(stops), 1))
	read, err := p.each(ctx, len(stops), func(i int, b *shard.Buffer) (stop, error) {
		p.yield(ctx, began.Add(time.Duration(i)*pace))
		err := p.read(ctx, stops[i].Shard, b)
		if err != nil {
			mu.Lock()
			defer mu.Unlock()
			damaged = append(damaged, unread{stops[i], err})
		}
		return stops[i], err
	})
	if err != nil {
		return err
	}
	mended, err := p.each(ctx, len(damaged), func(i int, b *shard.Buffer) (stop, error) {
		return damaged[i].stop, p.Healer.HealNow(ctx, damaged[i].Shard, b, damaged[i].found)
	})
	p.swept.Add(float64(read + mended))
	if left := len(stops) - read - mended; left > 0 {
		p.skipped.Add(float64(left))
		p.Log.Error("a sweep lacks shards that could not be read or mended in time", "lacks", left, "of", len(stops))
	}
	return err
}

func (p *sweepPass) yield(ctx context.Context, until time.Time) {
	for p.Serving() && time.Now().Before(until) && ctx.Err() == nil {
		retry.Pause(ctx, yieldPause)
	}
}

// each evaluates the shards that get brings, in order and a few at once, and counts them.
func (p *sweepPass) each(ctx context.Context, count int, get func(int, *shard.Buffer) (stop, error)) (int, error) {
	var (
		next, done atomic.Int64
		group      errgroup.Group
	)
	for range min(count, sweptAtOnce) {
		group.Go(func() error {
			at, err := kzg.NewEvaluator(p.point)
			if err != nil {
				return err
			}
			b := shard.NewBuffer()
			defer b.Release()
			for i := int(next.Add(1) - 1); i < count && ctx.Err() == nil; i = int(next.Add(1) - 1) {
				if t, err := get(i, b); err == nil && p.evaluate(at, t, b) {
					done.Add(1)
				}
			}
			return nil
		})
	}
	err := group.Wait()
	return int(done.Load()), err
}

func (p *sweepPass) evaluate(at *kzg.Evaluator, s stop, b *shard.Buffer) bool {
	values, err := possession.EvaluateShard(at, b.Shard())
	for _, position := range s.positions {
		p.roots[position] = values.Root()
	}
	return err == nil
}

// read gets a whole shard, with its header, in one read.
func (s *sweeper) read(ctx context.Context, id disks.Shard, b *shard.Buffer) error {
	ctx, cancel := context.WithTimeout(ctx, shard.DiskPatience(s.Chain.Params()))
	defer cancel()
	return s.Disks.Read(ctx, id, b[:], 0)
}
