package pack

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"
)

// writer is the part of a store that changes files. Its methods need the turn.
type writer struct {
	*Store
	lock    io.Closer
	log     file  // the open chunk
	tail    int64 // offset of the next record
	buf     []byte
	reserve reserve

	lastFile   atomic.Int64 // the greatest file id handed out; needs no turn
	generation int64        // of the last control file that may have been seen
	collected  int64        // for the next control file

	// unsettled means that the control file on disk may not be the one in
	// memory. Nothing is appended or deleted until it has been written again.
	unsettled bool
	// spoiled means that the open chunk takes no more appends. After a failed
	// sync the kernel may have dropped pages that it still shows as written.
	spoiled bool
}

// commitBatch commits b, whose changes are sorted and distinct.
func (w *writer) commitBatch(b *Batch) error {
	write := func() error {
		return w.commit(b.size, func(e *edit) []entry {
			changes := make([]entry, len(b.ops))
			for i, o := range b.ops {
				changes[i].key = o.key
				if o.put {
					changes[i].ref = e.out.add(kindValue, o.key, o.value, o.sums)
				}
			}
			return changes
		})
	}
	if !b.puts {
		return w.reserve.borrow(write)
	}
	err := w.reserve.require(reserveFor(w.current.Load(), b.size))
	if err == nil {
		err = write()
	}
	w.reserve.tight = w.reserve.tight || isFull(err)
	return err
}

// commit appends about size bytes as one commit, syncs them and publishes them.
// prepare appends the values and returns the changes to the map.
func (w *writer) commit(size int64, prepare func(*edit) []entry) error {
	if err := w.makeRoom(size); err != nil {
		return err
	}
	st := w.current.Load()
	out := &appender{file: w.log, marker: st.marker, base: st.open().start, off: w.tail, buf: w.buf[:0]}
	e := &edit{store: w.Store, ctl: st.control, out: out, totals: st.head.totals, written: map[ref]*node{}}
	root, err := e.apply(st.head.root, prepare(e))
	if err != nil {
		return w.takeBack(out, err)
	}
	if root == st.head.root {
		return nil
	}
	c := commit{
		id: CommitID(out.off), parent: st.head.id, repaired: st.head.repaired,
		start: w.tail, root: root, totals: e.totals,
	}
	if e.lost != nil {
		c.repaired = c.id
	}
	body := c.encode()
	out.add(kindCommit, nil, body, blockSums(body))
	out.flush()
	if out.err != nil {
		return w.takeBack(out, out.err)
	}
	if err := w.log.Sync(); err != nil {
		w.spoiled = true
		return w.takeBack(out, err)
	}
	w.tail, w.buf = out.off, out.buf
	w.markSynced(c)
	for r, n := range e.written {
		w.nodes.put(r, n)
	}
	w.current.Store(&state{st.control, c})
	for _, r := range e.replaced {
		w.nodes.drop(r)
	}
	return nil
}

// markSynced notes, without a sync of its own, that c is durable. With the note,
// recovery knows that damage to c is not a torn write. It can do without.
func (w *writer) markSynced(c commit) {
	st := w.current.Load()
	note := st.marker.record(kindSynced, w.tail, c.encode())
	if _, err := w.log.WriteAt(note, w.tail-st.open().start); err == nil {
		w.tail += commitSize
	}
}

// takeBack removes a failed commit from the open chunk and returns cause.
func (w *writer) takeBack(out *appender, cause error) error {
	err := w.log.Truncate(w.tail - out.base)
	if err == nil {
		err = w.log.Sync()
	}
	w.spoiled = w.spoiled || err != nil
	if w.spoiled {
		w.tail = out.off // a follower may have seen these offsets
		_ = w.roll()     // the next commit tries again
	}
	return cause
}

// makeRoom readies the open chunk for size more bytes. A commit never spans chunks.
func (w *writer) makeRoom(size int64) error {
	st := w.current.Load()
	if used := st.open().size; w.spoiled || w.log.Deleted() || used > 0 && used+size > st.chunkSize {
		return w.roll()
	}
	return w.settle()
}

func (w *writer) settle() error {
	if !w.unsettled {
		return nil
	}
	return w.switchControl(func(*control) {})
}

