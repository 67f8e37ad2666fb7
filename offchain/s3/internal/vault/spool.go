package vault

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/vfs"
	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/internal/disk"
)

// writeFrames are read and written at a time.
const writeFrames = 8

type writeBuffer struct {
	plain [writeFrames * frameSize]byte
	// One is written while the source fills the other.
	stored [2][writeFrames * (frameSize + tagSize)]byte
}

var writeBuffers = sync.Pool{New: func() any { return new(writeBuffer) }}

// ownDisk is the machine's disk, as the spool uses it.
type ownDisk struct{ vfs.FS }

// Create makes a file that only its owner can read.
func (d ownDisk) Create(path string) (vfs.File, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	_ = file.Close() // It is empty.
	return d.OpenReadWrite(path)
}

// GetDiskUsage gives only the free bytes. Pebble's own finds none where the system names no size of a fragment.
func (ownDisk) GetDiskUsage(dir string) (vfs.DiskUsage, error) {
	free, err := disk.Free(dir)
	return vfs.DiskUsage{AvailBytes: free}, err
}

// spool is the folder of the ciphertext that is in no volume yet. Each file is named by an ExtentID.
type spool struct {
	disk vfs.FS
	dir  string
	keys keys
	log  *slog.Logger
}

func (s spool) path(id ExtentID) string { return s.disk.PathJoin(s.dir, string(id)) }

// empty removes all files. It also syncs the folders above the spool, as a power cut could otherwise take a new vault
// away whole.
func (s spool) empty() error {
	if err := s.disk.RemoveAll(s.dir); err != nil {
		return err
	}
	if err := s.disk.MkdirAll(s.dir, 0o700); err != nil {
		return err
	}
	own := s.disk.PathDir(s.dir)
	for dir := own; dir != s.disk.PathDir(dir); dir = s.disk.PathDir(dir) {
		_ = s.syncDir(s.disk.PathDir(dir)) // One that the vault has not made may be closed to it, or read-only.
	}
	return s.syncDir(own)
}

func (s spool) syncDir(path string) error {
	dir, err := s.disk.OpenDir(path)
	if err != nil {
		return err
	}
	return cmp.Or(dir.Sync(), dir.Close())
}

func (s spool) requireFree(bytes int64) error {
	usage, err := s.disk.GetDiskUsage(s.dir)
	if err == nil && usage.AvailBytes < uint64(bytes) {
		return ErrNoSpace
	}
	return err
}

func asNoSpace(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return ErrNoSpace
	}
	return err
}

// unlink leaves a file that it cannot remove to the next start.
func (s spool) unlink(ids ...ExtentID) {
	for _, id := range ids {
		if err := s.disk.Remove(s.path(id)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			s.log.Warn("cannot remove a file from the spool", "err", err)
		}
	}
}

func (s spool) read(id ExtentID, p []byte, offset int64) error {
	file, err := s.disk.Open(s.path(id))
	if err == nil {
		defer file.Close()
		_, err = file.ReadAt(p, offset)
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.EOF) {
		return fmt.Errorf("%w: %s is missing or cut short", ErrDamaged, s.path(id))
	}
	return err
}

// written is a content that has been encrypted into the spool.
type written struct {
	// Spans has one span for each extent.
	Spans []Span
	Size  int64
	// inline is the ciphertext of the last extent, if that is small.
	inline []byte
}

func (s spool) discard(w *written) {
	for _, span := range w.Spans {
		s.unlink(span.Extent)
	}
}

// write adds a source to w as extents. The caller discards w unless it keeps it, even after an error.
func (s spool) write(w *written, source io.Reader, durable bool) (err error) {
	buffer := writeBuffers.Get().(*writeBuffer)
	defer writeBuffers.Put(buffer)
	for ended := false; !ended; {
		if ended, err = s.addExtent(w, source, buffer, durable); err != nil {
			return err
		}
	}
	if !durable || isInline(w.Size) {
		return nil
	}
	return s.syncDir(s.dir)
}

func (s spool) addExtent(w *written, source io.Reader, buffer *writeBuffer, durable bool) (ended bool, err error) {
	n, ended, err := readFull(source, buffer.plain[:])
	if err != nil || n == 0 {
		return true, err
	}
	id := newExtentID()
	w.Spans = append(w.Spans, Span{Extent: id})
	span, frames := &w.Spans[len(w.Spans)-1], s.keys.cipherOf(id)
	defer func() { w.Size += span.Length }()
	if ended && isInline(int64(n)) {
		span.Length, w.inline = int64(n), frames.seal(nil, buffer.plain[:n], 0)
		return true, nil
	}
	file, err := s.disk.Create(s.path(id))
	if err != nil {
		return true, err
	}
	var writing errgroup.Group
	defer func() { err = cmp.Or(err, writing.Wait(), file.Close()) }()
	for turn := 0; ; turn++ {
		stored := frames.seal(buffer.stored[turn%2][:0], buffer.plain[:n], span.Length/frameSize)
		if err := writing.Wait(); err != nil {
			return true, err
		}
		writing.Go(func() error { _, err := file.Write(stored); return err })
		span.Length += int64(n)
		if ended || span.Length == maxExtent {
			break
		}
		if n, ended, err = readFull(source, buffer.plain[:]); err != nil {
			return true, err
		}
	}
	if err := writing.Wait(); err != nil || !durable {
		return ended, err
	}
	return ended, file.Sync()
}

// readFull differs from io.ReadFull in that it keeps a source's own io.ErrUnexpectedEOF, and any error
// that comes with the last bytes.
func readFull(source io.Reader, p []byte) (n int, ended bool, err error) {
	for n < len(p) && err == nil {
		var more int
		more, err = source.Read(p[n:])
		n += more
	}
	if err == io.EOF {
		return n, true, nil
	}
	return n, false, err
}
