package vault

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"

	"github.com/cockroachdb/pebble"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// rebuildBatch is the bytes that are written to the database at a time.
const rebuildBatch = 4 << 20

// Superseded reports whether another vault has moved the head, while this one has nothing that a Rebuild would lose.
func (v *Vault) Superseded(ctx context.Context) (bool, error) {
	p, err := v.loadPending()
	if err != nil || p != nil || v.Status().UnsealedChanges > 0 {
		return false, err
	}
	head, err := v.network.Head(ctx)
	return err == nil && head.CID != v.sealed.Head.CID && head.Sequence > v.sealed.Head.Sequence, err
}

// Rebuild replaces all that is local with what is sealed, which may be nothing. It must come before any other
// use. If it is interrupted, the vault is empty.
func (v *Vault) Rebuild(ctx context.Context) error {
	head, err := v.network.Head(ctx)
	if err != nil {
		return err
	}
	s := summary{Format: format, NextVolume: spooled + 1}
	if head.CID != "" {
		if s, err = v.readSummary(ctx, head.CID); err != nil {
			return fmt.Errorf("read the head %s: %w", head.CID, err)
		}
	}
	v.sealed, v.tally = sealedState{}, tally{Seq: s.Through, Written: s.Through}
	if err := cmp.Or(v.db.DeleteRange([]byte{0}, []byte{0xff}, pebble.Sync), os.RemoveAll(v.spool), os.Mkdir(v.spool, 0o700)); err != nil {
		return err
	}
	b := &bulk{Tx: Tx{v: v}}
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
	if err := cmp.Or(b.flush(), v.View(func(sealed *Tx) error { return b.derive(sealed, s) })); err != nil {
		return err
	}
	state := sealedState{Format: format, Owner: v.fingerprint(), Head: head, Through: s.Through, Runs: s.Runs, NextVolume: s.NextVolume}
	setLocal(&b.Tx, tallyKey, v.tally)
	setLocal(&b.Tx, sealedKey, state)
	if err := cmp.Or(b.flush(), v.db.LogData(nil, pebble.Sync)); err != nil {
		return err
	}
	v.sealed = state
	v.synced.Store(v.tally.Seq)
	return v.dropLeftovers()
}

func (v *Vault) readSummary(ctx context.Context, name string) (s summary, _ error) {
	cid, err := piece.ParseCID(name)
	end := int64(cid.Size) - footerSize
	if err != nil || end < int64(len(Magic)) {
		return s, fmt.Errorf("%w: it is no volume", ErrDamaged)
	}
	footer := make([]byte, footerSize)
	if err := v.readVolume(ctx, name, nil, footer, end); err != nil {
		return s, err
	}
	size := storedSize(int64(binary.BigEndian.Uint32(footer[idSize:])))
	if size > min(end, maxRecord) {
		return s, fmt.Errorf("%w: it has no summary", ErrDamaged)
	}
	stored := make([]byte, size)
	if err := v.readVolume(ctx, name, nil, stored, end-size); err != nil {
		return s, err
	}
	text, err := v.cipherOf(ExtentID(footer[:idSize])).open(nil, stored, 0)
	if err == nil {
		err = json.Unmarshal(text, &s)
	}
	if err != nil {
		return s, err
	}
	if s.Format != format {
		return s, fmt.Errorf("it has format %d, and this release reads format %d", s.Format, format)
	}
	s.Volumes[s.NextVolume-1] = volume{CID: name, Size: int64(cid.Size)}
	return s, nil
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
		return v.readVolume(ctx, in[places[id].Volume].CID, nil, p, places[id].Offset+offset)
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
		b.fail(b.v.requireFree(b.v.config.MinFree / housekeepingShare))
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

// derive writes the members, the orphans, and each volume's live bytes. It drops the volumes that the head replaced.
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
		if live[x.Volume] += storedSize(x.Size); x.Refs == 0 {
			b.set(orphanPrefix+id, nil)
		}
		if err := b.flushIfFull(); err != nil {
			return err
		}
	}
	for id, vol := range all {
		if vol.Live, vol.Extents = live[id], counts[id]; vol.Live == 0 && inRuns[id] == 0 {
			volumes.Delete(&b.Tx, id.key())
		} else {
			volumes.Set(&b.Tx, id.key(), vol)
		}
	}
	return nil
}
