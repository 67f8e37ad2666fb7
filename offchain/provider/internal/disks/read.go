package disks

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// scratches are the buffers of calls that may outlive their callers.
var scratches = sync.Pool{New: func() any { return new([]byte) }}

func newScratch(size int) *[]byte {
	b, _ := scratches.Get().(*[]byte)
	*b = slices.Grow((*b)[:0], size)[:size]
	return b
}

// holders returns the stores that may have shards under a prefix of the index, and the entries that
// say so. Stores that are lost are left out.
func (s *Set) holders(ctx context.Context, prefix []byte) (stores []*store, _ []entry, _ error) {
	// A store that is indexed meanwhile is in the one list or the other.
	unindexed := get(s, func() []*store { return s.unindexed })
	found := make(chan []entry, 1)
	if err := s.home.run(ctx, func() error {
		entries, err := s.index.entries(prefix, nil, 0)
		found <- entries
		return err
	}); err != nil {
		return nil, nil, err
	}
	entries := <-found
	s.mu.Lock()
	defer s.mu.Unlock()
	add := func(st *store) {
		if st != nil && !st.isLost() && !slices.Contains(stores, st) {
			stores = append(stores, st)
		}
	}
	for _, e := range entries {
		add(s.stores[e.store])
	}
	for _, st := range unindexed {
		add(s.stores[st.id])
	}
	return stores, entries, nil
}

// isLost needs the mutex.
func (st *store) isLost() bool { return st.gone || st.disk.role == Lost }

// run does brief work on a store, within ctx and the limit for its disk.
func (st *store) run(ctx context.Context, work func(*pack.Store) error) error {
	d := st.disk
	if problem := get(d.set, func() string {
		if d.readable() {
			return ""
		}
		return d.problem()
	}); problem != "" {
		return fmt.Errorf("%w: %s %s", ErrAway, d.path, problem)
	}
	return d.run(ctx, func() error { return st.with(work) })
}

// Read fills p from a shard's value, whose checksums it verifies. The errors are those of a pack
// store, and ErrAway. With a deadline, it gives up on a disk that is slow with other calls too.
func (s *Set) Read(ctx context.Context, id Shard, p []byte, offset int) error {
	return s.Lend(ctx, id, offset, len(p), func(part []byte) { copy(p, part) })
}

// Lend is Read without the copy. It calls use only if it succeeds, with bytes that last until use returns.
func (s *Set) Lend(ctx context.Context, id Shard, offset, length int, use func(part []byte)) error {
	stores, _, err := s.holders(ctx, under(id.extent(), extentBytes))
	if err != nil {
		return err
	}
	failure := pack.ErrNotFound
	for _, st := range stores {
		// A call that is given up on keeps its buffer.
		b := newScratch(length)
		err := st.run(ctx, func(from *pack.Store) error {
			_, err := from.ReadAt(id.Key(), *b, int64(offset))
			return err
		})
		switch {
		case err == nil:
			use(*b)
			scratches.Put(b)
			return nil
		case errors.Is(err, pack.ErrNotFound):
			scratches.Put(b)
		case !errors.Is(failure, ErrAway):
			failure = err
		}
	}
	return failure
}

// List returns in order the MDUs for which a slot has a shard that is within reach. It may be damaged.
func (s *Set) List(ctx context.Context, id Slot) (mdus []uint64, _ error) {
	defer s.shareSlot(id)()
	stores, _, err := s.holders(ctx, under(Extent{Slot: id}, slotBytes))
	if err != nil {
		return nil, err
	}
	for _, st := range stores {
		for after, more := []byte(nil), true; more; {
			shards, err := st.list(ctx, id.prefix(), after, keyBatch)
			if err != nil {
				return nil, err
			}
			for _, shard := range shards {
				mdus = append(mdus, shard.MDU)
			}
			more = len(shards) == keyBatch
			if more {
				after = shards[keyBatch-1].Key()
			}
		}
	}
	slices.Sort(mdus)
	return slices.Compact(mdus), nil
}

// list finds nothing in a store that is away or damaged.
func (st *store) list(ctx context.Context, prefix, after []byte, limit int) ([]Shard, error) {
	found := make(chan []Shard, 1)
	err := st.run(ctx, func(p *pack.Store) error {
		shards, err := shardsIn(p, prefix, after, limit)
		found <- shards
		return err
	})
	if err == nil {
		return <-found, nil
	}
	if errors.Is(err, ErrAway) || errors.Is(err, pack.ErrCorrupt) {
		return nil, ctx.Err()
	}
	return nil, err
}

// SlotsOf returns the slots of a deal that may have shards.
func (s *Set) SlotsOf(ctx context.Context, deal types.DealID) ([]Slot, error) {
	unindexed := get(s, func() []*store { return s.unindexed })
	slots, err := s.index.slots(under(Extent{Slot: Slot{Deal: deal}}, dealBytes), nil, math.MaxInt)
	for _, st := range unindexed {
		for after := []byte(nil); err == nil; {
			var next []Shard
			if next, err = st.list(ctx, dealPrefix(deal), after, 1); len(next) == 0 {
				break
			}
			slots, after = append(slots, next[0].Slot), append(next[0].prefix(), 0xff)
		}
	}
	slices.SortFunc(slots, func(a, b Slot) int { return cmp.Compare(a.Index, b.Index) })
	return slices.Compact(slots), err
}

// Slots returns in order up to limit of the slots in the index, from those of a deal on.
func (s *Set) Slots(from types.DealID, limit int) ([]Slot, error) {
	return s.index.slots([]byte(extentPrefix), under(Extent{Slot: Slot{Deal: from}}, dealBytes), limit)
}

// Notes keeps small structs in the index. They are lost if it has to be made again.
type Notes struct{ index *index }

// Notes returns the set's notes.
func (s *Set) Notes() Notes { return Notes{s.index} }

// Read reads what Write has stored under a name, or returns pack.ErrNotFound.
func (n Notes) Read(name string, into any) error {
	return readJSON(n.index.Store, []byte(notePrefix+name), into)
}

// Write syncs a note.
func (n Notes) Write(name string, note any) error {
	var batch pack.Batch
	putJSON(&batch, []byte(notePrefix+name), note)
	return n.index.Commit(&batch)
}
