package folder

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
)

var (
	// ErrChanged reports a file that was changed while it was being stored.
	ErrChanged = errors.New("the file changed while it was being read")
	// ErrUnreadable matches the failure of one file or folder within a tree, whatever its cause.
	ErrUnreadable = errors.New("a part of the folder cannot be read")
)

// unreadableError has a path on disk, which its cause names too.
type unreadableError struct {
	path  string
	cause error
}

func (e *unreadableError) Error() string   { return e.cause.Error() }
func (e *unreadableError) Unwrap() []error { return []error{e.cause, ErrUnreadable} }

// maxHeld bounds such a file as Source.held is for.
const maxHeld = 64 << 20

// Source is a hashed file on disk. It holds no descriptor, and as a rule none of the bytes.
type Source struct {
	Path   string
	Digest aggregate.Digest

	attributes Attributes
	// checksum shows a change that leaves the size and the time alone, as one through mapped memory can.
	checksum uint32
	// noLink is set for a tree's file. A link that has taken its place could lead to anything.
	noLink bool
	// held is all of a file that does not have the size that it claims, or is likely to change.
	held []byte
}

// HashFiles hashes regular files on every core. If progress is not nil, it is
// told of bytes as they are read, from several goroutines.
func HashFiles(ctx context.Context, paths []string, progress func(bytes int)) ([]Source, error) {
	sources := make([]Source, len(paths))
	for i, path := range paths {
		sources[i].Path = path
	}
	if _, err := hashSources(ctx, sources, ScanOptions{Progress: progress}); err != nil {
		return nil, err
	}
	return sources, nil
}

// hashSources returns the errors that it has skipped, by the sources' paths.
func hashSources(ctx context.Context, sources []Source, options ScanOptions) (map[string]error, error) {
	group, ctx := errgroup.WithContext(ctx)
	var (
		next   atomic.Int64
		mu     sync.Mutex
		failed = map[string]error{}
	)
	for range min(len(sources), runtime.GOMAXPROCS(0)) {
		group.Go(func() error {
			for i := next.Add(1) - 1; i < int64(len(sources)); i = next.Add(1) - 1 {
				switch err := sources[i].hash(ctx, options.Progress); {
				case err == nil:
				case ctx.Err() != nil:
					return ctx.Err()
				case !options.SkipErrors:
					return &unreadableError{sources[i].Path, err}
				default:
					mu.Lock()
					failed[sources[i].Path] = err
					mu.Unlock()
				}
			}
			return nil
		})
	}
	err := group.Wait()
	return failed, err
}

// open does not wait for a writer, should the path be a named pipe.
func (s *Source) open() (*os.File, error) {
	flags := os.O_RDONLY | syscall.O_NONBLOCK
	if s.noLink {
		flags |= syscall.O_NOFOLLOW
	}
	return os.OpenFile(s.Path, flags, 0)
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
	s.attributes = attributesOf(info)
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
			return fmt.Errorf("%q does not have the size that it claims, and is over %d bytes; store it alone",
				s.Path, maxHeld)
		}
		content, size = bytes.NewReader(s.held), int64(len(s.held))
	}
	checksum := crc32.NewIEEE()
	s.Digest, err = aggregate.Sum(io.TeeReader(watchedReader{ctx, content, progress}, checksum), uint64(size))
	s.checksum = checksum.Sum32()
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return s.changed()
	} else if err != nil {
		return err
	}
	if more, _ := content.Read(make([]byte, 1)); more > 0 {
		return s.changed()
	}
	if s.held != nil {
		return nil
	}
	// What was read of a file that is being rewritten may never have been its content.
	if info, err = file.Stat(); err != nil {
		return err
	}
	return s.check(info)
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
	n, err := s.readFile(p, offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return n, &unreadableError{s.Path, err}
	}
	return n, err
}

func (s *Source) readFile(p []byte, offset int64) (int, error) {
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
	if err := s.check(info); err != nil {
		return 0, err
	}
	return n, readErr
}

func (s *Source) check(now fs.FileInfo) error {
	if uint64(now.Size()) != s.Digest.CID.Size || !now.ModTime().Equal(s.attributes.Modified) {
		return s.changed()
	}
	return nil
}

// hold keeps a copy of the file, so that it may change.
func (s *Source) hold() error {
	content := make([]byte, s.Digest.CID.Size)
	if _, err := s.readFile(content, 0); err != nil {
		return err
	}
	if crc32.ChecksumIEEE(content) != s.checksum {
		return s.changed()
	}
	s.held = content
	return nil
}

func (s *Source) changed() error { return fmt.Errorf("%q: %w", s.Path, ErrChanged) }

// proofreader compares each source that is read in order, from start to end, with what was hashed.
type proofreader struct {
	mu       sync.Mutex
	source   *Source
	next     int64
	checksum uint32
}

// see is told of the bytes that have been read at an offset.
func (r *proofreader) see(s *Source, p []byte, offset int64) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if offset == 0 {
		r.source, r.next, r.checksum = s, 0, 0
	}
	if s.held != nil || r.source != s || r.next != offset {
		return nil
	}
	r.next, r.checksum = offset+int64(len(p)), crc32.Update(r.checksum, crc32.IEEETable, p)
	if uint64(r.next) == s.Digest.CID.Size && r.checksum != s.checksum {
		return &unreadableError{s.Path, s.changed()}
	}
	return nil
}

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
