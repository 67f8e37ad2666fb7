package vault

import (
	"cmp"
	"context"
	"errors"
	"sort"
)

// summaryBytes is more than a summary takes for each volume and each run that it lists.
const summaryBytes = 512

// plan returns a round that is laid out and can be paid for, or nil if none is called for.
func (s *sealer) plan(ctx context.Context) (*round, error) {
	now, rewritten := s.backlog.current(), s.compactor.ready()
	// The runs after a lost one would be of no use to a rebuild.
	lostRun := s.routes.firstLostRun(now.sealed.Runs)
	due := s.backlog.due() || lostRun >= 0
	if !due && (now.unsealed() || s.compactor.resting() || now.tally.Seq == s.compactor.examined && rewritten == nil) {
		return nil, nil
	}
	r := s.newRound()
	r.rewritten = rewritten
	if lostRun >= 0 {
		r.plan.keptRuns = lostRun
	}
	prepare := s.prepareCompaction
	if due {
		prepare = s.prepareWrites
	}
	ready, err := prepare(ctx, r)
	if err := cmp.Or(r.tx.err, err); err != nil || !ready {
		r.close()
		return nil, err
	}
	return r, nil
}

// compactionFor returns the compaction that a round would do if money did not matter.
func (s *sealer) compactionFor(r *round) compaction {
	b := s.compactor.bounds(s.config.roundCopy(), r.tally)
	b.rewritten = r.rewritten
	c := planCompaction(r.tx, r.sealed.Runs, b)
	c.keptRuns = min(c.keptRuns, r.plan.keptRuns)
	return c
}

// prepareCompaction lays out a round that only compacts, if that is worth its price and can be afforded.
func (s *sealer) prepareCompaction(ctx context.Context, r *round) (bool, error) {
	// A write that has come meanwhile must not be paid for as compaction.
	if r.unsealed() {
		return false, nil
	}
	r.plan, r.use = s.compactionFor(r), ForCompaction
	if r.plan.gain < minGain && r.rewritten == nil {
		s.compactor.examined = r.through
		return false, nil
	}
	if err := s.network.Look(ctx); err != nil {
		return false, err
	}
	bytes := r.plan.written + r.indexBytes(len(r.sealed.Runs))
	if s.network.Check(ForCompaction, Load{Bytes: bytes, Volumes: r.plan.written/s.config.SealSize + 1}) != nil {
		return false, nil
	}
	failures := len(s.compactor.unreadable)
	if err := r.layOut(ctx, s.compactor.markUnreadable); err != nil {
		s.compactor.fail(err)
		return false, nil
	}
	// Without what it could not read, it may not be worth its price.
	return len(s.compactor.unreadable) == failures, nil
}

// prepareWrites lays out a round for as many of the writes as can be afforded.
func (s *sealer) prepareWrites(ctx context.Context, r *round) (bool, error) {
	if err := s.chooseWrites(ctx, r); err != nil {
		return false, err
	}
	if err := r.layOut(ctx, s.compactor.markUnreadable); err != nil {
		s.failures++
		return false, err
	}
	return true, nil
}

// chooseWrites settles what a round seals. It returns an error if it can pay for no change at all.
func (s *sealer) chooseWrites(ctx context.Context, r *round) error {
	b, err := s.billFor(ctx, r)
	if err != nil {
		return err
	}
	indexBytes := r.indexBytes(r.plan.keptRuns)
	all := b.load(len(r.queue), indexBytes)
	short := s.check(ctx, all)
	if tooDear(short) {
		// What compaction and failed rounds have locked comes back.
		s.compactor.drop()
		r.rewritten = nil
		s.tryTidy(ctx)
		short = s.check(ctx, all)
	}
	switch {
	case short == nil:
		s.addCompaction(r, b, indexBytes)
		return nil
	case tooDear(short) && s.chooseCut(r, b):
		return nil
	case errors.Is(short, ErrBudget):
		return cmp.Or(s.storeAhead(ctx, b), short)
	default:
		return short
	}
}

func (s *sealer) check(ctx context.Context, writes Load) error {
	if err := s.network.Look(ctx); err != nil {
		return err
	}
	return s.network.Check(ForWrites, writes)
}

