package folder

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/nilchain/nilchain/internal/staging"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// ErrWrongContent reports bytes in a deal that are not the manifest's file.
var ErrWrongContent = errors.New("the bytes in its deal do not have its CID")

// Restore writes the folder to target, which must be missing or empty. home is
// the deal that the manifest was read from. It reads each deal once, in one range unless
// its files lie far apart, and checks every file against its CID. The folder appears
// whole and synced, or not at all; nothing is written outside it.
//
// Anyone can copy a manifest into a deal without its files. If the error is
// ErrWrongContent and other deals hold the manifest, try them as home.
func (m *Manifest) Restore(ctx context.Context, target string, home piece.CID, open RangeFunc) error {
	return m.Resume(ctx, target, "", home, open)
}

// Resume is Restore, except that if ctx ends or a deal cannot be read, it moves what it has
// written to the folder partial. Either picks up the files that an earlier call has left,
// however that ended, and checks them again.
func (m *Manifest) Resume(ctx context.Context, target, partial string, home piece.CID, open RangeFunc) error {
	checkpoint := staging.Checkpoint{Dir: partial, Key: home.String()}
	stage, err := openStage(target, func(area *staging.Area) error { area.Resume(checkpoint); return nil })
	if err != nil {
		return err
	}
	defer stage.Abort()
	r := &restoration{Manifest: m, root: stage.Root(), home: home, open: open}
	if err := r.fill(ctx); err != nil {
		return r.suspend(ctx, stage.area, checkpoint, err)
	}
	if m.KeepsAttributes() {
		if err := unlessRefused(stage.Root().Chmod(".", ownerOnly)); err != nil {
			return err
		}
	}
	if err := stage.Commit(); err != nil {
		return err
	}
	return m.finishFolders(ctx, target, !stage.inside)
}

// restoration is one writing of a folder.
type restoration struct {
	*Manifest
	root *os.Root
	home piece.CID
	open RangeFunc

	// kept has the folders that an earlier call made, and how much of each file it wrote.
	kept map[string]uint64
	// trusted is set once a part of a file has been kept, and distrust forbids that.
	trusted, distrust bool
	// progressed says that there are bytes worth keeping, and unread that a deal has failed.
	progressed, unread bool
}

// fill writes everything but the folders' attributes.
func (r *restoration) fill(ctx context.Context) error {
	err := r.write(ctx)
	if errors.Is(err, ErrWrongContent) && r.trusted {
		// The start of a file that was kept may be to blame.
		r.distrust = true
		err = r.write(ctx)
	}
	if err != nil {
		return err
	}
	return r.setAttributes(ctx, r.root, isNotDir)
}

// suspend keeps what has been written, if another try may get further.
func (r *restoration) suspend(ctx context.Context, area *staging.Area, at staging.Checkpoint, cause error) error {
	if r.progressed && (r.unread || ctx.Err() != nil) {
		return area.Suspend(at, cause)
	}
	return cause
}

func (r *restoration) write(ctx context.Context) error {
	if err := r.survey(ctx); err != nil {
		return err
	}
	err := r.each(ctx, func(e *Entry) error {
		switch _, kept := r.kept[e.Path]; {
		case kept:
		case e.Kind == Dir:
			return r.root.Mkdir(e.Path, r.newFolderMode())
		case e.Kind.IsFile() && !e.stored():
			return r.create(e, func(*staging.Sparse) error { return nil })
		}
		return nil
	})
	if err != nil {
		return err
	}
	if err := r.writeFiles(ctx); err != nil {
		return err
	}
	// Links come last, so that nothing is written through one, even where the
	// file system takes two spellings for one name.
	return r.each(ctx, func(e *Entry) error {
		if e.Kind != Symlink {
			return nil
		}
		return r.root.Symlink(e.Target, e.Path)
	})
}

