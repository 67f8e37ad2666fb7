package vault

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/cockroachdb/pebble"
)

// Tx is a consistent view of the records, and in Update a set of changes to them. If the database
// fails, the Tx goes on as if it were empty, and the call that made it returns that error.
type Tx struct {
	v      *Vault
	reader pebble.Reader
	// batch is nil in a view. locked is set if no change can come between.
	batch  *pebble.Batch
	locked bool
	err    error

	tally tally
	// sealed is the last change whose values need not be kept when they are replaced.
	sealed uint64
	// refs has the changes to the extents' counts of references.
	refs map[ExtentID]int
	// unlink has the spool's files that are not needed once the batch is synced.
	unlink  []ExtentID
	adopted []*Staged
	// unspooled has the extents that have left the spool.
	unspooled []ExtentID
}

// View reads a snapshot, and holds up no change. What it sees may not be synced yet; see Settle.
func (v *Vault) View(read func(*Tx) error) error {
	snapshot := v.db.NewSnapshot()
	defer snapshot.Close()
	tx := &Tx{v: v, reader: snapshot}
	err := read(tx)
	return cmp.Or(tx.err, err)
}

func (v *Vault) snapshot(pinSpool bool) (_ state, _ *Tx, release func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	snapshot := v.db.NewSnapshot()
	tx := &Tx{v: v, reader: snapshot}
	var spans []Span
	if pinSpool {
		// Listing the files is quicker than reading the queue, which has every small write too.
		files, err := v.spool.disk.List(v.spool.dir)
		tx.fail(err)
		for _, file := range files {
			spans = append(spans, Span{Extent: ExtentID(file)})
		}
	}
	unpin := v.pin(spans)
	return v.state, tx, func() {
		_ = snapshot.Close() // It fails only if it is closed twice.
		unpin()
	}
}

// Hold is View for a short read that calls Pin.
func (v *Vault) Hold(read func(*Tx) error) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	tx := &Tx{v: v, reader: v.db, locked: true}
	err := read(tx)
	return cmp.Or(tx.err, err)
}

// Update makes a change atomically, and returns once it is synced. If the vault takes no writes, it
// waits for a while and then says why.
func (v *Vault) Update(ctx context.Context, change func(*Tx) error) error {
	if err := v.admit(ctx, "", 0, 0); err != nil {
		return err
	}
	return v.update(true, change)
}

// housekeep makes a change of the vault's own.
func (v *Vault) housekeep(change func(*Tx)) error {
	if err := v.requireOwnRoom(); err != nil {
		return err
	}
	return v.update(false, func(tx *Tx) error { change(tx); return nil })
}

func (v *Vault) requireOwnRoom() error {
	return v.spool.requireFree(v.config.MinFree / housekeepingShare)
}

// update makes a change for a user, or for the vault itself.
func (v *Vault) update(forUser bool, change func(*Tx) error) error {
	tx, err := v.apply(forUser, change)
	if err != nil {
		return err
	}
	return v.syncAndUnlink(tx)
}

func (v *Vault) syncAndUnlink(tx *Tx) error {
	err := v.syncThrough(tx.tally.Seq)
	if err == nil {
		v.spool.unlink(tx.unlink...)
	}
	return err
}

// apply leaves the sync to its caller, so that concurrent changes share one.
func (v *Vault) apply(forUser bool, change func(*Tx) error) (*Tx, error) {
	batch := v.db.NewIndexedBatch()
	defer batch.Close()
	v.mu.Lock()
	defer v.mu.Unlock()
	tx := &Tx{v: v, reader: batch, batch: batch, locked: true, tally: v.tally, refs: map[ExtentID]int{}}
	tx.sealed = v.sealed.Through
	tx.tally.Seq++
	err := change(tx)
	if err == nil {
		tx.countRefs()
	}
	if err := cmp.Or(tx.err, err); err != nil || batch.Empty() {
		tx.tally = v.tally
		return tx, err
	}
	if forUser {
		if !v.unsealed() {
			tx.tally.Oldest = time.Now()
		}
		tx.tally.Written = tx.tally.Seq
	}
	setLocal(tx, tallyKey, tx.tally)
	if err := cmp.Or(tx.err, batch.Commit(pebble.NoSync)); err != nil {
		return tx, err
	}
	for _, staged := range tx.adopted {
		staged.adopted = true
		staged.unreserve()
		v.shares.adopt(staged.writer, staged.Spans)
	}
	v.shares.drop(tx.unspooled)
	if tx.tally.Bytes < v.tally.Bytes {
		v.announce()
	}
	v.tally = tx.tally
	v.owe()
	return tx, nil
}

