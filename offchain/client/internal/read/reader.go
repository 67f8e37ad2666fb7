package read

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// Bounds on a Reader's read-ahead.
const (
	// MinAhead is one row, the unit in which lost blobs are rebuilt.
	MinAhead = mdu.RowUserBytes
	// MaxAhead is the most that is used, whatever is asked for.
	MaxAhead = 32 * mdu.UserBytes
)

// MinParts is how many fetches a read-ahead is split into, if it has that many rows.
const MinParts = 4

// Reader streams a range of a File. It is not safe for concurrent use.
type Reader struct {
	file   *File
	ctx    context.Context
	cancel context.CancelFunc

	// next is the first byte that no part covers yet.
	next, end int64
	partSize  int64
	depth     int
	parts     []*part
	err       error
}

// part is a run of whole rows, cut to the range, that is fetched as one.
type part struct {
	buffer []byte
	// unread and err are set when done is closed.
	unread []byte
	err    error
	done   chan struct{}
}

// NewReader returns a reader of up to length bytes from offset, which fetches ahead from its first read on.
func (f *File) NewReader(ctx context.Context, offset, length int64, readAhead int) *Reader {
	r := &Reader{file: f, next: offset, partSize: mdu.UserBytes}
	r.ctx, r.cancel = context.WithCancel(ctx)
	if offset < 0 || offset > f.Size() || length < 0 {
		r.err = fmt.Errorf("cannot read %d bytes at offset %d of a file of %d", length, offset, f.Size())
		return r
	}
	r.end = offset + min(length, f.Size()-offset)
	ahead := int64(min(max(readAhead, MinAhead), MaxAhead))
	for r.partSize > mdu.RowUserBytes && r.partSize*MinParts > ahead {
		r.partSize /= 2
	}
	r.depth = int(ahead / r.partSize)
	return r
}

// Read implements io.Reader.
func (r *Reader) Read(p []byte) (int, error) {
	head, err := r.head()
	if err != nil {
		return 0, err
	}
	n := copy(p, head.unread)
	r.consume(n)
	return n, nil
}

// WriteTo implements io.WriterTo, with one copy fewer than Read.
func (r *Reader) WriteTo(w io.Writer) (int64, error) {
	var written int64
	for {
		head, err := r.head()
		if errors.Is(err, io.EOF) && len(r.parts) == 0 {
			return written, nil
		} else if err != nil {
			return written, err
		}
		n, err := w.Write(head.unread)
		if err == nil && n < len(head.unread) {
			err = io.ErrShortWrite
		}
		written += int64(n)
		r.consume(n)
		if err != nil {
			return written, err
		}
	}
}

// Close stops the fetches that are under way. It never fails.
func (r *Reader) Close() error {
	r.cancel()
	for _, p := range r.parts {
		<-p.done
	}
	r.parts, r.err = nil, fs.ErrClosed
	return nil
}

// head waits for the first part that has unread bytes.
func (r *Reader) head() (*part, error) {
	if r.err != nil {
		return nil, r.err
	}
	for len(r.parts) < r.depth && r.next < r.end {
		r.fetch(nil)
	}
	if len(r.parts) == 0 {
		return nil, io.EOF
	}
	head := r.parts[0]
	<-head.done
	r.err = head.err
	if r.err != nil {
		r.cancel()
	}
	return head, r.err
}

func (r *Reader) consume(n int) {
	head := r.parts[0]
	head.unread = head.unread[n:]
	if len(head.unread) > 0 {
		return
	}
	r.parts = r.parts[1:]
	if r.next < r.end {
		r.fetch(head.buffer)
	}
}

// fetch starts the next part, in buffer if there is one.
func (r *Reader) fetch(buffer []byte) {
	offset := r.next
	if buffer == nil {
		buffer = make([]byte, min(r.partSize, r.end-offset))
	}
	r.next = min(r.end, (offset/r.partSize+1)*r.partSize)
	p := &part{buffer: buffer, unread: buffer[:r.next-offset], done: make(chan struct{})}
	r.parts = append(r.parts, p)
	go func() {
		defer close(p.done)
		_, p.err = r.file.ReadAt(r.ctx, p.unread, offset)
	}()
}
