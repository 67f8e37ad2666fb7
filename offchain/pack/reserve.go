package pack

import "fmt"

const (
	reserveBase = 256 << 10 // for control files and commits that delete
	reserveCopy = 2 << 20   // half of it still holds a shard
	reserveStep = 32 << 10
)

// reserve is a file of allocated blocks that is given up when the disk is full,
// so that deleting and collecting still work. Puts are refused unless it is
// whole. Its methods need the turn.
type reserve struct {
	file  file
	size  int64
	floor int64 // what deletes must leave for collection
	lent  bool  // a collection is using the space
	tight bool  // the disk has been full since the last collection
}

// reserveFor returns the reserve that st needs after growing by more bytes.
func reserveFor(st *state, more int64) int64 {
	const perChunk = 256 // its entries in a few control files
	live := st.head.live + more
	room := min(live, st.chunkSize, max(reserveCopy, roundUp(live/16, 1<<20)))
	return reserveBase + roundUp(room+perChunk*int64(len(st.chunks)+len(st.archive)), reserveStep)
}

// require grows the reserve to size.
func (r *reserve) require(size int64) error {
	if r.lent {
		return fmt.Errorf("%w: a collection is making room", ErrNoSpace)
	}
	if size <= r.size {
		return nil
	}
	if err := r.file.Allocate(r.size, size); err != nil {
		if got, sizeErr := r.file.Size(); sizeErr == nil {
			r.size = got
		}
		return err
	}
	r.size, r.floor = size, size/2
	return nil
}

func (r *reserve) shrink(size int64) error {
	if size >= r.size {
		return nil
	}
	if err := r.file.Truncate(size); err != nil {
		return err
	}
	r.size = size
	// Journalling file systems reuse freed blocks only after a sync.
	return r.file.Sync()
}

// borrow runs write, giving up more of the reserve each time the disk is full.
func (r *reserve) borrow(write func() error) error {
	for step := int64(reserveStep); ; step *= 2 {
		err := write()
		if !isFull(err) {
			return err
		}
		r.tight = true
		if r.size <= r.floor {
			return fmt.Errorf("collect before deleting more: %w", err)
		}
		if err := r.shrink(max(r.size-step, r.floor)); err != nil {
			return err
		}
	}
}

// lend gives all of the reserve to a collection.
func (r *reserve) lend() error {
	r.lent = true
	return r.shrink(0)
}

// refit takes back what was lent, and brings the reserve as near to size as the disk allows.
func (r *reserve) refit(size int64) error {
	r.lent = false
	err := r.shrink(size)
	for step := size - r.size; err == nil && r.size < size && step > 0; {
		if err = r.require(min(r.size+step, size)); isFull(err) {
			err, step = nil, step/2/pageSize*pageSize
		}
	}
	r.floor = r.size / 2
	return err
}

// repay takes back what the reserve has lent, if anything.
func (w *writer) repay() error {
	if !w.reserve.lent {
		return nil
	}
	return w.reserve.refit(reserveFor(w.current.Load(), 0))
}
