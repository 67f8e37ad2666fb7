package vault

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"maps"

	"github.com/cockroachdb/pebble"
)

// rebuildBatch is the bytes that are written to the database at a time.
const rebuildBatch = 4 << 20

// kept is what outlasts a rebuild, even one that is interrupted.
type kept struct {
	// The vault has seen Head, and takes none that is older.
	Head  string
	At    position
	Loose map[string]looseVolume
}

// Rebuild replaces all that is local with what is sealed, which may be nothing. It must come before any other
// use. If it is interrupted, the vault is empty. It refuses to go back to an older head, with ErrOlderHead.
func (v *Vault) Rebuild(ctx context.Context) error {
	head, err := v.network.LatestHead(ctx)
	if err != nil {
		return err
	}
	s := summary{Format: format, position: position{Store: rand.Text()}, NextVolume: spooled + 1}
	if head.CID != "" {
		if s, err = v.spool.keys.readSummary(ctx, v.network, head.CID); err != nil {
			return fmt.Errorf("read the head %s: %w", head.CID, err)
		}
	}
	k, err := v.clearFor(head, s.position)
	if err != nil {
		return err
	}
	b := &bulk{Tx: Tx{v: v, sealed: never}}
	b.renew()
	defer func() { _ = b.batch.Close() }() // An empty batch holds only memory.
	for i, r := range s.Runs {
		if err := v.replay(ctx, b, r, s.Volumes, i > 0); err != nil {
			return fmt.Errorf("read the index: %w", err)
		}
	}
	// What follows from the records counts as a change after the head, and so goes into the next run.
	v.tally.Seq++
	b.tally = v.tally
	if err := b.flush(); err != nil {
		return err
	}
	if err := v.View(func(sealed *Tx) error { return b.derive(sealed, s) }); err != nil {
		return err
	}
	for cid, l := range k.Loose {
		markLoose(&b.Tx, cid, l)
	}
	b.remove(keptKey)
	sealed := sealedState{format, v.spool.keys.fingerprint(), head, s.position, s.Runs, s.NextVolume}
	setLocal(&b.Tx, tallyKey, v.tally)
	setLocal(&b.Tx, sealedKey, sealed)
	if err := b.flush(); err != nil {
		return err
	}
	if err := v.db.LogData(nil, pebble.Sync); err != nil {
		return err
	}
	v.sealed = sealed
	v.synced.Store(v.tally.Seq)
	return v.dropLeftovers()
}

// clearFor empties the vault for a head, unless that is older than the last that it has seen.
func (v *Vault) clearFor(head Head, at position) (k kept, _ error) {
	err := v.View(func(tx *Tx) error {
		k = kept{v.sealed.Head.CID, v.sealed.position, maps.Collect(loose.Range(tx, "", ""))}
		if interrupted, found := getLocal[kept](tx, keptKey); found {
			k = interrupted
		}
		return nil
	})
	if err != nil {
		return k, err
	}
	if head.CID != k.Head && !at.follows(k.At) {
		return k, fmt.Errorf("%w, which is %s", ErrOlderHead, k.Head)
	}
	k.Head, k.At = head.CID, at
	b := &bulk{Tx: Tx{v: v}}
	b.renew()
	defer b.batch.Close()
	b.removeRange("\x00", "\xff")
	setLocal(&b.Tx, keptKey, k)
	if b.err != nil {
		return k, b.err
	}
	if err := b.batch.Commit(pebble.Sync); err != nil {
		return k, err
	}
	v.state = state{tally: tally{Seq: at.Through, Written: at.Through, FirstCut: at.Through + 1}}
	return k, v.spool.empty()
}

// replay applies a run. The first needs no log, as it is only ever replaced by all the records.
func (v *Vault) replay(ctx context.Context, b *bulk, r run, in map[volumeID]volume, logged bool) error {
	var spans []Span
	places := map[ExtentID]placedExtent{}
	for _, x := range r.Extents {
		spans, places[x.ID] = append(spans, Span{Extent: x.ID, Length: x.Size}), x
	}
	reader := v.NewReader(ctx, spans)
	defer reader.Close()
	reader.sizeOf = func(id ExtentID) (int64, error) { return places[id].Size, nil }
	reader.read = func(ctx context.Context, id ExtentID, p []byte, offset int64) error {
		return readVolume(ctx, v.network, in[places[id].Volume].CID, nil, p, places[id].Offset+offset)
	}
	return readRun(reader, func(key string, value []byte) error {
		if logged {
			b.setRecord(key, value, r.Through)
		} else {
			b.set(recordPrefix+key, append([]byte(number(r.Through)), value...))
		}
		return b.flushIfFull()
	})
}

// bulk is a Tx that is too large to be atomic.
type bulk struct{ Tx }

func (b *bulk) renew() {
	b.batch = b.v.db.NewIndexedBatch()
	b.reader = b.batch
}

func (b *bulk) flush() error {
	if b.err == nil {
		b.fail(b.v.requireOwnRoom())
	}
	if b.err == nil {
		b.fail(cmp.Or(b.batch.Commit(pebble.NoSync), b.batch.Close()))
		b.renew()
	}
	return b.err
}

func (b *bulk) flushIfFull() error {
	if b.batch.Len() < rebuildBatch {
		return b.err
	}
	return b.flush()
}

// derive writes the members, the orphans, and each volume's live bytes. The volumes that the head does not
// need become loose.
func (b *bulk) derive(sealed *Tx, s summary) error {
	all, live, counts, inRuns := s.Volumes, map[volumeID]int64{}, map[volumeID]int64{}, runBytes(s.Runs)
	if all == nil {
		return nil
	}
	for key, vol := range volumes.Range(sealed, "", "") {
		if _, newer := all[volumeID(numberIn(key))]; !newer {
			all[volumeID(numberIn(key))] = vol
		}
	}
	for id, x := range extents.Range(sealed, "", "") {
		if _, found := all[x.Volume]; !found {
			return fmt.Errorf("%w: extent %s is in no volume", ErrDamaged, id)
		}
		b.set(x.memberKey(), []byte(id))
		counts[x.Volume]++
		live[x.Volume] += storedSize(x.Size)
		if x.Refs == 0 {
			b.set(orphanPrefix+id, nil)
		}
		if err := b.flushIfFull(); err != nil {
			return err
		}
	}
	listed := map[string]bool{}
	for _, vol := range all {
		listed[vol.CID] = true
	}
	// A later head, which the owner may have gone back from, can have used a volume that was being stored.
	for cid, l := range loose.Range(sealed, "", "") {
		if l.ID == spooled && !listed[cid] {
			markLoose(&b.Tx, cid, looseVolume{ID: s.NextVolume - 1})
		}
	}
	for id, vol := range all {
		vol.Live, vol.Extents = live[id], counts[id]
		if vol.Live == 0 && inRuns[id] == 0 {
			volumes.Delete(&b.Tx, id.key())
			markLoose(&b.Tx, vol.CID, looseVolume{ID: id, LastHead: s.NextVolume - 2})
		} else {
			volumes.Set(&b.Tx, id.key(), vol)
		}
	}
	return nil
}