// addCompaction has a round of writes compact too, if that fits in the MDUs that it pays for anyway, or if
// compaction can pay for it. After a failure it does not, in case that was the cause.
func (s *sealer) addCompaction(r *round, b bill, indexBytes int64) {
	if s.failures > 0 {
		return
	}
	c := s.compactionFor(r)
	writes := b.load(len(r.queue), indexBytes)
	both := b.load(len(r.queue), indexBytes+c.copied+totalRunBytes(r.sealed.Runs[c.keptRuns:r.plan.keptRuns]))
	extra := Load{Bytes: both.Bytes - writes.Bytes, Volumes: max(both.Volumes-writes.Volumes, 1)}
	if both == writes || s.network.Check(ForCompaction, extra) == nil {
		r.plan = c
	}
}

// chooseCut has the round stop at the last cut that can be afforded, and reports whether there is one.
func (s *sealer) chooseCut(r *round, b bill) bool {
	affords := func(c cut) bool {
		return s.network.Check(ForWrites, b.load(c.queued, c.indexBytes+r.summarySize())) == nil
	}
	// A cut's run goes on top of all the others, so none of those may be lost.
	if r.plan.keptRuns < len(r.sealed.Runs) || !affords(cut{}) {
		return false
	}
	cuts := r.cuts()
	n := sort.Search(len(cuts), func(i int) bool { return !affords(cuts[i]) })
	if n > 0 {
		r.stopAt(cuts[n-1])
	}
	return n > 0
}

// storeAhead pays for the full volumes that today's budget allows. A write that costs more than a day's budget is
// thus sealed in some days.
func (s *sealer) storeAhead(ctx context.Context, b bill) error {
	for _, d := range b.full {
		if b.paid[d] {
			continue
		}
		err := s.check(ctx, Load{Bytes: d.size, Volumes: 1})
		if tooDear(err) {
			return nil
		}
		if err == nil {
			err = d.hash()
		}
		if err == nil {
			err = s.storeDrafts(ctx, ForWrites, []*draft{d})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// bill prices the beginnings of a round's queue.
type bill struct {
	queue    []placedExtent
	sealSize int64
	newName  bool
	// full has the queue's full volumes, and paid those of them that have deals.
	full []*draft
	paid map[*draft]bool
}

func (s *sealer) billFor(ctx context.Context, r *round) (b bill, err error) {
	b = bill{queue: r.queue, sealSize: s.config.SealSize, newName: r.sealed.Head.CID == "", paid: map[*draft]bool{}}
	begun := map[string]string{}
	for cid, l := range loose.Range(r.tx, "", "") {
		begun[l.Writes] = cid
	}
	r.addWrites()
	s.reusable = map[string]bool{}
	for _, d := range r.drafts {
		writes := d.writes()
		if writes == "" {
			continue
		}
		b.full = append(b.full, d)
		s.reusable[writes] = true
		if begun[writes] == "" {
			continue
		}
		if b.paid[d], err = s.network.Paid(ctx, begun[writes]); err != nil {
			return b, err
		}
	}
	return b, nil
}

// load is what has yet to be paid for to seal the first extents of the queue, with more bytes after them.
func (b bill) load(queued int, more int64) Load {
	load, rest := Load{NewName: b.newName}, b.queue[:queued]
	for _, d := range b.full {
		if len(d.parts) > len(rest) {
			break
		}
		rest = rest[len(d.parts):]
		if !b.paid[d] {
			load.Bytes, load.Volumes = load.Bytes+d.size, load.Volumes+1
		}
	}
	size := int64(len(Magic)) + more
	for _, x := range rest {
		size += storedSize(x.Size)
	}
	load.Bytes, load.Volumes = load.Bytes+paid(size), load.Volumes+1+size/b.sealSize
	return load
}

// indexBytes is at least what the summary takes, with a run of the records that are newer than some of the runs.
func (r *round) indexBytes(keptRuns int) int64 {
	size := r.summarySize()
	for key, value := range changedSince(r.tx, r.sealed.Runs[:keptRuns]) {
		size += recordSize(key, value)
	}
	return size
}

func (r *round) summarySize() int64 { return summaryBytes * int64(len(r.sealed.Runs)+len(r.drafts)+2) }
