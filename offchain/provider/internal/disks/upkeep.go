package disks

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/pack"
)

// retryInterval paces the upkeep that has failed, or waits for something else.
const retryInterval = 2 * time.Second

// startUpkeep starts the disk's two goroutines, so that no disk's trouble holds up another's work.
func (s *Set) startUpkeep(d *disk) {
	s.running.Go(func() {
		defer d.closeStores(0)
		for ok := true; ok; ok = retry.Pause(d.ctx, watchInterval) {
			_ = d.look(d.ctx) // It has logged the cause.
			keep := get(s, func() int {
				if d.role == Lost {
					return 0
				}
				return max(openStores/max(len(s.disks), 1), leastOpen)
			})
			d.closeStores(keep)
		}
	})
	s.running.Go(func() {
		for problem := ""; d.ctx.Err() == nil; {
			if err := d.upkeep(); err == nil {
				problem = ""
			} else if err.Error() != problem && d.ctx.Err() == nil && !errors.Is(err, ErrAway) {
				problem = err.Error()
				s.config.Log.Error("cannot look after a disk", "path", d.path, "err", err)
			}
			d.wake.Wait(d.ctx, retryInterval)
		}
	})
}

// upkeep does the slow work that the disk's stores need.
func (d *disk) upkeep() (err error) {
	s := d.set
	var (
		stores            []*store
		role              Role
		readable, collect bool
	)
	s.locked(func() {
		stores, role, readable, collect = slices.Clone(d.stores), d.role, d.readable(), d.collectDue
		d.collectDue = collect && !readable
	})
	// A disk that has never been read may have stores of which nothing is known.
	empty := readable || len(stores) > 0 || role == Lost
	for _, st := range stores {
		if readable {
			err = errors.Join(err, st.upkeep(collect, role != Active && s.index.hasEntriesOf(st.id)))
		}
		if role == Active && !get(s, st.isLost) {
			empty = false
			continue
		}
		// A store that was lost before it was indexed is left to the search for damage.
		settled := get(s, func() bool { return st.Indexed || st.isLost() }) && !s.index.hasEntriesOf(st.id)
		empty = empty && settled
		if settled && get(s, st.isLost) {
			err = errors.Join(err, s.forget(st))
		}
	}
	s.locked(func() { d.empty = empty && d.role == role })
	if empty && err == nil && (role == Retiring || role == Lost) {
		return d.retire(role, stores)
	}
	return err
}

func (st *store) upkeep(collect, drain bool) error {
	s := st.disk.set
	for _, job := range []struct {
		due func() bool
		do  func(*pack.Store) error
	}{
		{func() bool { return st.damaged }, st.repair},
		{func() bool { return !st.Indexed }, st.readIntoIndex},
		{func() bool { return drain }, st.drain},
		{func() bool { return collect && st.Dirty }, st.collect},
	} {
		if get(s, func() bool { return !st.gone && job.due() }) {
			if err := st.with(job.do); err != nil {
				return err
			}
		}
	}
	return nil
}

func (st *store) repair(p *pack.Store) error {
	s := st.disk.set
	s.config.Log.Warn("repairing a store's map", "dir", st.dir())
	stats, err := p.Repair(st.disk.ctx)
	if err != nil {
		return err
	}
	s.locked(func() { st.damaged, st.Dirty = false, true })
	s.config.Log.Info("repaired a store's map", "dir", st.dir(), "nodes", stats.Nodes, "objects", stats.Objects)
	s.config.Repaired()
	return nil
}

// readIntoIndex gives each of the store's shards an entry.
func (st *store) readIntoIndex(p *pack.Store) error {
	s := st.disk.set
	var last *Extent
	err := eachShard(p, []byte(shardPrefix), func(shards []Shard) error {
		var batch pack.Batch
		for _, shard := range shards {
			e := shard.extent()
			if last == nil || last.Deal != e.Deal {
				s.index.noteChange(&batch, e.Deal)
			}
			if last == nil || *last != e {
				entry{e, st.id}.add(&batch)
			}
			last = &e
		}
		if err := s.index.Commit(&batch); err != nil {
			return err
		}
		return st.disk.ctx.Err()
	})
	if err != nil {
		return err
	}
	s.locked(func() { s.setIndexed(st, true) })
	return st.saveNow()
}

func (st *store) saveNow() error {
	var batch pack.Batch
	st.save(&batch)
	if err := st.disk.set.index.Commit(&batch); !errors.Is(err, pack.ErrNoSpace) {
		return err
	}
	return nil // The work is only done again after a restart.
}

func (st *store) collect(p *pack.Store) error {
	s := st.disk.set
	s.locked(func() { st.Dirty = false })
	stats, err := p.Collect(st.disk.ctx)
	st.measure(p)
	if stats.BytesFreed > 0 {
		s.config.Collected(stats)
	}
	if stats.ChunksSkipped > 0 {
		s.config.Log.Warn("damage keeps some files from being collected until it is healed",
			"dir", st.dir(), "chunks", stats.ChunksSkipped)
	}
	if err != nil {
		s.locked(func() { st.Dirty = true })
		return err
	}
	return st.saveNow()
}

// drain moves the store's shards to other disks. Each is synced there before it is deleted here.
func (st *store) drain(p *pack.Store) error {
	return st.disk.set.index.eachOf(st.id, func(e entry) error {
		if get(st.disk.set, func() bool { return st.disk.role == Active }) {
			return nil
		}
		return st.move(p, e)
	})
}

func (st *store) move(p *pack.Store, e entry) error {
	s, ctx := st.disk.set, st.disk.ctx
	defer s.shareSlot(e.Slot)()
	var after []byte
	if e.First > 0 {
		after = Shard{e.Slot, e.First - 1}.Key()
	}
	shards, err := shardsIn(p, e.prefix(), after, ExtentShards)
	if err != nil {
		return err
	}
	var moved [][]byte
	shards = slices.DeleteFunc(shards, func(id Shard) bool { return id.extent() != e.Extent })
	for _, id := range shards {
		value, err := p.Get(id.Key())
		if err == nil {
			err = s.put(ctx, id, value, 0)
		} else if errors.Is(err, pack.ErrCorrupt) && !errors.Is(err, pack.ErrMapDamaged) {
			if !s.hasElsewhere(ctx, id, st) {
				s.config.Unreadable(id)
				continue
			}
			err = nil
		}
		if err != nil {
			return err
		}
		moved = append(moved, id.Key())
	}
	if err := st.delete(p, moved); err != nil || len(moved) < len(shards) {
		return err
	}
	var batch pack.Batch
	e.remove(&batch)
	return s.index.Commit(&batch)
}

// hasElsewhere reports whether another store than that one has the shard.
func (s *Set) hasElsewhere(ctx context.Context, id Shard, not *store) bool {
	stores, _, _ := s.holders(ctx, under(id.extent(), extentBytes))
	return slices.ContainsFunc(stores, func(st *store) bool {
		found, _ := st.list(ctx, id.Key(), nil, 1)
		return st != not && len(found) > 0
	})
}

// retire takes an empty disk off the list, unless the operator has changed their mind.
func (d *disk) retire(role Role, stores []*store) error {
	s := d.set
	_, err := s.config.Home.edit(func(l *list) error {
		if entry := l.byID(d.id); entry == nil || entry.Role != role {
			return nil
		}
		for _, st := range stores {
			if err := s.forget(st); err != nil {
				return err
			}
			if role != Lost {
				st.close(true)
			}
		}
		l.Disks = slices.DeleteFunc(l.Disks, func(entry listed) bool { return entry.ID == d.id })
		return nil
	})
	return err
}
