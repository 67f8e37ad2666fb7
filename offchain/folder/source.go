package folder

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"runtime"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
)

// ErrChanged reports a file that was changed while it was being stored.
var ErrChanged = errors.New("the file changed while it was being read")

// maxHeld bounds such a file as Source.held is for.
const maxHeld = 64 << 20

// Source is a hashed file on disk. It holds no descriptor, and as a rule none of the bytes.
type Source struct {
	Path   string
	Digest aggregate.Digest

	modified   time.Time
	executable bool
	// held is all of a file that does not have the size that it claims.
	held []byte
}

// HashFiles hashes regular files on every core. If progress is not nil, it is
// told of bytes as they are read, from several goroutines.
func HashFiles(ctx context.Context, paths []string, progress func(bytes int)) ([]Source, error) {
	sources := make([]Source, len(paths))
	group, ctx := errgroup.WithContext(ctx)
	var next atomic.Int64
	for range min(len(paths), runtime.GOMAXPROCS(0)) {
		group.Go(func() error {
			for i := next.Add(1) - 1; i < int64(len(paths)); i = next.Add(1) - 1 {
				sources[i].Path = paths[i]
				if err := sources[i].hash(ctx, progress); err != nil {
					return err
				}
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return sources, nil
}

// open does not wait for a writer, should the path be a named pipe.
func (s *Source) open() (*os.File, error) {
	return os.OpenFile(s.Path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
}

func (s *Source) hash(ctx context.Context, progress func(int)) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	file, err := s.open()
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return fmt.Errorf("%q is not a regular file", s.Path)
	}
	s.modified, s.executable = info.ModTime(), info.Mode()&0o100 != 0
	var content io.Reader = file
	size := info.Size()
	if !SizeIsTrue(file, size) {
		if s.held, err = io.ReadAll(io.LimitReader(watchedReader{ctx: ctx, reader: file}, maxHeld+1)); err != nil {
			return err
		}
		if now, err := file.Stat(); err != nil || now.Size() != size {
			return cmp.Or(err, s.changed())
		}
		if len(s.held) > maxHeld {
			return fmt.Errorf("%q does not have the size that it claims, and is over %d bytes; store it alone", s.Path, maxHeld)
		}
		content, size = bytes.NewReader(s.held), int64(len(s.held))
	}
	s.Digest, err = aggregate.Sum(watchedReader{ctx, content, progress}, uint64(size))
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return s.changed()
	} else if err != nil {
		return err
	}
	if more, _ := content.Read(make([]byte, 1)); more > 0 {
		return s.changed()
	}
	return nil
}

// SizeIsTrue reports whether a regular file ends where it claims to. Those in /proc and /sys do not.
func SizeIsTrue(file *os.File, size int64) bool {
	n, _ := file.ReadAt(make([]byte, 2), max(size-1, 0))
	return int64(n) == min(size, 1)
}

// ReadAt reads the file, or returns ErrChanged if its size or time is not what
// it was when hashed. It is safe for concurrent use.
func (s *Source) ReadAt(p []byte, offset int64) (int, error) {
	if s.held != nil {
		return bytes.NewReader(s.held).ReadAt(p, offset)
	}
	file, err := s.open()
	if errors.Is(err, fs.ErrNotExist) {
		return 0, s.changed()
	} else if err != nil {
		return 0, err
	}
	defer file.Close()
	n, readErr := file.ReadAt(p, offset)
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	if uint64(info.Size()) != s.Digest.CID.Size || !info.ModTime().Equal(s.modified) {
		return 0, s.changed()
	}
	return n, readErr
}

func (s *Source) changed() error { return fmt.Errorf("%q: %w", s.Path, ErrChanged) }

// watchedReader stops when its context ends, and reports what it reads.
type watchedReader struct {
	ctx      context.Context
	reader   io.Reader
	progress func(int)
}

func (r watchedReader) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := r.reader.Read(p)
	if r.progress != nil {
		r.progress(n)
	}
	return n, err
}
