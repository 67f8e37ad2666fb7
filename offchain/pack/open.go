package pack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// Open opens the store in dir. A writer creates it if need be and finishes
// whatever a crash interrupted. Where there is no store, a follower gets an
// error that matches fs.ErrNotExist.
func Open(dir string, opts Options) (*Store, error) {
	if dir == "" {
		return nil, errors.New("open store: no folder given")
	}
	abs, err := filepath.Abs(dir)
	if err != nil {
		return nil, fmt.Errorf("open store %s: %w", dir, err)
	}
	s, err := open(osFS{}, abs, opts)
	if err != nil {
		return nil, fmt.Errorf("open store %s: %w", dir, err)
	}
	return s, nil
}

// Exists reports whether dir holds a store, which may be damaged.
func Exists(dir string) bool {
	_, err := (&Store{fs: osFS{}}).chunksIn(dir)
	return err == nil
}

func open(fsys fileSystem, dir string, opts Options) (*Store, error) {
	opts, err := opts.resolve()
	if err != nil {
		return nil, err
	}
	if opts.Witness != "" {
		fsys = witnessedFS{fsys, opts.Witness}
	}
	s := &Store{
		fs: fsys, dir: dir, opts: opts,
		files: chunkFiles{fs: fsys, dir: dir, limit: opts.MaxOpenFiles}, nodes: nodeCache{budget: opts.CacheSize},
		turn: make(chan struct{}, 1), upkeep: make(chan struct{}, 1),
	}
	s.life, s.end = context.WithCancelCause(context.Background())
	if opts.ReadOnly {
		_, err = s.refresh(true)
	} else {
		s.writer = &writer{Store: s}
		if err = s.writer.start(); err != nil {
			_ = s.writer.closeFiles()
		}
	}
	if err != nil {
		s.end(ErrClosed)
		s.files.follow(nil)
		return nil, classify(err)
	}
	return s, nil
}

func (w *writer) start() error {
	var err error
	if w.opts.MustExist {
		_, err = w.chunksIn(w.dir)
	} else {
		err = makeDir(w.fs, w.dir)
	}
	if err != nil {
		return err
	}
	if w.lock, err = w.fs.Lock(filepath.Join(w.dir, lockName)); err != nil {
		return err
	}
	// What a killed writer left must be durable before anything is built on it.
	if err := w.fs.SyncDir(w.dir); err != nil {
		return err
	}
	ctl, damaged, err := readControl(w.fs, w.dir, nil)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrCorrupt) {
		ctl, err = w.rebuildControl(err)
		w.unsettled = true
	}
	if err != nil {
		return err
	}
	w.lastFile.Store(ctl.nextFile - 1)
	w.generation, w.collected = ctl.generation, ctl.collected
	w.publish(&state{ctl, ctl.checkpoint})
	if err := w.openReserve(); err != nil {
		return err
	}
	if err := w.recoverTail(); err != nil {
		return err
	}
	if err := w.sweep(); err != nil {
		return err
	}
	if err := w.configure(); err != nil {
		return err
	}
	w.unsettled = w.unsettled || damaged
	return w.checkpoint()
}

// chunksIn returns the chunk files in dir, or errNoStore if it has neither those
// nor a control file.
func (s *Store) chunksIn(dir string) ([]chunk, error) {
	names, err := s.fs.List(dir)
	var chunks []chunk
	for _, name := range names {
		if c, ok := parseChunkName(name); ok {
			chunks = append(chunks, c)
		}
	}
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(chunks) == 0 && !slices.Contains(names, controlName) {
		return nil, errNoStore
	}
	return chunks, err
}

func (w *writer) openReserve() (err error) {
	r := &w.reserve
	if r.file, err = w.fs.Open(filepath.Join(w.dir, reserveName), os.O_RDWR|os.O_CREATE); err != nil {
		return err
	}
	r.size, err = r.file.Size()
	r.floor = r.size / 2
	return err
}

// recoverTail opens the last chunk, finds the latest commit and cuts off a torn write.
func (w *writer) recoverTail() error {
	st := w.current.Load()
	open := st.open()
	f, err := w.fs.Open(filepath.Join(w.dir, open.name()), os.O_RDWR)
	if errors.Is(err, fs.ErrNotExist) {
		w.tail, w.spoiled = open.end, true
		return nil
	}
	if err != nil {
		return err
	}
	w.log = f
	tail, err := scanTail(f, st)
	if err != nil {
		return err
	}
	w.tail, w.spoiled = tail.end, tail.fileEnd < tail.end
	torn := tail.fileEnd > tail.end
	if torn {
		if err := f.Truncate(tail.end - open.start); err != nil {
			return err
		}
	}
	if torn || tail.unproven {
		if err := f.Sync(); err != nil {
			return err
		}
	}
	w.publish(&state{st.control, tail.head})
	return nil
}

// configure applies the options that the store remembers.
func (w *writer) configure() error {
	st := w.current.Load()
	next := *st.control
	next.chunkSize = cmp.Or(w.opts.ChunkSize, next.chunkSize)
	next.archiveDir = cmp.Or(w.opts.ArchiveDir, next.archiveDir)
	if w.opts.Rolling {
		next.archiveDir, next.archive, next.oldest = "", nil, next.horizon
	}
	if next.archiveDir != "" && next.archiveDir != st.archiveDir {
		if err := w.attachArchive(&next); err != nil {
			return err
		}
	}
	if next.chunkSize != st.chunkSize || next.archiveDir != st.archiveDir {
		w.publish(&state{&next, st.head})
		w.unsettled = true
	}
	return nil
}

// attachArchive readies a new archive folder. Files of this store that are
// there already, but not listed, are taken in rather than swept away.
func (w *writer) attachArchive(next *control) error {
	if len(next.archive) > 0 {
		if _, err := w.fs.List(next.archivePath()); err != nil {
			return fmt.Errorf("move %s into the new archive folder first: %w", w.current.Load().archivePath(), err)
		}
		return nil
	}
	if err := makeDir(w.fs, next.archivePath()); err != nil {
		return fmt.Errorf("make the archive folder: %w", err)
	}
	files, err := w.chunksIn(next.archivePath())
	if err != nil && !errors.Is(err, errNoStore) {
		return err
	}
	for _, c := range files {
		c.form = formArchived
		found, err := w.examine(next, c)
		if err != nil {
			return err
		}
		w.lastFile.Store(max(w.lastFile.Load(), c.id))
		if found.size > 0 {
			next.archive = append(next.archive, found.chunk)
		}
	}
	return nil
}
