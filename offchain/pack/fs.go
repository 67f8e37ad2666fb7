package pack

import (
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// fileSystem is all that the store asks of a disk. A change to a folder is
// durable after SyncDir, a change to a file after its Sync.
type fileSystem interface {
	Open(path string, flag int) (file, error)
	Mkdir(path string) error
	List(dir string) ([]string, error)
	Rename(from, to string) error
	Remove(path string) error
	SyncDir(dir string) error
	// Lock takes an exclusive lock that ends with the process, or returns ErrLocked.
	Lock(path string) (io.Closer, error)
}

type file interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	// Deleted reports whether the file is known to have lost its name.
	Deleted() bool
	Truncate(size int64) error
	// Allocate extends the file from one size to another with real blocks.
	Allocate(from, to int64) error
	Sync() error
}

const createFlags = os.O_RDWR | os.O_CREATE | os.O_TRUNC

// makeDir creates dir and its missing parents durably. Folders that exist are
// synced too, since their maker may have died before doing so.
func makeDir(fsys fileSystem, dir string) error {
	parent := filepath.Dir(dir)
	if parent == dir {
		return nil
	}
	if err := makeDir(fsys, parent); err != nil {
		return err
	}
	made := fsys.Mkdir(dir)
	if made != nil && !errors.Is(made, fs.ErrExist) {
		return made
	}
	err := fsys.SyncDir(parent)
	if errors.Is(err, fs.ErrPermission) || made != nil && refusesSync(err) {
		return nil
	}
	return err
}

// refusesSync recognises file systems, such as a read-only root, with nothing to sync.
func refusesSync(err error) bool {
	return errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.EROFS) || errors.Is(err, errors.ErrUnsupported)
}

type osFS struct{}

func (osFS) Open(path string, flag int) (file, error) {
	f, err := os.OpenFile(path, flag, 0o600)
	if err != nil {
		return nil, err
	}
	return osFile{f}, nil
}

func (osFS) Mkdir(path string) error      { return os.Mkdir(path, 0o750) }
func (osFS) Rename(from, to string) error { return os.Rename(from, to) }
func (osFS) Remove(path string) error     { return os.Remove(path) }

func (osFS) List(dir string) ([]string, error) {
	d, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	defer d.Close()
	return d.Readdirnames(0)
}

func (osFS) SyncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer d.Close()
	return d.Sync()
}

func (osFS) Lock(path string) (io.Closer, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		_ = f.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, ErrLocked
		}
		return nil, &fs.PathError{Op: "lock", Path: path, Err: err}
	}
	return osLock{f}, nil
}

type osLock struct{ f *os.File }

// Close unlocks explicitly, since a child between fork and exec shares the
// descriptor and would keep the lock for that long.
func (l osLock) Close() error {
	return errors.Join(syscall.Flock(int(l.f.Fd()), syscall.LOCK_UN), l.f.Close())
}

type osFile struct{ *os.File }

func (f osFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (f osFile) Deleted() bool {
	var info syscall.Stat_t
	return syscall.Fstat(int(f.Fd()), &info) == nil && info.Nlink == 0
}

// fill allocates by writing bytes that a file system cannot compress away.
func (f osFile) fill(from, to int64) error {
	_, err := io.CopyN(io.NewOffsetWriter(f, from), rand.Reader, to-from)
	return err
}
