package pack

import (
	"cmp"
	"crypto/rand"
	"errors"
	"os"
	"slices"
)

// rebuildControl returns a control for a folder whose own cannot be read, for
// the reason given: that of a new store, or one worked out from the chunk files.
func (w *writer) rebuildControl(reason error) (*control, error) {
	files, err := w.chunksIn(w.dir)
	if err != nil && !errors.Is(err, errNoStore) {
		return nil, err
	}
	if len(files) == 0 && errors.Is(reason, ErrCorrupt) {
		return nil, reason
	}
	// A follower must not take the new file for the one it knows.
	ctl := &control{nextFile: 1, chunkSize: DefaultChunkSize}
	if len(files) > 0 {
		ctl.generation = int64(randomUint64() >> 24)
	}
	if ctl.marker, err = w.findMarker(ctl, files); err != nil {
		return nil, err
	}
	var found []examined
	var end int64
	for _, c := range files {
		e, err := w.examine(ctl, c)
		if err != nil {
			return nil, err
		}
		ctl.nextFile, end = max(ctl.nextFile, c.id+1), max(end, e.end)
		if e.size > 0 {
			found = append(found, e)
		}
		if e.head.id > ctl.checkpoint.id {
			ctl.checkpoint = e.head
		}
	}
	ctl.horizon = ctl.checkpoint.id
	if w.opts.ArchiveDir == "" {
		ctl.oldest = ctl.horizon
	}
	// The open chunk has no file yet, so the first roll replaces it.
	ctl.chunks = append(resolveOverlaps(found), chunk{id: ctl.nextFile, start: end, end: end})
	ctl.nextFile++
	return ctl, nil
}

func randomUint64() uint64 {
	var p [8]byte
	_, _ = rand.Read(p[:]) // never fails
	return le.Uint64(p[:])
}

// findMarker returns the marker that most files start with, or a new one if all
// are empty. It refuses files that are not a store's, lest they be swept away.
func (w *writer) findMarker(ctl *control, files []chunk) (marker, error) {
	votes, best, foreign := map[marker]int{}, marker(randomUint64()), false
	for _, c := range files {
		f, err := w.fs.Open(w.files.path(ctl, c), os.O_RDONLY)
		if err != nil {
			return 0, err
		}
		front := make([]byte, frontSize)
		size, err := f.Size()
		if err == nil {
			err = readFull(f, front[:min(size, frontSize)], 0)
		}
		_ = f.Close()
		if err != nil && !errors.Is(err, ErrCorrupt) {
			return 0, err
		}
		m := marker(le.Uint64(front))
		if _, _, ok := m.parseHeader(front); !ok {
			foreign = foreign || size > 0
			continue
		}
		votes[m]++
		if votes[m] > votes[best] {
			best = m
		}
	}
	if foreign && len(votes) == 0 {
		return 0, corruptf("the control file is lost and no chunk file is recognisable")
	}
	return best, nil
}

// examined is a chunk as its own file describes it.
type examined struct {
	chunk
	head    commit // its last
	partial bool   // dense, and shorter than its mapping says
}

// examine works out c's range from its records. Its size is zero if it has none.
func (s *Store) examine(ctl *control, c chunk) (examined, error) {
	e := examined{chunk: c}
	f, err := s.fs.Open(s.files.path(ctl, c), os.O_RDONLY)
	if err != nil {
		return e, err
	}
	defer f.Close()
	size, err := f.Size()
	if err != nil {
		return e, err
	}
	err = scanRecords(f, ctl.marker, 0, size, func(pos int64, h header, _ []byte) error {
		return e.take(f, ctl.marker, pos, h)
	})
	if err != nil || e.size == 0 {
		return e, err
	}
	// The writer may have been killed before it synced this file.
	if err := f.Sync(); err != nil {
		return e, err
	}
	if c.form != formLog {
		m, err := readMapping(f, ctl.marker, e.chunk)
		e.partial = len(m) == 0 || m[len(m)-1].pos+m[len(m)-1].size > size
		return e, err
	}
	tail, err := scanTail(f, &state{control: &control{marker: ctl.marker, chunks: []chunk{e.chunk}}})
	e.head = tail.head
	if e.head.id > 0 {
		e.end, e.size = e.head.end(), e.head.end()-e.start
	}
	return e, err
}

// take extends e by the record at pos.
func (e *examined) take(f file, m marker, pos int64, h header) error {
	if h.kind == kindMapping || e.size > 0 && h.off < e.end {
		return nil
	}
	if e.size == 0 {
		e.start, e.lead = h.off, pos
		if e.form == formLog {
			e.start, e.lead = h.off-pos, 0
		}
	}
	e.end, e.size = h.ref().end(), pos+h.ref().size-e.lead
	if h.kind != kindCommit {
		return nil
	}
	body, err := readRecordAt(f, m, pos, h.ref())
	if err == nil {
		e.head, err = decodeCommit(body)
	}
	if errors.Is(err, ErrCorrupt) {
		return nil
	}
	return err
}

// resolveOverlaps settles what an interrupted rewrite left: a whole copy wins
// over its sources, and they win over a partial one.
func resolveOverlaps(found []examined) (chunks []chunk) {
	slices.SortFunc(found, func(a, b examined) int {
		return cmp.Or(cmp.Compare(a.start, b.start), cmp.Compare(b.id, a.id))
	})
	var kept []examined
	for _, e := range found {
		last := len(kept) - 1
		if last < 0 || kept[last].end <= e.start {
			kept = append(kept, e)
			continue
		}
		before := &kept[last]
		if e.id > before.id && e.partial || e.id < before.id && !before.partial {
			continue
		}
		before.end = e.start
		if before.form == formLog {
			before.size = before.end - before.start
		}
		if before.end == before.start || before.id > e.id {
			kept = kept[:last]
		}
		kept = append(kept, e)
	}
	for _, e := range kept {
		chunks = append(chunks, e.chunk)
	}
	return chunks
}
