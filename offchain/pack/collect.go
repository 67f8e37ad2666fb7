package pack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"

	"golang.org/x/time/rate"
)

// tightDeadRatio replaces a greater DeadRatio after the disk has been full.
const tightDeadRatio = 0.02

// errGiveWay interrupts a collection for a repair, which a caller is waiting on.
var errGiveWay = errors.New("a repair is due")

// CollectStats describes a collection. It is zero if there was nothing to do.
type CollectStats struct {
	// ChunksRewritten were replaced by dense copies.
	ChunksRewritten int `json:"chunks_rewritten"`
	// ChunksDropped held nothing live.
	ChunksDropped int `json:"chunks_dropped"`
	// ChunksSkipped hold live records that cannot be read. They are collected
	// once those keys have been put again or deleted.
	ChunksSkipped int   `json:"chunks_skipped"`
	BytesCopied   int64 `json:"bytes_copied"`
	BytesArchived int64 `json:"bytes_archived"`
	// BytesFreed is by how much the chunks in the store's folder shrank.
	BytesFreed int64 `json:"bytes_freed"`
}

// Collect gives back the space of what the latest commit does not reach. It is
// safe beside reads and commits, and touches no file until enough has died since
// the last collection. If it is interrupted, the work done so far stays done.
func (s *Store) Collect(ctx context.Context) (CollectStats, error) {
	return s.collect(ctx, func(st *state, tight bool) (commit, bool, error) {
		// Marking reads the whole map, so it waits for a fixed share of the store to die.
		enough := max(s.opts.MinDeadBytes, st.head.live/64)
		return st.head, tight || st.head.died()-s.writer.collected >= enough, nil
	})
}

// CollectNow is Collect, but looks for work however little has died.
func (s *Store) CollectNow(ctx context.Context) (CollectStats, error) {
	return s.collect(ctx, func(st *state, _ bool) (commit, bool, error) { return st.head, true, nil })
}

// CollectFrom is CollectNow, but keeps the given commit and all later ones
// readable. The commit cannot be older than the one last collected from, or
// than the last repair.
func (s *Store) CollectFrom(ctx context.Context, id CommitID) (CollectStats, error) {
	return s.collect(ctx, func(st *state, _ bool) (commit, bool, error) {
		if id >= 0 && id < st.horizon {
			return commit{}, false, fmt.Errorf("commit %d: %w", id, ErrCollected)
		}
		if id >= 0 && id < st.head.repaired {
			return commit{}, false, fmt.Errorf("commit %d is from before the map was repaired: %w", id, ErrCorrupt)
		}
		c, err := s.readCommit(st, id)
		return c, true, err
	})
}

// collect collects from the commit that choose returns, if it says so.
func (s *Store) collect(
	ctx context.Context, choose func(st *state, tight bool) (commit, bool, error),
) (CollectStats, error) {
	if err := s.writable(); err != nil {
		return CollectStats{}, err
	}
	var stats CollectStats
	attempt := func(ctx context.Context) error {
		c := &collection{Store: s, stats: &stats, limiter: rate.NewLimiter(rate.Inf, 0)}
		if s.opts.CollectRate > 0 {
			c.limiter = rate.NewLimiter(rate.Limit(s.opts.CollectRate), copySize)
		}
		var due bool
		err := s.inTurn(func(w *writer) (err error) {
			c.tight = w.reserve.tight || w.reserve.size < reserveBase && s.current.Load().head.id > 0
			c.from, due, err = choose(s.current.Load(), c.tight)
			return err
		})
		if err != nil || !due {
			return err
		}
		return c.run(ctx)
	}
	err := s.repairing(ctx, func() error {
		for {
			if err := s.inUpkeep(ctx, attempt); !errors.Is(err, errGiveWay) {
				return err
			}
			runtime.Gosched()
		}
	})
	return stats, err
}

// collection is one run of the collector, which holds the upkeep lock.
type collection struct {
	*Store
	from    commit
	tight   bool
	limiter *rate.Limiter
	stats   *CollectStats
	live    map[int64][]ref // by chunk id: the records before from that it reaches
	buf     []byte
}

