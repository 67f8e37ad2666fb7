package vault

import (
	"cmp"
	"context"
	"encoding/json"
	"io"
	"iter"
	"slices"
	"time"
)

// round seals one snapshot, or the changes in it up to a cut.
type round struct {
	layout
	began time.Time
	// through is the last change that it seals.
	through uint64
	// queue has the spool's extents that it seals, in their order.
	queue []placedExtent
	plan  compaction
	use   Use
	// rewritten has the volumes that compaction has stored already, if the round takes them up.
	rewritten *rewrite

	runs []run
	// placed has the new place of each extent that has a record.
	placed map[ExtentID]place
}

// newRound takes the snapshot, and pins the spool's files in it. The caller closes it.
func (e *env) newRound() *round {
	// No change that the snapshot lacks may be older than began.
	r := &round{began: time.Now()}
	r.layout = e.newLayout(true)
	r.through, r.queue, r.plan.keptRuns = r.tally.Seq, r.members(spooled), len(r.sealed.Runs)
	return r
}

// partial reports whether the round leaves some changes for later.
func (r *round) partial() bool { return r.through < r.tally.Seq }

// addWrites starts the layout afresh, with what compaction has stored and then the queue. The full volumes of a
// queue always come out the same, so after a crash or a failure their deals are found again.
func (r *round) addWrites() {
	r.drafts = nil
	if r.rewritten != nil {
		for _, stored := range r.rewritten.drafts {
			d := r.begin()
			d.cid, d.size, d.full, d.copied = stored.cid, stored.size, true, true
			for _, p := range stored.parts {
				// An extent may have been deleted since it was copied.
				if _, found := extents.Get(r.tx, string(p.ID)); found {
					p.Volume = d.id
					d.parts = append(d.parts, p)
				}
			}
		}
	}
	for _, x := range r.queue {
		p := part{placedExtent: x, spooled: true}
		if !isInline(x.Size) {
			p.file = x.ID
		}
		r.add(p)
	}
}

// layOut settles the volumes' content: the writes, what is left in the plan's victims, and the index.
func (r *round) layOut(ctx context.Context, unreadable func(volumeID)) error {
	r.addWrites()
	// What cannot be copied stays where it is, and holds up nothing.
	r.plan.victims = slices.DeleteFunc(r.plan.victims, func(id volumeID) bool {
		if r.rewritten.copies(id) {
			return false
		}
		err := r.copyOut(ctx, id)
		if err != nil && ctx.Err() == nil {
			r.log.Warn("cannot compact a volume", "err", err)
			unreadable(id)
		}
		return err != nil
	})
	r.placed = map[ExtentID]place{}
	for _, d := range r.drafts {
		for _, p := range d.parts {
			r.placed[p.ID] = p.place
		}
	}
	records := r.records
	if r.partial() {
		records = r.recordsAtCut
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err := cmp.Or(r.addRun(records), r.tx.err); err != nil {
		return asNoSpace(err)
	}
	return r.addSummary()
}

// records yields what the new run has to say: what has changed, with the extents in their new places.
func (r *round) records(yield func(string, []byte) bool) {
	for key, value := range changedSince(r.tx, r.sealed.Runs[:r.plan.keptRuns]) {
		if _, moves := r.placed[ExtentID(key[1:])]; (key[0] != byte(extents) || !moves) && !yield(key, value) {
			return
		}
	}
	for id, to := range r.placed {
		x, _ := extents.Get(r.tx, string(id))
		x.place = to
		if !yield(extents.key(string(id)), encode(r.tx, x)) {
			return
		}
	}
}

func (r *round) addRun(records iter.Seq2[string, []byte]) error {
	var (
		staged      = new(written)
		source, out = io.Pipe()
		next        = run{Through: r.through}
		done        = make(chan struct{})
	)
	r.closers = append(r.closers, func() { r.spool.discard(staged) })
	go func() {
		defer close(done)
		var err error
		next.Records, err = writeRun(out, records)
		out.CloseWithError(err)
	}()
	err := r.spool.write(staged, source, false)
	source.CloseWithError(err)
	<-done
	if err != nil {
		return err
	}
	for _, span := range staged.Spans {
		p := part{placedExtent: placedExtent{ID: span.Extent, Size: span.Length}, file: span.Extent}
		if isInline(span.Length) {
			p.bytes = staged.inline
		}
		p.place = r.add(p)
		next.Extents = append(next.Extents, p.placedExtent)
	}
	r.runs = append(slices.Clone(r.sealed.Runs[:r.plan.keptRuns]), next)
	return nil
}

// next is the vault's state once the round is sealed, but for the head.
func (r *round) next() sealedState {
	next := r.sealed
	next.Seals++
	next.Through, next.Runs, next.NextVolume = r.through, r.runs, r.last().id+1
	return next
}

// addSummary ends the last volume, and names them all.
func (r *round) addSummary() error {
	next := r.next()
	s := summary{format, next.position, next.Runs, next.NextVolume, map[volumeID]volume{}}
	for id := range runBytes(r.runs[:len(r.runs)-1]) {
		s.Volumes[id], _ = volumes.Get(r.tx, id.key())
	}
	for _, d := range r.drafts[:len(r.drafts)-1] {
		if err := d.hash(); err != nil {
			return err
		}
		s.Volumes[d.id] = volume{CID: d.cid.String(), Size: d.size}
	}
	text, err := json.Marshal(s)
	if err != nil {
		return err
	}
	head := r.last()
	head.tail = r.spool.keys.tailOf(text)
	head.size += int64(len(head.tail))
	return cmp.Or(r.tx.err, head.hash())
}

// store has every volume put in a deal. The head is of no use to another round, so a wary one pays for it last.
func (r *round) store(ctx context.Context, wary bool) error {
	others := slices.DeleteFunc(slices.Clone(r.drafts[:len(r.drafts)-1]), func(d *draft) bool { return d.copied })
	head := []*draft{r.last()}
	if !wary {
		// The head is the smallest. If it went last, nothing else would be under way while it waits for its blocks.
		return r.storeDrafts(ctx, r.use, append(head, others...))
	}
	if err := r.storeDrafts(ctx, r.use, others); err != nil {
		return err
	}
	return r.storeDrafts(ctx, r.use, head)
}
