package disks

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/nilchain/nilchain/offchain/pack"
)

// ErrNoDisk reports that no disk takes writes, for another reason than being full.
var ErrNoDisk = errors.New("no disk can be written to")

func (s *Set) slotLock(id Slot) *sync.RWMutex {
	return &s.slotLocks[(uint64(id.Deal)*31+uint64(id.Index))%slotLocks]
}

// shareSlot keeps the slot from being deleted until done is called.
func (s *Set) shareSlot(id Slot) (done func()) {
	s.slotLock(id).RLock()
	return s.slotLock(id).RUnlock
}

// Claim records that the slot was the provider's at that height. From then on, only a state at least as
// new can have it deleted.
func (s *Set) Claim(id Slot, height int64) error {
	// A round of reclaiming that begins before this mark is set may drop the slot no further, and one that begins later
	// sees the height.
	defer s.locked(func() { s.claimed[id] = true })
	return s.index.commit(new(pack.Batch), height)
}

// Put claims a shard's slot and syncs its value: beside the rest of its extent if it can, and else on any
// disk that takes it. If none does, the error is pack.ErrNoSpace or ErrNoDisk.
func (s *Set) Put(ctx context.Context, id Shard, value []byte, height int64) error {
	defer s.shareSlot(id.Slot)()
	defer s.locked(func() { s.claimed[id.Slot] = true })
	return s.put(ctx, id, value, height)
}

func (s *Set) put(ctx context.Context, id Shard, value []byte, height int64) error {
	holders, entries, err := s.holders(ctx, under(id.extent(), extentBytes))
	if err != nil {
		return err
	}
	b := newScratch(len(value))
	copy(*b, value)
	failure, abandoned := ErrNoDisk, false
	for _, target := range s.targets(holders, entries) {
		st, err := target.resolve(ctx)
		if err == nil {
			if err := s.enter(entry{id.extent(), st.id}, entries, height); err != nil {
				return err
			}
			err = st.put(ctx, id, *b, height)
		}
		switch {
		case err == nil:
			if !abandoned {
				scratches.Put(b)
			}
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case errors.Is(err, ErrAway):
			abandoned = true
		case !errors.Is(err, pack.ErrCorrupt):
			target.disk.noteFailure(err)
		}
		if errors.Is(err, pack.ErrNoSpace) {
			failure = pack.ErrNoSpace
		}
	}
	return failure
}

// target is a store to write to, or with none, a disk that is to choose one.
type target struct {
	disk  *disk
	store *store
}

func (t target) resolve(ctx context.Context) (*store, error) {
	if t.store != nil {
		return t.store, nil
	}
	found := make(chan *store, 1)
	err := t.disk.run(ctx, func() error {
		st, err := t.disk.storeToFill()
		found <- st
		if err == nil && st == nil {
			return ErrAway
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return <-found, nil
}

// targets lists where to try: the stores that have entries for the extent, and then the disks in turn. A
// disk with under a quarter of the most free space waits for the others to catch up, and one that has
// failed lately comes last.
func (s *Set) targets(holders []*store, entries []entry) (targets []target) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, st := range holders {
		entered := slices.ContainsFunc(entries, func(e entry) bool { return e.store == st.id })
		if entered && st.disk.writable() && !st.damaged {
			targets = append(targets, target{st.disk, st})
		}
	}
	if len(targets) == 0 {
		s.turn++
	}
	disks := slices.DeleteFunc(slices.Clone(s.disks), func(d *disk) bool { return !d.writable() })
	var most uint64
	for _, d := range disks {
		most = max(most, d.free)
	}
	rank := func(t target) int {
		switch {
		case time.Since(t.disk.failedAt) < failureMemory:
			return 2
		case t.store == nil && t.disk.free < most/4:
			return 1
		default:
			return 0
		}
	}
	for i := range disks {
		targets = append(targets, target{disk: disks[(s.turn+i)%len(disks)]})
	}
	slices.SortStableFunc(targets, func(a, b target) int { return cmp.Compare(rank(a), rank(b)) })
	return targets
}

// enter syncs an entry, unless it is among the known ones of its extent, and the owner's height.
func (s *Set) enter(e entry, known []entry, height int64) error {
	var batch pack.Batch
	if !slices.Contains(known, e) {
		e.add(&batch)
	}
	if len(known) == 0 {
		s.index.noteChange(&batch, e.Deal)
	}
	return s.index.commit(&batch, height)
}

// put also keeps the height in the store's Owner, from which a new index learns it.
func (st *store) put(ctx context.Context, id Shard, value []byte, height int64) error {
	s := st.disk.set
	height = max(height, s.index.height.Load())
	return st.run(ctx, func(p *pack.Store) error {
		var batch pack.Batch
		batch.Put(id.Key(), value)
		if get(s, func() bool { return height > st.noted || st.noted == 0 }) {
			putJSON(&batch, []byte(ownerKey), s.owner(height))
		}
		err := p.Commit(&batch)
		s.locked(func() {
			st.Dirty = true
			if err == nil {
				size := int64(len(value))
				st.noted, st.LiveBytes, st.DiskBytes = max(st.noted, height), st.LiveBytes+size, st.DiskBytes+size
				st.disk.failedAt = time.Time{}
			}
		})
		return err
	})
}
