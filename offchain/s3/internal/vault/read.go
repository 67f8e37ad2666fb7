package vault

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync"
)

const (
	// A fetch reads and decrypts up to that many frames: 4 MiB.
	fetchFrames = 64
	// A reader has up to fetchesAhead under way. All but its first come from sharedFetches.
	fetchesAhead, sharedFetches = 6, 32
)

type fetchBuffer [fetchFrames * (frameSize + tagSize)]byte

var fetchBuffers = sync.Pool{New: func() any { return new(fetchBuffer) }}

// fetch is a span that is being read.
type fetch struct {
	done chan struct{}
	// buffer is nil for a small span.
	buffer *fetchBuffer
	plain  []byte
	err    error
}

// Reader streams spans. It is not safe for concurrent use.
type Reader struct {
	v      *Vault
	ctx    context.Context
	cancel context.CancelFunc
	// read fills p with an extent's ciphertext from an offset.
	read    func(ctx context.Context, id ExtentID, p []byte, offset int64) error
	sizeOf  func(ExtentID) (int64, error)
	rest    []Span
	fetches []*fetch
}

// NewReader reads spans that are pinned. The caller closes it.
func (v *Vault) NewReader(ctx context.Context, spans []Span) *Reader {
	r := &Reader{v: v, rest: slices.Clone(spans), read: v.readExtent}
	r.ctx, r.cancel = context.WithCancel(ctx)
	r.sizeOf = func(id ExtentID) (int64, error) {
		x, err := v.locate(id)
		return x.Size, err
	}
	return r
}

// Ready waits for the next bytes, and returns why there are none.
func (r *Reader) Ready() error {
	for len(r.rest) > 0 && len(r.fetches) < fetchesAhead && (len(r.fetches) == 0 || r.v.readAhead.TryAcquire(1)) {
		r.start()
	}
	if len(r.fetches) == 0 {
		return io.EOF
	}
	<-r.fetches[0].done
	return r.fetches[0].err
}

func (r *Reader) start() {
	span, f := r.rest[0], &fetch{done: make(chan struct{})}
	span.Length = min(span.Length, fetchFrames*frameSize-span.Offset%frameSize)
	r.rest[0].Offset += span.Length
	r.rest[0].Length -= span.Length
	if r.rest[0].Length == 0 {
		r.rest = r.rest[1:]
	}
	r.fetches = append(r.fetches, f)
	go func() {
		defer close(f.done)
		f.err = r.fill(f, span)
	}()
}

func (r *Reader) fill(f *fetch, span Span) error {
	size, err := r.sizeOf(span.Extent)
	if err != nil {
		return err
	}
	first := span.Offset / frameSize
	end := min((span.Offset+span.Length+frameSize-1)/frameSize*frameSize, size)
	if span.Offset+span.Length > size {
		return fmt.Errorf("%w: extent %s is too short", ErrDamaged, span.Extent)
	}
	var stored []byte
	if length := storedSize(end - first*frameSize); length > fetchFrames*frameSize/8 {
		f.buffer = fetchBuffers.Get().(*fetchBuffer)
		stored = f.buffer[:length]
	} else {
		stored = make([]byte, length)
	}
	if err := r.read(r.ctx, span.Extent, stored, storedSize(first*frameSize)); err != nil {
		return err
	}
	// Each frame is decrypted where it lies, and then moved up over the tags before it.
	plain, frames := stored[:0], r.v.spool.keys.cipherOf(span.Extent)
	for frame := range slices.Chunk(stored, frameSize+tagSize) {
		opened, err := frames.open(frame[:0], frame, first+int64(len(plain)/frameSize))
		if err != nil {
			return fmt.Errorf("extent %s: %w", span.Extent, err)
		}
		plain = append(plain, opened...)
	}
	f.plain = plain[span.Offset%frameSize:][:span.Length]
	return nil
}

func (r *Reader) consume(n int) {
	if f := r.fetches[0]; n < len(f.plain) {
		f.plain = f.plain[n:]
		return
	} else if f.buffer != nil {
		fetchBuffers.Put(f.buffer)
	}
	r.fetches = r.fetches[1:]
	if len(r.fetches) > 0 {
		r.v.readAhead.Release(1)
	}
}

// Read implements io.Reader.
func (r *Reader) Read(p []byte) (int, error) {
	if err := r.Ready(); err != nil {
		return 0, err
	}
	n := copy(p, r.fetches[0].plain)
	r.consume(n)
	return n, nil
}

// WriteTo implements io.WriterTo, with one copy fewer than Read.
func (r *Reader) WriteTo(w io.Writer) (written int64, _ error) {
	for len(r.rest)+len(r.fetches) > 0 {
		if err := r.Ready(); err != nil {
			return written, err
		}
		n, err := w.Write(r.fetches[0].plain)
		written += int64(n)
		if err != nil {
			return written, err
		}
		r.consume(n)
	}
	return written, nil
}

// Close stops the fetches that are under way.
func (r *Reader) Close() {
	r.cancel()
	r.rest = nil
	for len(r.fetches) > 0 {
		<-r.fetches[0].done
		r.consume(len(r.fetches[0].plain))
	}
}

// location is an extent's record, and what else reading it takes.
type location struct {
	extent
	inline, route []byte
	volume        volume
}

func (v *Vault) locate(id ExtentID) (l location, _ error) {
	err := v.View(func(tx *Tx) error {
		l.extent = tx.extent(id)
		if l.Volume == spooled {
			l.inline, _ = tx.get(inlinePrefix + string(id))
		} else {
			l.volume, _ = volumes.Get(tx, l.Volume.key())
			l.route, _ = tx.get(routePrefix + l.Volume.key())
		}
		return nil
	})
	return l, err
}

// readExtent follows an extent that moves meanwhile.
func (v *Vault) readExtent(ctx context.Context, id ExtentID, p []byte, offset int64) error {
	for tried, failure := (place{Offset: -1}), error(nil); ; {
		l, err := v.locate(id)
		switch {
		case err != nil:
			return err
		case l.place == tried:
			return failure
		case l.Volume != spooled:
			failure = readVolume(ctx, v.network, l.volume.CID, l.route, p, l.Offset+offset)
		case isInline(l.Size):
			copy(p, l.inline)
			return nil
		default:
			failure = v.spool.read(id, p, offset)
		}
		if failure == nil {
			return nil
		}
		tried = l.place
	}
}

func readVolume(ctx context.Context, network Network, cid string, route, p []byte, offset int64) error {
	if err := network.Read(ctx, cid, route, p, offset); err != nil {
		return fmt.Errorf("%w: %w", ErrUnreadable, err)
	}
	return nil
}