// Settle waits until every change that can have been seen is synced. An answer that rests on what was
// read must wait for it, as a crash could otherwise take that back.
func (v *Vault) Settle() error { return v.syncThrough(v.current().tally.Seq) }

func (v *Vault) syncThrough(seq uint64) error {
	if v.synced.Load() >= seq {
		return nil
	}
	v.syncing.Lock()
	defer v.syncing.Unlock()
	if v.synced.Load() >= seq {
		return nil
	}
	latest := v.current().tally.Seq
	if err := v.db.LogData(nil, pebble.Sync); err != nil {
		return err
	}
	v.synced.Store(latest)
	return nil
}

func (tx *Tx) fail(err error) { tx.err = cmp.Or(tx.err, err) }

func (tx *Tx) get(key string) ([]byte, bool) {
	value, closer, err := tx.reader.Get([]byte(key))
	if err != nil {
		if !errors.Is(err, pebble.ErrNotFound) {
			tx.fail(err)
		}
		return nil, false
	}
	defer closer.Close()
	return append([]byte{}, value...), true
}

func (tx *Tx) set(key string, value []byte) { tx.fail(tx.batch.Set([]byte(key), value, nil)) }

func (tx *Tx) remove(key string) { tx.fail(tx.batch.Delete([]byte(key), nil)) }

func (tx *Tx) removeRange(from, end string) {
	tx.fail(tx.batch.DeleteRange([]byte(from), []byte(end), nil))
}

// After returns the first key that is beyond all with the prefix, which must have a byte below 0xff.
func After(prefix string) string {
	for prefix[len(prefix)-1] == 0xff {
		prefix = prefix[:len(prefix)-1]
	}
	return prefix[:len(prefix)-1] + string([]byte{prefix[len(prefix)-1] + 1})
}

func (tx *Tx) iterate(prefix string) *pebble.Iterator {
	it, err := tx.reader.NewIter(&pebble.IterOptions{LowerBound: []byte(prefix), UpperBound: []byte(After(prefix))})
	tx.fail(err)
	return it
}

// scan yields the keys with a prefix, without it, from one on. A value is valid until the next.
func (tx *Tx) scan(prefix, from string) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		it := tx.iterate(prefix)
		if it == nil {
			return
		}
		for it.SeekGE([]byte(prefix + from)); it.Valid() && yield(string(it.Key()[len(prefix):]), it.Value()); {
			it.Next()
		}
		tx.fail(it.Close())
	}
}

// record returns a record's value, and the number of the change that wrote it.
func (tx *Tx) record(key string) (value []byte, seq uint64, found bool) {
	value, found = tx.get(recordPrefix + key)
	if !found {
		return nil, 0, false
	}
	return value[seqSize:], numberIn(string(value[:seqSize])), true
}

const seqSize = 8

// setRecord writes a record, or with a nil value removes it, and logs that as the change seq.
func (tx *Tx) setRecord(key string, value []byte, seq uint64) {
	former, previous, found := tx.record(key)
	if found {
		tx.remove(logPrefix + number(previous) + key)
	}
	if previous > tx.sealed && previous < seq && !timeless(key) {
		tx.set(formerPrefix+number(previous)+key, append([]byte(number(seq)), former...))
	}
	switch {
	case value != nil:
		tx.set(recordPrefix+key, append([]byte(number(seq)), value...))
	case found:
		tx.remove(recordPrefix + key)
	default:
		return
	}
	tx.set(logPrefix+number(seq)+key, nil)
}

func decode[T any](tx *Tx, key string, data []byte) (value T) {
	if err := json.Unmarshal(data, &value); err != nil {
		tx.fail(fmt.Errorf("%w: the index entry %q: %w", ErrDamaged, key, err))
	}
	return value
}

func encode[T any](tx *Tx, value T) []byte {
	data, err := json.Marshal(value)
	tx.fail(err)
	return data
}

func getLocal[T any](tx *Tx, key string) (value T, found bool) {
	data, found := tx.get(key)
	if found {
		value = decode[T](tx, key, data)
	}
	return value, found
}

func setLocal[T any](tx *Tx, key string, value T) { tx.set(key, encode(tx, value)) }