// roll closes the open chunk at the latest commit and starts another.
func (w *writer) roll() error {
	if err := w.settle(); err != nil {
		return err
	}
	next := chunk{id: w.lastFile.Add(1), start: w.tail, end: w.tail}
	path := filepath.Join(w.dir, next.name())
	f, err := w.fs.Open(path, createFlags)
	if err != nil {
		return err
	}
	err = w.switchControl(func(c *control) {
		if last := len(c.chunks) - 1; c.chunks[last].size == 0 {
			c.chunks = c.chunks[:last]
		}
		c.chunks = append(c.chunks, next)
	})
	if err != nil {
		_ = f.Close()
		if !w.unsettled {
			_ = w.fs.Remove(path) // or the next sweep does
		}
		return err
	}
	if w.log != nil {
		_ = w.log.Close() // all that matters in it is synced
	}
	w.log, w.spoiled = f, false
	return nil
}

// switchControl replaces the control file with a changed copy, atomically, and
// then shows it to readers.
func (w *writer) switchControl(change func(*control)) error {
	st := w.current.Load()
	w.generation++
	next := *st.control
	next.generation, next.checkpoint, next.chunks = w.generation, st.head, st.listed()
	next.nextFile, next.collected = w.lastFile.Load()+1, w.collected
	change(&next)
	if err := stageControl(w.fs, w.dir, &next); err != nil {
		return err
	}
	w.unsettled = true
	if err := w.fs.Rename(filepath.Join(w.dir, pendingName), filepath.Join(w.dir, controlName)); err != nil {
		return err
	}
	if err := w.fs.SyncDir(w.dir); err != nil {
		return err
	}
	w.unsettled = false
	w.publish(&state{&next, st.head})
	return nil
}

// sweep deletes what the control file does not list: the leftovers of
// interrupted work. No collection may be in the middle of a rewrite.
func (w *writer) sweep() error {
	if err := w.settle(); err != nil {
		return err
	}
	ctl := w.current.Load().control
	if err := w.sweepDir(w.dir, ctl.chunks); err != nil {
		return err
	}
	for _, c := range ctl.chunks {
		if err := w.cutExcess(c); err != nil {
			return err
		}
	}
	if ctl.archiveDir != "" {
		_ = w.sweepDir(ctl.archivePath(), ctl.archive) // its disk may be away
	}
	return nil
}

func (s *Store) sweepDir(dir string, keep []chunk) error {
	names, err := s.fs.List(dir)
	if err != nil {
		return err
	}
	listed := make(map[int64]bool, len(keep))
	for _, c := range keep {
		listed[c.id] = true
	}
	for _, name := range names {
		if c, ok := parseChunkName(name); ok && !listed[c.id] || name == pendingName {
			if err := s.fs.Remove(filepath.Join(dir, name)); err != nil {
				return err
			}
		}
	}
	return nil
}

// cutExcess truncates a chunk whose end has been moved to another.
func (s *Store) cutExcess(c chunk) error {
	if c.excess == 0 {
		return nil
	}
	f, err := s.fs.Open(filepath.Join(s.dir, c.name()), os.O_RDWR)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer f.Close()
	if size, err := f.Size(); err != nil || size <= c.fileSize() {
		return err
	}
	if err := f.Truncate(c.fileSize()); err != nil {
		return err
	}
	return f.Sync() // makes the blocks free for the next copy
}

// checkpoint records the latest commit in the control file, so that the next
// Open scans nothing. A full disk only costs that scan.
func (w *writer) checkpoint() error {
	var err error
	st := w.current.Load()
	if w.spoiled {
		err = w.roll()
	} else if w.unsettled || st.head != st.checkpoint || w.collected != st.collected {
		err = w.switchControl(func(*control) {})
	}
	if err != nil && !isFull(err) {
		return fmt.Errorf("write the control file: %w", err)
	}
	return nil
}

func (w *writer) closeFiles() error {
	var err error
	for _, c := range []io.Closer{w.log, w.reserve.file, w.lock} {
		if c != nil {
			err = errors.Join(err, c.Close())
		}
	}
	return err
}