// survey finds what is worth keeping of the stage, and removes the rest. A file of full length is kept
// only if it has its CID.
func (r *restoration) survey(ctx context.Context) error {
	r.kept = map[string]uint64{}
	return filepath.WalkDir(r.root.Name(), func(full string, found fs.DirEntry, err error) error {
		path, below := strings.CutPrefix(full, r.root.Name()+"/")
		if err != nil || !below {
			return err
		}
		r.progressed = r.progressed || !found.IsDir()
		e, listed := r.Lookup(path)
		if listed && e.Kind == Dir && found.IsDir() {
			r.kept[path] = 0
			return nil
		}
		if info, err := found.Info(); err == nil && listed && r.isStartOf(ctx, &e, info) {
			r.kept[path] = uint64(info.Size())
			return nil
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err = r.root.RemoveAll(path); err == nil && found.IsDir() {
			return fs.SkipDir
		}
		return err
	})
}

func (r *restoration) isStartOf(ctx context.Context, e *Entry, info fs.FileInfo) bool {
	if !e.stored() || !info.Mode().IsRegular() || (info.Mode()&0o100 != 0) != (e.Kind == Executable) ||
		uint64(info.Size()) > e.CID.Size {
		return false
	}
	if uint64(info.Size()) < e.CID.Size {
		r.trusted = true
		return !r.distrust
	}
	file, err := r.root.Open(e.Path)
	if err != nil {
		return false
	}
	defer file.Close()
	return checkContent(e, watchedReader{ctx: ctx, reader: file}) == nil
}

func (m *Manifest) each(ctx context.Context, restore func(*Entry) error) error {
	for i := range m.entries {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := restore(&m.entries[i]); err != nil {
			return restoreError(&m.entries[i], err)
		}
	}
	return nil
}

// writeFiles fetches the bytes that it lacks, and those of files that lie in one place only once.
func (r *restoration) writeFiles(ctx context.Context) error {
	var (
		lacking    []remainder
		duplicates [][2]*Entry
		original   *Entry
	)
	for _, e := range r.byPlace() {
		switch {
		case r.kept[e.Path] == e.CID.Size:
			original = e
		case original != nil && e.place == original.place:
			duplicates = append(duplicates, [2]*Entry{original, e})
		default:
			original, lacking = e, append(lacking, remainder{e, r.kept[e.Path]})
		}
	}
	err := fetcher{r.Manifest, r.home, r.openDeal}.fetch(ctx, lacking, func(e *Entry, rest io.Reader) error {
		return r.create(e, func(w *staging.Sparse) error {
			start := watchedReader{ctx: ctx, reader: io.NewSectionReader(w.File, 0, w.Size)}
			return checkContent(e, io.MultiReader(start, io.TeeReader(rest, w)))
		})
	})
	if err != nil {
		return err
	}
	for _, pair := range duplicates {
		if err := r.duplicate(ctx, pair[0], pair[1]); err != nil {
			return restoreError(pair[1], err)
		}
	}
	return nil
}

func (r *restoration) openDeal(ctx context.Context, deal piece.CID, offset, length uint64) (io.ReadCloser, error) {
	stream, err := r.open(ctx, deal, offset, length)
	r.unread = err != nil
	return dealReader{stream, r}, err
}

// dealReader tells a failure of the deal from one of the disk.
type dealReader struct {
	io.ReadCloser
	*restoration
}

func (d dealReader) Read(p []byte) (int, error) {
	n, err := d.ReadCloser.Read(p)
	d.progressed, d.unread = d.progressed || n > 0, err != nil && !errors.Is(err, io.EOF)
	return n, err
}

func (r *restoration) duplicate(ctx context.Context, original, e *Entry) error {
	from, err := r.root.Open(original.Path)
	if err != nil {
		return err
	}
	defer from.Close()
	return r.create(e, func(w *staging.Sparse) error {
		if w.Size > 0 {
			w.Size = 0
			if err := w.File.Truncate(0); err != nil {
				return err
			}
		}
		_, err := io.Copy(w, watchedReader{ctx: ctx, reader: from})
		return err
	})
}

// create has fill write a new file, or go on with one that was kept.
func (r *restoration) create(e *Entry, fill func(*staging.Sparse) error) error {
	mode, flag := fs.FileMode(0o666), os.O_RDWR
	if e.Kind == Executable {
		mode = fs.ModePerm
	}
	size, kept := r.kept[e.Path]
	if !kept {
		flag |= os.O_CREATE | os.O_EXCL
	}
	file, err := r.root.OpenFile(e.Path, flag, mode)
	if err != nil {
		return err
	}
	if err := fill(&staging.Sparse{File: file, Size: int64(size)}); err != nil {
		_ = file.Close()
		return err
	}
	return file.Close()
}

// restoreError quotes the entry's path, which is someone else's text, in place
// of the bare one that the os package gives.
func restoreError(e *Entry, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	} else if linkErr, ok := errors.AsType[*os.LinkError](err); ok {
		err = linkErr.Err
	}
	return fmt.Errorf("restoring %q: %w", e.Path, err)
}
