package disks

import (
	"context"
	"errors"
	"slices"

	"github.com/nilchain/nilchain/offchain/pack"
)

// BeginReclaim forgets the claims so far. The holdings that decide calls of Drop must be read after it.
func (s *Set) BeginReclaim() { s.locked(func() { clear(s.claimed) }) }

// Floor is the least height whose holdings know of every slot that was listed or claimed before the call.
func (s *Set) Floor() int64 { return s.index.height.Load() }

// Drop deletes a slot's shards, unless it has been claimed since the reclaiming began, and returns their
// number. Those on a disk that is away stay, and so does the slot.
func (s *Set) Drop(ctx context.Context, id Slot) (deleted int, _ error) {
	for {
		n, more, err := s.dropSome(ctx, id)
		deleted += n
		if err != nil || !more {
			return deleted, err
		}
	}
}

// dropSome deletes a batch from each store, so that a large slot does not hold its lock for long.
func (s *Set) dropSome(ctx context.Context, id Slot) (deleted int, more bool, _ error) {
	s.slotLock(id).Lock()
	defer s.slotLock(id).Unlock()
	if get(s, func() bool { return s.claimed[id] }) {
		return 0, false, nil
	}
	stores, entries, err := s.holders(ctx, under(Extent{Slot: id}, slotBytes))
	if err != nil {
		return 0, false, err
	}
	var batch pack.Batch
	for _, st := range stores {
		n, err := st.deleteSome(ctx, id)
		if errors.Is(err, pack.ErrNoSpace) {
			st.disk.noteFailure(err)
		}
		if err != nil || n == keyBatch {
			entries = slices.DeleteFunc(entries, func(e entry) bool { return e.store == st.id })
		}
		if err != nil && !errors.Is(err, ErrAway) && !errors.Is(err, pack.ErrCorrupt) {
			return deleted, false, err
		}
		deleted, more = deleted+n, more || n == keyBatch
	}
	if len(entries) == 0 {
		return deleted, more, nil
	}
	for _, e := range entries {
		e.remove(&batch)
	}
	return deleted, more, s.commitRemoval(&batch, id, stores)
}

// commitRemoval commits a batch that only deletes, and then the news of it and the stores' infos. On a full
// disk it does without those, and the catalog keeps false places that readers pass over.
func (s *Set) commitRemoval(removal *pack.Batch, id Slot, stores []*store) error {
	if err := s.index.Commit(removal); err != nil {
		return err
	}
	var news pack.Batch
	s.index.noteChange(&news, id.Deal)
	for _, st := range stores {
		st.save(&news)
	}
	if err := s.index.Commit(&news); !errors.Is(err, pack.ErrNoSpace) {
		return err
	}
	return nil
}

func (st *store) deleteSome(ctx context.Context, id Slot) (int, error) {
	count := make(chan int, 1)
	err := st.run(ctx, func(p *pack.Store) error {
		keys, err := p.Keys(id.prefix(), nil, keyBatch)
		count <- len(keys)
		if err != nil {
			return err
		}
		return st.delete(p, keys)
	})
	if err != nil {
		return 0, err
	}
	return <-count, nil
}

func (st *store) delete(p *pack.Store, keys [][]byte) error {
	if len(keys) == 0 {
		return nil
	}
	var batch pack.Batch
	for _, key := range keys {
		batch.Delete(key)
	}
	defer st.disk.set.locked(func() { st.Dirty = true })
	return p.Commit(&batch)
}
