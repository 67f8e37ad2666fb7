package pack

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"
)

// Batch is a list of changes to commit together; the last change to a key
// wins. The zero value is empty. It is not safe for concurrent use.
type Batch struct {
	ops  []op
	size int64
	puts bool
	err  error
}

type op struct {
	key, value []byte
	sums       []uint32
	put        bool
}

// Put sets key to value. The key is copied. The value is not, and must not
// change until Commit returns. A key or value beyond the limits fails Commit.
func (b *Batch) Put(key, value []byte) { b.add(op{key: key, value: value, put: true}) }

// Delete removes key, if it is there.
func (b *Batch) Delete(key []byte) { b.add(op{key: key}) }

// Len returns the number of changes.
func (b *Batch) Len() int { return len(b.ops) }

// Reset empties the batch for reuse.
func (b *Batch) Reset() {
	clear(b.ops)
	*b = Batch{ops: b.ops[:0]}
}

func (b *Batch) add(o op) {
	b.size += header{keyLen: int64(len(o.key)), bodyLen: int64(len(o.value))}.ref().size
	switch {
	case b.err != nil:
	case len(o.key) == 0 || len(o.key) > MaxKeySize:
		b.err = fmt.Errorf("a key of %d bytes: keys have 1 to %d", len(o.key), MaxKeySize)
	case len(o.value) > MaxValueSize:
		b.err = fmt.Errorf("a value of %d bytes: the limit is %d", len(o.value), MaxValueSize)
	case b.size > MaxBatchSize:
		b.err = fmt.Errorf("a batch of more than %d bytes", MaxBatchSize)
	default:
		o.key, o.sums = bytes.Clone(o.key), blockSums(o.value)
		b.ops, b.puts = append(b.ops, o), b.puts || o.put
	}
}

// request is a batch that waits for its turn.
type request struct {
	*Batch
	done chan error
}

// queue holds the requests that arrive while another group is being synced.
type queue struct {
	mu      sync.Mutex
	waiting []request
}

func (q *queue) push(r request) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting = append(q.waiting, r)
}

// pop takes the oldest request, and those after it that fit within limit.
func (q *queue) pop(limit int64) []request {
	q.mu.Lock()
	defer q.mu.Unlock()
	n := 0
	for ; n < len(q.waiting); n++ {
		limit -= q.waiting[n].size
		if limit < 0 && n > 0 {
			break
		}
	}
	group := slices.Clone(q.waiting[:n])
	q.waiting = slices.Delete(q.waiting, 0, n)
	return group
}

// Commit applies all of b or none of it, and returns once it is on disk.
// Concurrent commits share a sync. After an error the store is as it was and
// can be written to again; only if the disk also refuses to take the write
// back may the batch, whole, turn up after a crash.
//
// On a full disk, a batch that only deletes may use half of the store's
// reserve. If that too returns ErrNoSpace, call Collect and try again.
func (s *Store) Commit(b *Batch) error {
	if err := s.writable(); err != nil {
		return err
	}
	if b == nil || b.err == nil && len(b.ops) == 0 {
		return nil
	}
	if b.err != nil {
		return b.err
	}
	return s.repairing(s.life, func() error {
		r := request{b, make(chan error, 1)}
		s.queue.push(r)
		for {
			select {
			case err := <-r.done:
				return err
			case s.turn <- struct{}{}:
				if len(r.done) == 0 {
					s.commitGroup(s.queue.pop(s.current.Load().chunkSize))
				}
				<-s.turn
			}
		}
	})
}

// commitGroup commits the requests as one and answers them. The caller has the turn.
func (s *Store) commitGroup(group []request) {
	err := s.writable()
	if err == nil {
		err = classify(s.writer.commitBatch(merge(group)))
	}
	// One batch's size or bad luck must not fail the others.
	retry := len(group) > 1 && (errors.Is(err, ErrNoSpace) || errors.Is(err, ErrMapDamaged))
	for i, r := range group {
		if retry {
			s.commitGroup(group[i : i+1])
		} else {
			r.done <- err
		}
	}
}

// merge returns the group's last change to each key, in key order.
func merge(group []request) *Batch {
	var all Batch
	for _, r := range group {
		all.ops = append(all.ops, r.ops...)
		all.size, all.puts = all.size+r.size, all.puts || r.puts
	}
	slices.Reverse(all.ops)
	slices.SortStableFunc(all.ops, func(a, b op) int { return bytes.Compare(a.key, b.key) })
	all.ops = slices.CompactFunc(all.ops, func(a, b op) bool { return bytes.Equal(a.key, b.key) })
	return &all
}
