package vault

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/cockroachdb/pebble"
	"golang.org/x/sync/errgroup"
)

const (
	// parallelStores lets one volume be encoded while another waits for its deal to become active.
	parallelStores = 2
	// fetchBytes is how much of an old volume is read at a time, and maxGap the dead bytes that one read may span.
	fetchBytes, maxGap = 16 << 20, 256 << 10
)

// round seals one snapshot. It is kept through failures, so that trying again pays for no other deals.
type round struct {
	v        *Vault
	snapshot *pebble.Snapshot
	tx       *Tx
	began    time.Time
	base     sealedState
	through  uint64
	plan     compaction

	drafts []*draft
	runs   []run
	// placed has the new place of each extent that has a record.
	placed  map[ExtentID]place
	closers []func()
}

// newRound takes the snapshot, and pins the spool's files in it. The caller closes it.
func (v *Vault) newRound() *round {
	v.mu.Lock()
	defer v.mu.Unlock()
	r := &round{v: v, snapshot: v.db.NewSnapshot(), began: time.Now(), base: v.sealed, through: v.tally.Seq, placed: map[ExtentID]place{}}
	r.tx = &Tx{v: v, reader: r.snapshot, locked: true}
	// Listing the files is quicker than reading the queue, which has every small write too.
	files, err := os.ReadDir(v.spool)
	r.tx.fail(err)
	var spans []Span
	for _, file := range files {
		spans = append(spans, Span{Extent: ExtentID(file.Name())})
	}
	r.closers = append(r.closers, r.tx.Pin(spans))
	r.tx.locked = false
	return r
}

func (r *round) close() {
	_ = r.snapshot.Close() // It fails only if it is closed twice.
	for _, closer := range r.closers {
		closer()
	}
}

// add puts an extent at the end of the last volume, or of a new one if that is full.
func (r *round) add(p part) place {
	if len(r.drafts) == 0 || r.last().size >= r.v.config.SealSize || len(r.last().parts) >= volumeExtents {
		r.begin()
	}
	d := r.last()
	p.place = place{d.id, d.size}
	d.parts, d.size = append(d.parts, p), d.size+storedSize(p.Size)
	return p.place
}

func (r *round) begin() {
	r.drafts = append(r.drafts, &draft{id: r.base.NextVolume + volumeID(len(r.drafts)), size: int64(len(Magic)), snapshot: r.snapshot, log: r.v.log})
}

func (r *round) last() *draft { return r.drafts[len(r.drafts)-1] }

// members returns the extents of a volume, in order.
func (r *round) members(id volumeID) (members []placedExtent) {
	for _, value := range r.tx.scan(memberPrefix+id.key(), "") {
		x, found := extents.Get(r.tx, string(value))
		if !found {
			r.tx.fail(fmt.Errorf("%w: extent %s has no record", ErrDamaged, value))
		}
		members = append(members, placedExtent{x.place, ExtentID(value), x.Size})
	}
	return members
}

// layOut settles the volumes' content: the new writes in their order, what compaction moves, and the
// index. After a crash the full volumes therefore come out the same, and their deals are found again.
func (r *round) layOut(ctx context.Context, unreadable func(volumeID)) error {
	for _, x := range r.members(spooled) {
		p := part{placedExtent: x, spooled: true}
		if !isInline(x.Size) {
			p.path = r.v.spoolPath(x.ID)
		}
		r.placed[x.ID] = r.add(p)
	}
	// What cannot be copied stays where it is, and holds up nothing.
	r.plan.victims = slices.DeleteFunc(r.plan.victims, func(id volumeID) bool {
		err := r.copyOut(ctx, id)
		if err != nil && ctx.Err() == nil {
			r.v.log.Warn("cannot compact a volume", "err", err)
			unreadable(id)
		}
		return err != nil
	})
	if err := cmp.Or(context.Cause(ctx), r.addRun(), r.tx.err); err != nil {
		return asNoSpace(err)
	}
	return r.addSummary()
}

// copyOut fetches a volume's live extents to a file, as they are.
func (r *round) copyOut(ctx context.Context, id volumeID) (err error) {
	members := r.members(id)
	if len(members) == 0 {
		return nil
	}
	vol, _ := volumes.Get(r.tx, id.key())
	route, _ := r.tx.get(routePrefix + id.key())
	name := newExtentID()
	file, err := os.OpenFile(r.v.spoolPath(name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	r.closers = append(r.closers, func() { r.v.unlink([]ExtentID{name}) })
	var (
		parts   []part
		written int64
		buffer  = make([]byte, min(vol.Size, fetchBytes))
	)
	for len(members) > 0 {
		first, end := members[0].Offset, members[0].Offset
		for ; len(members) > 0 && members[0].Offset-end <= maxGap; members = members[1:] {
			parts = append(parts, part{placedExtent: members[0], path: file.Name(), from: written + members[0].Offset - first})
			end = members[0].Offset + storedSize(members[0].Size)
		}
		for at := first; at < end; at += fetchBytes {
			p := buffer[:min(end-at, fetchBytes)]
			if err := r.v.readVolume(ctx, vol.CID, route, p, at); err != nil {
				return err
			}
			if _, err := file.Write(p); err != nil {
				return err
			}
		}
		written += end - first
	}
	for _, p := range parts {
		r.placed[p.ID] = r.add(p)
	}
	return nil
}

// records yields what the new run has to say: what has changed, with the extents in their new places.
func (r *round) records(yield func(string, []byte) bool) {
	for key, value := range changedSince(r.tx, r.base.Runs[:r.plan.keptRuns]) {
		if _, moves := r.placed[ExtentID(key[1:])]; (key[0] != byte(extents) || !moves) && !yield(key, value) {
			return
		}
	}
	for id, to := range r.placed {
		x, _ := extents.Get(r.tx, string(id))
		if x.place = to; !yield(extents.key(string(id)), encode(r.tx, x)) {
			return
		}
	}
}

func (r *round) addRun() error {
	var (
		staged      = &Staged{v: r.v}
		source, out = io.Pipe()
		next        = run{Through: r.through}
		done        = make(chan struct{})
	)
	r.closers = append(r.closers, staged.Close)
	go func() {
		defer close(done)
		var err error
		next.Records, err = writeRun(out, r.records)
		out.CloseWithError(err)
	}()
	err := staged.fill(source, false)
	source.CloseWithError(err)
	if <-done; err != nil {
		return err
	}
	for _, span := range staged.Spans {
		p := part{placedExtent: placedExtent{ID: span.Extent, Size: span.Length}, path: r.v.spoolPath(span.Extent)}
		if isInline(span.Length) {
			p.bytes = staged.inline
		}
		p.place = r.add(p)
		next.Extents = append(next.Extents, p.placedExtent)
	}
	r.runs = append(slices.Clone(r.base.Runs[:r.plan.keptRuns]), next)
	return nil
}

// addSummary ends the last volume, and names them all.
func (r *round) addSummary() error {
	s := summary{format, r.through, r.runs, r.last().id + 1, map[volumeID]volume{}}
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
	head.tail = r.v.tailOf(text)
	head.size += int64(len(head.tail))
	return errors.Join(head.hash(), r.tx.err)
}

// store has every volume put in a deal.
func (r *round) store(ctx context.Context) error {
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(parallelStores)
	// The head is the smallest. If it went last, nothing else would be under way while it waits for its blocks.
	for _, d := range slices.Backward(r.drafts) {
		group.Go(func() error {
			if running.Err() != nil {
				return context.Cause(running)
			}
			return r.v.network.Store(ctx, d.cid, d)
		})
	}
	return group.Wait()
}
