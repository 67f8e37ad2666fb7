package pack

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
)

// errUnmapped means that a chunk does not hold an offset.
var errUnmapped = errors.New("no chunk holds the record")

// handle is an open chunk file. It closes with its last user.
type handle struct {
	file
	mapping mapping
	users   atomic.Int32
}

func (h *handle) release() {
	if h.users.Add(-1) == 0 {
		_ = h.Close() // opened for reading only
	}
}

// chunkFiles reads virtual offsets out of chunk files, which it opens on demand.
type chunkFiles struct {
	fs  fileSystem
	dir string
	// limit bounds the descriptors, and so the mappings, that are held.
	limit int

	mu      sync.Mutex
	current *control
	open    map[int64]*handle
}

func (cf *chunkFiles) path(ctl *control, c chunk) string {
	if c.form == formArchived {
		return filepath.Join(ctl.archivePath(), c.name())
	}
	return filepath.Join(cf.dir, c.name())
}

// acquire returns c's handle, which the caller must release.
func (cf *chunkFiles) acquire(ctl *control, c chunk) (*handle, error) {
	cf.mu.Lock()
	h := cf.open[c.key()]
	if h != nil {
		h.users.Add(1)
	}
	cf.mu.Unlock()
	if h != nil {
		return h, nil
	}
	h, err := cf.load(ctl, c)
	if err != nil {
		return nil, err
	}
	cf.keep(ctl, c, h)
	return h, nil
}

func (cf *chunkFiles) load(ctl *control, c chunk) (*handle, error) {
	f, err := cf.fs.Open(cf.path(ctl, c), os.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, corruptf("chunk file %s is missing", c.name())
	}
	if err != nil {
		return nil, err
	}
	h := &handle{file: f}
	h.users.Store(1)
	if c.form == formLog {
		h.mapping = mapping{{ref: ref{c.start, math.MaxInt64 - c.start}}}
	} else if h.mapping, err = readMapping(f, ctl.marker, c); err != nil {
		h.release()
		return nil, err
	}
	return h, nil
}

// keep caches h, unless it comes from an outdated list: its file may be deleted,
// and an open descriptor would keep the space in use.
func (cf *chunkFiles) keep(ctl *control, c chunk, h *handle) {
	cf.mu.Lock()
	defer cf.mu.Unlock()
	if ctl != cf.current || cf.open[c.key()] != nil {
		return
	}
	for id, old := range cf.open {
		if len(cf.open) < cf.limit {
			break
		}
		delete(cf.open, id)
		old.release()
	}
	h.users.Add(1)
	cf.open[c.key()] = h
}

// follow closes the files that ctl does not list; all of them if it is nil.
func (cf *chunkFiles) follow(ctl *control) {
	cf.mu.Lock()
	old := cf.open
	cf.current, cf.open = ctl, make(map[int64]*handle, len(old))
	if ctl != nil {
		for _, c := range ctl.chunks {
			if h := old[c.key()]; h != nil {
				cf.open[c.key()] = h
				delete(old, c.key())
			}
		}
	}
	cf.mu.Unlock()
	for _, h := range old {
		h.release()
	}
}

// read fills p from the virtual offset off, unverified.
func (cf *chunkFiles) read(ctl *control, p []byte, off int64) error {
	err := errUnmapped
	if i := ctl.chunkIndex(off); i == len(ctl.chunks)-1 || i >= 0 && off < ctl.chunks[i].end {
		err = cf.readChunk(ctl, ctl.chunks[i], p, off)
	}
	for i := 0; i < len(ctl.archive) && errors.Is(err, errUnmapped); i++ {
		if c := ctl.archive[i]; c.start <= off && off < c.end {
			err = cf.readChunk(ctl, c, p, off)
		}
	}
	if errors.Is(err, errUnmapped) {
		return corruptf("no chunk holds offset %d", off)
	}
	return err
}

func (cf *chunkFiles) readChunk(ctl *control, c chunk, p []byte, off int64) error {
	h, err := cf.acquire(ctl, c)
	if err != nil {
		return err
	}
	defer h.release()
	pos, ok := h.mapping.locate(ref{off, int64(len(p))})
	if !ok {
		return errUnmapped
	}
	return readFull(h.file, p, pos)
}

// record reads and verifies the record r into buf, which has its size.
func (cf *chunkFiles) record(ctl *control, r ref, buf []byte) (header, []byte, error) {
	if err := cf.read(ctl, buf, r.off); err != nil {
		return header{}, nil, err
	}
	return ctl.marker.parseRecord(buf, r.off)
}
