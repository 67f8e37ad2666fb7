package vault

import (
	"context"

	"golang.org/x/sync/errgroup"
)

const (
	// parallelStores lets one volume be encoded while another waits for its deal to become active.
	parallelStores = 2
	// fetchBytes is how much of an old volume is read at a time, and maxGap the dead bytes that one read may span.
	fetchBytes, maxGap = 16 << 20, 256 << 10
)

// layout arranges the extents of one snapshot into new volumes.
type layout struct {
	*env
	// state is as of the snapshot, which tx reads.
	state
	tx      *Tx
	drafts  []*draft
	closers []func()
}

// newLayout takes the snapshot. The caller closes the layout.
func (e *env) newLayout(pinSpool bool) layout {
	then, tx, release := e.index.snapshot(pinSpool)
	return layout{env: e, state: then, tx: tx, closers: []func(){release}}
}

func (l *layout) close() {
	for _, closer := range l.closers {
		closer()
	}
}

// add puts an extent at the end of the last volume, or of a new one if that takes no more.
func (l *layout) add(p part) place {
	if len(l.drafts) == 0 || l.last().full {
		l.begin()
	}
	d := l.last()
	p.place = place{d.id, d.size}
	d.parts = append(d.parts, p)
	d.size += storedSize(p.Size)
	d.full = d.size >= l.config.SealSize || len(d.parts) >= volumeExtents
	return p.place
}

func (l *layout) begin() *draft {
	id := l.sealed.NextVolume + volumeID(len(l.drafts))
	l.drafts = append(l.drafts, &draft{id: id, size: int64(len(Magic)), snapshot: l.tx.reader, spool: l.spool})
	return l.last()
}

func (l *layout) last() *draft { return l.drafts[len(l.drafts)-1] }

// members returns the extents of a volume, in order.
func (l *layout) members(id volumeID) (members []placedExtent) {
	for _, value := range l.tx.scan(memberPrefix+id.key(), "") {
		x := l.tx.extent(ExtentID(value))
		members = append(members, placedExtent{x.place, ExtentID(value), x.Size})
	}
	return members
}

// copyOut fetches a volume's live extents to a file, as they are, and adds them.
func (l *layout) copyOut(ctx context.Context, id volumeID) error {
	members := l.members(id)
	if len(members) == 0 {
		return nil
	}
	vol, _ := volumes.Get(l.tx, id.key())
	route, _ := l.tx.get(routePrefix + id.key())
	name := newExtentID()
	file, err := l.spool.disk.Create(l.spool.path(name))
	if err != nil {
		return err
	}
	defer file.Close()
	l.closers = append(l.closers, func() { l.spool.unlink(name) })
	var (
		parts   []part
		written int64
		buffer  = make([]byte, min(vol.Size, fetchBytes))
	)
	for len(members) > 0 {
		first, end := members[0].Offset, members[0].Offset
		for ; len(members) > 0 && members[0].Offset-end <= maxGap; members = members[1:] {
			from := written + members[0].Offset - first
			parts = append(parts, part{placedExtent: members[0], file: name, from: from})
			end = members[0].Offset + storedSize(members[0].Size)
		}
		for at := first; at < end; at += fetchBytes {
			p := buffer[:min(end-at, fetchBytes)]
			if err := readVolume(ctx, l.network, vol.CID, route, p, at); err != nil {
				return err
			}
			if _, err := file.Write(p); err != nil {
				return err
			}
		}
		written += end - first
	}
	for _, p := range parts {
		l.add(p)
	}
	return nil
}

// storeDrafts has hashed drafts put in deals, beginning in their order. It first writes down that they are the
// vault's own, so that no crash leaves a deal that it does not know of.
func (e *env) storeDrafts(ctx context.Context, use Use, drafts []*draft) error {
	err := e.index.housekeep(func(tx *Tx) {
		for _, d := range drafts {
			markLoose(tx, d.cid.String(), looseVolume{Writes: d.writes(), Copy: d.copied})
		}
	})
	if err != nil {
		return err
	}
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(parallelStores)
	for _, d := range drafts {
		group.Go(func() error {
			if running.Err() != nil {
				return context.Cause(running)
			}
			return e.network.Store(ctx, use, d.cid, d)
		})
	}
	return group.Wait()
}
