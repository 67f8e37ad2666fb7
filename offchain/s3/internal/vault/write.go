package vault

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/internal/atomicfile"
)

// writeFrames are read and written at a time.
const writeFrames = 8

type writeBuffer struct {
	plain [writeFrames * frameSize]byte
	// One is written while the source fills the other.
	stored [2][writeFrames * (frameSize + tagSize)]byte
}

var writeBuffers = sync.Pool{New: func() any { return new(writeBuffer) }}

// Staged is bytes that are encrypted and on disk, but that no record has yet.
type Staged struct {
	// Spans has one span for each extent.
	Spans []Span
	Size  int64

	v      *Vault
	writer string
	// inline is the ciphertext of the last extent, if that is small.
	inline   []byte
	reserved int64
	adopted  bool
}

// Stage takes a source, waiting as Update does for room: first for the size that is expected, and then
// for any more. An error of the source comes back as it is. The caller closes the result, adopted or not.
// The writer is the party whose share of the room it takes.
func (v *Vault) Stage(ctx context.Context, writer string, source io.Reader, expected int64) (*Staged, error) {
	s := &Staged{v: v, writer: writer}
	reserve := func(size int64) error {
		more := storedSize(size) - s.reserved
		if more <= 0 && size > 0 {
			return nil
		}
		if err := v.admit(ctx, writer, s.reserved, more); err != nil {
			return err
		}
		s.reserved += more
		return nil
	}
	err := reserve(expected)
	if err == nil {
		err = s.fill(&meteredReader{source: source, reserve: reserve}, true)
	}
	if err != nil {
		s.Close()
		return nil, asNoSpace(err)
	}
	return s, nil
}

// meteredReader has room reserved for what it passes on.
type meteredReader struct {
	source  io.Reader
	reserve func(total int64) error
	total   int64
}

func (r *meteredReader) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	if r.total += int64(n); n > 0 {
		if refusal := r.reserve(r.total); refusal != nil {
			return 0, refusal
		}
	}
	return n, err
}

func asNoSpace(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return ErrNoSpace
	}
	return err
}

// fill writes the source as extents.
func (s *Staged) fill(source io.Reader, durable bool) error {
	buffer := writeBuffers.Get().(*writeBuffer)
	defer writeBuffers.Put(buffer)
	for ended := false; !ended; {
		var err error
		if ended, err = s.addExtent(source, buffer, durable); err != nil {
			return err
		}
	}
	if durable && s.Size > frameSize {
		return atomicfile.SyncDir(s.v.spool)
	}
	return nil
}

func (s *Staged) addExtent(source io.Reader, buffer *writeBuffer, durable bool) (ended bool, err error) {
	n, ended, err := readFull(source, buffer.plain[:])
	if err != nil || n == 0 {
		return true, err
	}
	id := newExtentID()
	s.Spans = append(s.Spans, Span{Extent: id})
	span, frames := &s.Spans[len(s.Spans)-1], s.v.cipherOf(id)
	if ended && isInline(int64(n)) {
		span.Length, s.Size, s.inline = int64(n), s.Size+int64(n), frames.seal(nil, buffer.plain[:n], 0)
		return true, nil
	}
	file, err := os.OpenFile(s.v.spoolPath(id), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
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
		if span.Length, s.Size = span.Length+int64(n), s.Size+int64(n); ended || span.Length == maxExtent {
			break
		}
		if n, ended, err = readFull(source, buffer.plain[:]); err != nil {
			return true, err
		}
	}
	if err = writing.Wait(); err == nil && durable {
		err = file.Sync()
	}
	return ended, err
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

// Adopt gives staged bytes their first reference, for a record that is to have their spans.
func (tx *Tx) Adopt(s *Staged) {
	for _, span := range s.Spans {
		tx.tally.Queued++
		x := extent{place{spooled, tx.tally.Queued}, span.Length, 1}
		extents.Set(tx, string(span.Extent), x)
		tx.occupy(span.Extent, x)
		if isInline(span.Length) {
			tx.set(inlinePrefix+string(span.Extent), s.inline)
		}
	}
	tx.adopted = append(tx.adopted, s)
}

// unreserve is called with the vault's lock held.
func (s *Staged) unreserve() {
	s.v.shares.add(s.writer, -s.reserved)
	s.v.reserved, s.reserved = s.v.reserved-s.reserved, 0
}

// Close drops the bytes unless they were adopted.
func (s *Staged) Close() {
	if s.adopted {
		return
	}
	for _, span := range s.Spans {
		s.v.unlink([]ExtentID{span.Extent})
	}
	s.v.mu.Lock()
	defer s.v.mu.Unlock()
	s.unreserve()
	s.v.announce()
}
