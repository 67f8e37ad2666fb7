package vault

import (
	"context"
	"io"
)

// Staged is bytes that are encrypted and on disk, but that no record has yet.
type Staged struct {
	written
	v        *Vault
	writer   string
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
		err = v.spool.write(&s.written, &meteredReader{source: source, reserve: reserve}, true)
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
	if n > 0 {
		r.total += int64(n)
		if refusal := r.reserve(r.total); refusal != nil {
			return 0, refusal
		}
	}
	return n, err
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

// unreserve is called with the backlog's lock held.
func (s *Staged) unreserve() {
	s.v.shares.add(s.writer, -s.reserved)
	s.v.reserved -= s.reserved
	s.reserved = 0
}

// Close drops the bytes unless they were adopted.
func (s *Staged) Close() {
	if s.adopted {
		return
	}
	s.v.spool.discard(&s.written)
	s.v.mu.Lock()
	defer s.v.mu.Unlock()
	s.unreserve()
	s.v.announce()
}
