package encode

import (
	"context"
	"sync"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

var shardPool = sync.Pool{New: func() any { return new(mdu.Shard) }}

// Shard is a shard that is open for sending. It does not hold its frame, so only a slow provider costs a copy.
type Shard struct {
	encoder *Encoder
	// frame is nil if data is from shardPool. The encoder's lock guards it.
	frame *frame

	mu   sync.Mutex
	data *mdu.Shard
}

// Open returns one of an MDU's shards. The caller closes it, unless there is an error.
func (e *Encoder) Open(ctx context.Context, index uint64, slot mdu.Slot) (*Shard, error) {
	s := &Shard{encoder: e}
	return s, e.with(ctx, index, func(f *frame) error {
		if slot >= mdu.Slots {
			s.detach()
			return f.mdu.Derive(slot, s.data)
		}
		if !slot.IsData() {
			if err := f.extend(); err != nil {
				return err
			}
		}
		e.mu.Lock()
		defer e.mu.Unlock()
		s.data, s.frame, f.open[s] = &f.mdu.Shards[slot], f, true
		return nil
	})
}

// ReadAt implements io.ReaderAt.
func (s *Shard) ReadAt(p []byte, offset int64) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.data.ReadAt(p, offset)
}

// Close gives the shard's memory back. It must not be read afterwards.
func (s *Shard) Close() {
	s.encoder.mu.Lock()
	defer s.encoder.mu.Unlock()
	if s.frame != nil {
		delete(s.frame.open, s)
	} else {
		shardPool.Put(s.data)
	}
}

// detach gives the shard memory of its own, which is a copy if it had any before.
func (s *Shard) detach() {
	s.mu.Lock()
	defer s.mu.Unlock()
	own, _ := shardPool.Get().(*mdu.Shard)
	if s.data != nil {
		*own = *s.data
	}
	s.data, s.frame = own, nil
}