func (c *collection) run(ctx context.Context) error {
	err := c.withReserve(func() error { return c.inTurn((*writer).sweep) })
	if err == nil {
		err = c.mark(ctx)
	}
	if err == nil {
		err = c.reclaim(ctx)
	}
	return errors.Join(err, c.inTurn(func(w *writer) error {
		if err == nil {
			w.collected, w.reserve.tight = c.from.died(), false
		}
		return w.reserve.refit(reserveFor(c.current.Load(), 0))
	}))
}

// withReserve runs do, and again with the reserve's space if the disk is full.
func (c *collection) withReserve(do func() error) error {
	err := do()
	if !needsRoom(err) {
		return err
	}
	var lent bool
	lendErr := c.inTurn(func(w *writer) error {
		lent = w.reserve.lent
		return w.reserve.lend()
	})
	if lendErr != nil || lent {
		return errors.Join(err, lendErr)
	}
	return do()
}

// pace waits until n more bytes may be read.
func (c *collection) pace(ctx context.Context, n int64) error {
	if c.repairsDue.Load() > 0 {
		return errGiveWay
	}
	if err := c.limiter.WaitN(ctx, int(min(n, copySize))); err != nil {
		// WaitN gives up early on a wait that would outlast the deadline.
		return cmp.Or(context.Cause(ctx), context.DeadlineExceeded)
	}
	return nil
}

// mark finds the records that the chosen commit reaches. Leaves know the size
// of each value, so it reads nodes only.
func (c *collection) mark(ctx context.Context) error {
	ctl := c.current.Load().control
	c.live = map[int64][]ref{}
	keep := func(r ref) {
		if i := ctl.chunkIndex(r.off); i == len(ctl.chunks)-1 || i >= 0 && r.off < ctl.chunks[i].end {
			c.live[ctl.chunks[i].id] = append(c.live[ctl.chunks[i].id], r)
		}
	}
	damaged, err := c.walk(ctx, ctl, c.from.root, func(r ref, n *node) error {
		keep(r)
		for i := 0; n.kind == kindLeaf && i < len(n.entries); i++ {
			keep(n.entries[i].ref)
		}
		return c.pace(ctx, r.size)
	})
	if len(damaged) > 0 {
		return fmt.Errorf("%w at offset %d: %w", ErrMapDamaged, damaged[0].off, ErrCorrupt)
	}
	return err
}

// source is a chunk and what must survive of it.
type source struct {
	chunk
	live     []ref
	liveSize int64
}

// survey returns what must survive of ch: the marked records, and everything
// from the chosen commit on.
func (c *collection) survey(ch chunk) source {
	src := source{chunk: ch, live: slices.Clip(c.live[ch.id])}
	if from := max(int64(c.from.id), ch.start); from < ch.end {
		src.live = append(src.live, ref{from, ch.end - from})
	}
	src.liveSize = totalSize(src.live)
	return src
}

func totalSize(refs []ref) (size int64) {
	for _, r := range refs {
		size += r.size
	}
	return size
}

// worthwhile reports whether enough of src is dead to pay for a rewrite.
func (c *collection) worthwhile(src source) bool {
	ratio := c.opts.DeadRatio
	if c.tight {
		ratio = min(ratio, tightDeadRatio)
	}
	dead := src.size - src.liveSize
	return dead >= min(pageSize, c.current.Load().chunkSize/16) && float64(dead) >= ratio*float64(src.size)
}

