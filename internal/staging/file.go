package staging

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilchain/nilchain/internal/atomicfile"
)

// flushEvery is how many bytes are written between hints to the disk.
const flushEvery = 32 << 20

// File is a regular file that reaches its destination on Commit. As with cp, a destination that exists
// keeps its owner, mode, attributes and links, and one that may not be written is refused.
//
// Filling the page cache costs more than verifying a download does, so a File writes past the cache
// for as long as the system lets it. Then it syncs in the background as it grows, so that the disk works
// during the download and not after it.
type File struct {
	path string
	area *Area
	out  Sparse
	// started is set by the first write, and direct while writes pass the cache.
	started, direct bool
	// unflushed bytes were written since the last sync began.
	unflushed int
	// flushing gives the result of that sync, if it has not been read yet.
	flushing chan error
}

// Create starts an empty file. The caller defers Abort and calls Commit.
func Create(path string) (*File, error) {
	f, err := Resume(path, Checkpoint{})
	if err != nil {
		return nil, err
	}
	if err := f.Truncate(0); err != nil {
		f.Abort()
		return nil, err
	}
	return f, nil
}

// Write gives the file at path those bytes.
func Write(path string, data []byte) error {
	f, err := Create(path)
	if err != nil {
		return err
	}
	defer f.Abort()
	if _, err := f.Write(data); err != nil {
		return err
	}
	return f.Commit()
}

// Resume is Create, except that the file starts with whatever an earlier run has left. The caller
// checks those bytes, and truncates it to the good ones.
func Resume(path string, checkpoint Checkpoint) (*File, error) {
	target, exists, err := destination(path)
	if err != nil {
		return nil, err
	}
	area, err := OpenArea(filepath.Dir(target), filepath.Base(target))
	if err != nil && exists {
		// The file can be written, though its folder cannot.
		area, err = OpenArea(os.TempDir(), target)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot write %s: %w", path, err)
	}
	area.Resume(checkpoint)
	f := &File{path: target, area: area}
	if info, err := os.Lstat(area.Content()); err == nil && info.Mode().IsRegular() {
		f.out.Size = info.Size()
	} else {
		_ = os.RemoveAll(area.Content()) // If it stays, opening it fails.
	}
	if f.out.File, err = os.OpenFile(area.Content(), os.O_RDWR|os.O_CREATE, 0o666); err != nil {
		area.Remove()
		return nil, fmt.Errorf("cannot write %s: %w", path, errors.Unwrap(err))
	}
	return f, nil
}

// destination follows links.
func destination(path string) (target string, exists bool, _ error) {
	info, err := os.Stat(path)
	switch _, linkErr := os.Lstat(path); {
	case err != nil && linkErr == nil:
		return "", false, fmt.Errorf("%s is a link that leads to no file", path)
	case errors.Is(err, fs.ErrNotExist) && path != "" && !strings.HasSuffix(path, "/"):
		return path, false, nil
	case err != nil:
		return "", false, err
	case info.IsDir():
		return "", false, fmt.Errorf("%s is a directory", path)
	case !info.Mode().IsRegular():
		return "", false, fmt.Errorf("%s is not a regular file", path)
	}
	if err := unix.Access(path, unix.W_OK); err != nil {
		return "", false, fmt.Errorf("cannot write %s: %w", path, err)
	}
	target, err = filepath.EvalSymlinks(path)
	return target, true, err
}

// Size is the number of bytes so far.
func (f *File) Size() int64 { return f.out.Size }

// ReadAt reads what was there before the first Write.
func (f *File) ReadAt(p []byte, offset int64) (int, error) { return f.out.File.ReadAt(p, offset) }

// Truncate drops the bytes from an offset on, which is at most Size.
func (f *File) Truncate(size int64) error {
	f.out.Size = size
	return f.out.File.Truncate(size)
}

func (f *File) Write(p []byte) (n int, err error) {
	if !f.started {
		f.started, f.direct = true, setDirect(f.out.File, true) == nil
	}
	if f.direct {
		// Whole MDUs are aligned as direct writes must be. A file's end seldom is, and holes would make
		// the writes many and small.
		if run, _ := f.out.run(p); run == len(p) {
			if n, err = f.out.Write(p); !errors.Is(err, syscall.EINVAL) {
				return n, f.named(err)
			}
		}
		f.direct = false
		if err := setDirect(f.out.File, false); err != nil {
			return n, err
		}
	}
	more, err := f.writeCached(p[n:])
	return n + more, f.named(err)
}

