package pack

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
)

const (
	copySize = 256 << 10
	// syncEvery keeps a copy's dirty pages from holding up the commits' syncs.
	syncEvery = 8 << 20
)

var (
	errArchive = errors.New("write to the archive")
	errCleanUp = errors.New("free a collected chunk")
)

// needsRoom reports whether a rewrite can be tried again with more room on the
// store's disk. That does not help the archive, and a rewrite whose switch has
// been made must never be repeated.
func needsRoom(err error) bool {
	return isFull(err) && !errors.Is(err, errArchive) && !errors.Is(err, errCleanUp)
}

// rewrite replaces the part of job from the offset cut on with one dense chunk
// of its live records. If cut is inside the first chunk, the rest of that stays.
func (c *collection) rewrite(ctx context.Context, job []source, cut int64) error {
	if err := c.pace(ctx, 0); err != nil {
		return err
	}
	ctl := c.current.Load().control
	dense := chunk{form: formDense, start: cut, end: job[len(job)-1].end}
	archived := chunk{form: formArchived, start: cut, end: dense.end}
	kept, err := c.shorten(ctl, job[0].chunk, cut)
	if err == nil {
		err = c.copyOut(ctx, ctl, &dense, liveRuns(job))
	}
	if err == nil && ctl.archiveDir != "" {
		err = c.archiveDead(ctx, ctl, &archived, job)
	}
	if err == nil {
		err = c.inTurn(func(w *writer) error {
			return w.switchControl(func(next *control) { c.replace(next, job, kept, dense, archived) })
		})
	}
	if err != nil {
		_ = c.inTurn((*writer).sweep) // or the next collection does
		return err
	}
	c.stats.BytesCopied += dense.size
	c.stats.BytesArchived += archived.size
	c.stats.BytesFreed -= dense.fileSize()
	if kept.size > 0 {
		c.stats.BytesFreed += kept.excess
		err = c.cutExcess(kept)
	} else {
		err = c.remove(job)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", errCleanUp, err)
	}
	return nil
}

// shorten returns what remains of ch before the offset cut, which starts a record.
func (c *collection) shorten(ctl *control, ch chunk, cut int64) (chunk, error) {
	if cut == ch.start {
		return chunk{}, nil
	}
	h, err := c.files.acquire(ctl, ch)
	if err != nil {
		return chunk{}, err
	}
	defer h.release()
	pos, ok := h.mapping.locate(ref{cut, 1})
	if !ok {
		return chunk{}, corruptf("chunk file %s does not hold offset %d", ch.name(), cut)
	}
	ch.end, ch.size, ch.excess = cut, pos-ch.lead, ch.fileSize()-pos
	return ch, nil
}

// replace edits the next control file: job goes, and those of the other chunks
// that hold anything come.
func (c *collection) replace(next *control, job []source, kept, dense, archived chunk) {
	gone := make(map[int64]bool, len(job))
	for _, src := range job {
		gone[src.id] = true
	}
	next.chunks = slices.DeleteFunc(next.chunks, func(ch chunk) bool { return gone[ch.id] })
	for _, ch := range []chunk{kept, dense} {
		if ch.size > 0 {
			next.chunks = slices.Insert(next.chunks, next.chunkIndex(ch.start)+1, ch)
		}
	}
	if archived.size > 0 {
		next.archive = append(slices.Clip(next.archive), archived)
	}
	next.horizon = c.from.id
	if next.archiveDir == "" {
		next.oldest = c.from.id
	}
}

func (c *collection) remove(job []source) error {
	for _, src := range job {
		if err := c.fs.Remove(filepath.Join(c.dir, src.name())); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		c.stats.BytesFreed += src.fileSize()
		if src.liveSize == 0 {
			c.stats.ChunksDropped++
		} else {
			c.stats.ChunksRewritten++
		}
	}
	// Journalling file systems reuse freed blocks only after a sync.
	return c.fs.SyncDir(c.dir)
}

// liveRuns joins the live records that touch within each chunk.
func liveRuns(job []source) (runs []ref) {
	for _, src := range job {
		for i, r := range src.live {
			if i > 0 && src.live[i-1].end() == r.off {
				runs[len(runs)-1].size += r.size
			} else {
				runs = append(runs, r)
			}
		}
	}
	return runs
}

// archiveDead copies to the archive what job holds within out's range and
// would otherwise lose.
func (c *collection) archiveDead(ctx context.Context, ctl *control, out *chunk, job []source) error {
	var runs []ref
	for _, src := range job {
		h, err := c.files.acquire(ctl, src.chunk)
		if errors.Is(err, ErrCorrupt) {
			continue // nothing is left to keep
		}
		if err != nil {
			return err
		}
		live := src.live
		for _, e := range h.mapping {
			from, to := max(e.off, out.start), min(e.end(), src.end)
			for ; len(live) > 0 && live[0].off < to; live = live[1:] {
				if live[0].off > from {
					runs = append(runs, ref{from, live[0].off - from})
				}
				from = max(from, live[0].end())
			}
			if from < to {
				runs = append(runs, ref{from, to - from})
			}
		}
		h.release()
	}
	if err := c.copyOut(ctx, ctl, out, runs); err != nil {
		return fmt.Errorf("%w: %w", errArchive, err)
	}
	return nil
}

// copyOut writes runs, if there are any, durably to a new file and fills in out.
// Records are copied as they are, so that damage stays detectable.
func (c *collection) copyOut(ctx context.Context, ctl *control, out *chunk, runs []ref) error {
	if len(runs) == 0 {
		return nil
	}
	lead := encodeMapping(ctl.marker, runs)
	out.id, out.lead, out.size = c.writer.lastFile.Add(1), int64(len(lead)), totalSize(runs)
	path := c.files.path(ctl, *out)
	f, err := c.fs.Open(path, createFlags)
	if err != nil {
		return err
	}
	defer f.Close()
	c.buf = slices.Grow(c.buf, int(min(copySize, out.size)))
	read := func(p []byte, off int64) error { return c.files.read(ctl, p, off) }
	w := bufio.NewWriterSize(&syncingWriter{file: f}, int(min(16*pageSize, out.lead+out.size)))
	_, err = w.Write(lead)
	for _, r := range runs {
		for off := r.off; off < r.end() && err == nil; off += copySize {
			p := c.buf[:min(copySize, r.end()-off)]
			if err = c.pace(ctx, int64(len(p))); err != nil {
				break
			}
			// Nobody can put dead records again, so their loss must not hold up collection.
			if out.form == formArchived {
				err = readAround(read, p, off)
			} else {
				err = read(p, off)
			}
			if err == nil {
				_, err = w.Write(p)
			}
		}
	}
	if err != nil {
		return err
	}
	if err := w.Flush(); err != nil {
		return err
	}
	return cmp.Or(f.Sync(), c.fs.SyncDir(filepath.Dir(path)))
}

// syncingWriter appends to a file and syncs it now and then.
type syncingWriter struct {
	file        file
	pos, synced int64
}

func (w *syncingWriter) Write(p []byte) (int, error) {
	n, err := w.file.WriteAt(p, w.pos)
	w.pos += int64(n)
	if err == nil && w.pos-w.synced >= syncEvery {
		w.synced, err = w.pos, w.file.Sync()
	}
	return n, err
}