// reclaim drops the dead chunks, which needs no space, and then rewrites the
// worthwhile ones in offset order.
func (c *collection) reclaim(ctx context.Context) error {
	err := c.withReserve(func() error {
		return c.inTurn(func(w *writer) error {
			if c.worthwhile(c.survey(c.current.Load().open())) {
				return w.roll()
			}
			return nil
		})
	})
	if err != nil {
		return err
	}
	ctl := c.current.Load().control
	var dead, rest []source
	for _, ch := range ctl.chunks[:len(ctl.chunks)-1] {
		if src := c.survey(ch); src.liveSize == 0 {
			dead = append(dead, src)
		} else {
			rest = append(rest, src)
		}
	}
	jobs := c.plan(rest, ctl.chunkSize)
	if len(dead) > 0 {
		perSwitch := len(dead)
		if ctl.archiveDir != "" {
			perSwitch = 1
		}
		jobs = append(slices.Collect(slices.Chunk(dead, perSwitch)), jobs...)
	}
	return c.processAll(ctx, jobs)
}

// processAll goes on past a job that does not fit, since later ones may make
// room for the next collection.
func (c *collection) processAll(ctx context.Context, jobs [][]source) error {
	var full error
	for _, job := range jobs {
		if err := c.process(ctx, job); needsRoom(err) {
			full = err
		} else if err != nil {
			return err
		}
		// Puts need not wait for the end of a long collection.
		if err := c.inTurn((*writer).repay); err != nil {
			return err
		}
	}
	return full
}

// plan groups the worthwhile chunks into runs of neighbours that each make one
// dense chunk. A run takes in other neighbours that are not much larger than
// itself, which keeps small files few at a logarithmic cost in copying.
func (c *collection) plan(sources []source, chunkSize int64) (jobs [][]source) {
	for free, i := 0, 0; i < len(sources); i++ {
		if !c.worthwhile(sources[i]) {
			continue
		}
		lo, live, size := i, sources[i].liveSize, sources[i].size
		take := func(src source) bool {
			small := src.size <= max(2*live, pageSize) && src.size <= chunkSize/4
			if live+src.liveSize > chunkSize || size+src.size > 4*chunkSize || !small && !c.worthwhile(src) {
				return false
			}
			live, size = live+src.liveSize, size+src.size
			return true
		}
		for i+1 < len(sources) && take(sources[i+1]) {
			i++
		}
		for lo > free && take(sources[lo-1]) {
			lo--
		}
		jobs, free = append(jobs, sources[lo:i+1]), i+1
	}
	return jobs
}

// process rewrites job, in smaller steps if it is damaged or does not fit.
func (c *collection) process(ctx context.Context, job []source) error {
	for _, src := range job {
		slices.SortFunc(src.live, func(a, b ref) int { return cmp.Compare(a.off, b.off) })
	}
	err := c.withReserve(func() error { return c.rewrite(ctx, job, job[0].start) })
	if !needsRoom(err) && !errors.Is(err, ErrCorrupt) {
		return err
	}
	if len(job) > 1 {
		notDue := func(src source) bool { return src.liveSize > 0 && !c.worthwhile(src) }
		due := slices.DeleteFunc(slices.Clone(job), notDue)
		return c.processAll(ctx, slices.Collect(slices.Chunk(due, 1)))
	}
	if needsRoom(err) {
		err = c.rewriteInParts(ctx, job[0])
	}
	if errors.Is(err, ErrCorrupt) {
		c.stats.ChunksSkipped++
		return nil
	}
	return err
}

// rewriteInParts rewrites src from its end, in parts that fit on the disk. Each part is
// cut off the old file before the next is copied, so any room for one record
// is enough.
func (c *collection) rewriteInParts(ctx context.Context, src source) error {
	for budget := src.liveSize / 2; ; {
		n, size := len(src.live), int64(0)
		for n > 0 && (size == 0 || size+src.live[n-1].size <= budget) {
			n, size = n-1, size+src.live[n-1].size
		}
		cut := src.start
		if n > 0 {
			cut = src.live[n].off
		}
		part := source{src.chunk, src.live[n:], size}
		err := c.rewrite(ctx, []source{part}, cut)
		if needsRoom(err) && len(part.live) > 1 {
			budget = size / 2
			continue
		}
		if err != nil || n == 0 {
			return err
		}
		ctl := c.current.Load().control
		src.chunk, src.live = ctl.chunks[ctl.chunkIndex(src.start)], src.live[:n]
	}
}