// SetAttributes comes after the last Write. A destination that exists still keeps its own mode, and a file system
// that has no modes or times gets none.
func (f *File) SetAttributes(mode fs.FileMode, modified time.Time) {
	_ = os.Chtimes(f.area.Content(), time.Time{}, modified)
	if _, err := os.Stat(f.path); err != nil {
		_ = f.out.File.Chmod(mode)
	}
}

// named gives an error the path that the user knows.
func (f *File) named(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return &fs.PathError{Op: pathErr.Op, Path: f.path, Err: pathErr.Err}
	}
	return err
}

func (f *File) writeCached(p []byte) (int, error) {
	n, err := f.out.Write(p)
	f.unflushed += n
	if err != nil || f.unflushed < flushEvery || f.flushing != nil && len(f.flushing) == 0 {
		return n, err
	}
	if err := f.flushed(); err != nil {
		return n, err
	}
	done := make(chan error, 1)
	f.unflushed, f.flushing = 0, done
	go func() { done <- f.out.File.Sync() }()
	return n, nil
}

// flushed waits for the sync under way. The system reports a failure only once.
func (f *File) flushed() error {
	if f.flushing == nil {
		return nil
	}
	err := <-f.flushing
	f.flushing = nil
	return err
}

// Commit syncs the file and renames it into place. Where that would lose something of the
// destination's, or the destination is a mount point, it copies the bytes into it instead.
func (f *File) Commit() error {
	defer f.Abort()
	old, err := os.Stat(f.path)
	exists := err == nil
	alike := !exists || f.imitate(old)
	if err := f.flushed(); err != nil {
		return f.named(err)
	}
	if err := f.out.File.Sync(); err != nil {
		return f.named(err)
	}
	if alike {
		if err = os.Rename(f.area.Content(), f.path); err == nil {
			f.area.Remove()
			return atomicfile.SyncDir(filepath.Dir(f.path))
		}
	}
	if !exists {
		return err
	}
	return f.overwrite()
}

// imitate reports whether the file has been given all that the old one has besides its bytes.
func (f *File) imitate(old fs.FileInfo) bool {
	stat := statOf(old)
	return stat.Nlink == 1 && sameAttributes(f.path, f.area.Content()) &&
		f.out.File.Chown(int(stat.Uid), int(stat.Gid)) == nil && f.out.File.Chmod(old.Mode().Perm()) == nil
}

// sameAttributes reports whether two files have the same extended attributes, which include ACLs.
func sameAttributes(a, b string) bool {
	list := func(path string) map[string]string {
		found, buffer := map[string]string{}, make([]byte, 64<<10) // the most that Linux allows
		n, _ := unix.Listxattr(path, buffer)                       // It fails where there can be none.
		for name := range strings.SplitSeq(string(buffer[:max(n, 0)]), "\x00") {
			if n, err := unix.Getxattr(path, name, buffer); err == nil {
				found[name] = string(buffer[:n])
			}
		}
		return found
	}
	return maps.Equal(list(a), list(b))
}

func (f *File) overwrite() error {
	if f.direct {
		if err := setDirect(f.out.File, false); err != nil {
			return err
		}
	}
	old, err := os.OpenFile(f.path, os.O_WRONLY|os.O_TRUNC, 0)
	if err != nil {
		return err
	}
	_, err = io.Copy(&Sparse{File: old}, io.NewSectionReader(f.out.File, 0, f.out.Size))
	if err == nil {
		err = old.Sync()
	}
	return errors.Join(err, old.Close())
}

// Suspend is Area.Suspend, or Abort if the file is empty.
func (f *File) Suspend(checkpoint Checkpoint, cause error) error {
	defer f.Abort()
	if f.out.Size == 0 {
		return cause
	}
	return f.area.Suspend(checkpoint, cause)
}

// Abort removes what has been written. After Commit or Suspend it does nothing.
func (f *File) Abort() {
	_ = f.out.File.Close()
	f.area.Remove()
}
