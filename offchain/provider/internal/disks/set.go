package disks

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider/internal/wake"
)

const (
	// watchInterval paces the looks at the list and at each disk.
	watchInterval = 500 * time.Millisecond
	// openStores is how many stores stay open, shared out among the disks, but each has at least leastOpen.
	openStores, leastOpen = 256, 4
	slotLocks             = 256
)

// Config describes a Set.
type Config struct {
	Home              Home
	ChainID, Provider string
	// PreviousChainID is a chain whose stores are taken over.
	PreviousChainID string
	// StoreSize is the size from which a store gets no new extents.
	StoreSize int64
	// Pack has the stores' settings for chunks, collection and archiving.
	Pack pack.Options
	// HangLimit is how long one read or write may take before its disk counts as hung. Zero is 15 s.
	HangLimit time.Duration
	Log       *slog.Logger

	// Collected is told of each collection that has freed space.
	Collected func(pack.CollectStats)
	// Repaired is called when a store's map has been rebuilt. Shards may be missing from it.
	Repaired func()
	// Unreadable is told of a shard that cannot be moved off a draining disk until it is put again.
	Unreadable func(Shard)
}

// Set is a provider's disks, open. It is safe for concurrent use.
type Set struct {
	config Config
	index  *index
	// home stands for the disk of the index, so that no read waits for it for ever either.
	home *disk

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
	// slotLocks keep the deletion of a slot apart from all else that is done with it.
	slotLocks [slotLocks]sync.RWMutex
	published struct {
		state, text string
		at          time.Time
	}

	// mu is never held while a disk is touched.
	mu        sync.Mutex
	disks     []*disk
	stores    map[storeID]*store
	unindexed []*store
	lastStore storeID
	// turn counts the extents that have been placed.
	turn int
	// claimed has the slots accepted since the last reclaim began, whose holdings it may not know.
	claimed map[Slot]bool
}

func (s *Set) locked(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

func get[T any](s *Set, read func() T) T {
	s.mu.Lock()
	defer s.mu.Unlock()
	return read()
}

// Open opens the disks of a home. It does not fail for a disk that is missing, and writes nothing in
// its place. A home that has never had a disk gets Home.Store.
func Open(config Config) (*Set, error) {
	config.HangLimit = cmp.Or(config.HangLimit, defaultHangLimit)
	s := &Set{config: config, stores: map[storeID]*store{}, claimed: map[Slot]bool{}}
	s.home = &disk{set: s, path: config.Home.Dir}
	var (
		infos map[storeID]storeInfo
		err   error
	)
	if s.index, infos, err = openIndex(filepath.Join(config.Home.Dir, indexDir), s.owner(0)); err != nil {
		return nil, err
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	if err := s.start(infos); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Set) owner(height int64) Owner {
	return Owner{Version: storeVersion, ChainID: s.config.ChainID, Provider: s.config.Provider, Height: height}
}

func (s *Set) start(infos map[storeID]storeInfo) error {
	home := s.config.Home
	l, err := home.edit(func(l *list) error {
		// The index knows the disks of a list that has been lost.
		for _, id := range slices.Sorted(maps.Keys(infos)) {
			if r := infos[id]; l.byID(r.Disk) == nil {
				l.Disks = append(l.Disks, listed{ID: r.Disk, Path: r.Path, Role: Active})
			}
		}
		if len(l.Disks) > 0 || home.HasRun {
			return nil
		}
		if err := atomicfile.MkdirAll(home.Store, 0o750); err != nil {
			return err
		}
		return home.add(l, home.Store)
	})
	if err != nil {
		return err
	}
	for _, entry := range l.Disks {
		s.disks = append(s.disks, s.newDisk(entry))
	}
	for _, id := range slices.Sorted(maps.Keys(infos)) {
		d := s.disks[slices.IndexFunc(s.disks, func(d *disk) bool { return d.id == infos[id].Disk })]
		s.register(&store{id: id, disk: d, storeInfo: infos[id]})
		s.lastStore = id
	}
	errs := make([]error, len(s.disks))
	var looking sync.WaitGroup
	for i, d := range s.disks {
		looking.Go(func() {
			// Only a store that is not this provider's to use keeps it from starting.
			if err := d.look(s.ctx); errors.Is(err, errForeign) || errors.Is(err, pack.ErrLocked) {
				errs[i] = err
			}
		})
	}
	looking.Wait()
	if err := cmp.Or(errs...); err != nil {
		return err
	}
	for _, d := range s.disks {
		s.startUpkeep(d)
	}
	s.publish()
	s.running.Go(s.follow)
	s.running.Go(s.maintainIndex)
	return nil
}

func (s *Set) newDisk(entry listed) *disk {
	d := &disk{
		set: s, id: entry.ID, path: s.config.Home.pathOf(entry), first: entry.Path == "", role: entry.Role,
		absence: notLookedAt, wake: wake.New(), collectDue: true,
	}
	d.ctx, d.leave = context.WithCancel(s.ctx)
	return d
}

// register needs the mutex.
func (s *Set) register(st *store) {
	st.Path = st.disk.path
	s.stores[st.id], st.disk.stores = st, append(st.disk.stores, st)
	s.setIndexed(st, st.Indexed)
}

// setIndexed needs the mutex.
func (s *Set) setIndexed(st *store, indexed bool) {
	s.unindexed = slices.DeleteFunc(slices.Clone(s.unindexed), func(other *store) bool { return other == st })
	st.Indexed = indexed
	if !indexed {
		s.unindexed = append(s.unindexed, st)
	}
}

// forget takes a store that has no entries out of the index.
func (s *Set) forget(st *store) error {
	var batch pack.Batch
	batch.Delete(st.key())
	if err := s.index.Commit(&batch); err != nil {
		return err
	}
	s.locked(func() {
		s.setIndexed(st, true)
		delete(s.stores, st.id)
		st.disk.stores = slices.DeleteFunc(st.disk.stores, func(other *store) bool { return other == st })
	})
	return nil
}

// follow applies what commands have made of the list.
func (s *Set) follow() {
	for problem := ""; retry.Pause(s.ctx, watchInterval); s.publish() {
		l, err := s.config.Home.read()
		if err != nil {
			if err.Error() != problem {
				s.config.Log.Error("cannot read the list of disks", "err", err)
			}
			problem = err.Error()
			continue
		}
		for _, entry := range l.Disks {
			s.apply(entry)
		}
		s.locked(func() {
			s.disks = slices.DeleteFunc(s.disks, func(d *disk) bool {
				left := l.byID(d.id) == nil && len(d.stores) == 0
				if left {
					s.config.Log.Info("a disk has been retired", "path", d.path)
					d.leave()
				}
				return left
			})
		})
	}
}

// maintainIndex collects the index. If its map has had to be repaired, entries may be missing, and every
// store is read into it again.
func (s *Set) maintainIndex() {
	for retry.Pause(s.ctx, retryInterval) {
		stats, err := s.index.Stat()
		if err == nil && stats.Repaired != s.index.lastRepair() {
			err = s.distrustIndex(stats.Repaired)
		}
		if err = errors.Join(err, s.index.collect(s.ctx)); err != nil && s.ctx.Err() == nil {
			s.config.Log.Error("cannot look after the index of the disks", "err", err)
		}
	}
}

func (s *Set) distrustIndex(repair pack.CommitID) error {
	var batch pack.Batch
	for _, st := range get(s, func() []*store { return slices.Collect(maps.Values(s.stores)) }) {
		s.locked(func() { s.setIndexed(st, false) })
		st.save(&batch)
	}
	return s.index.commitHead(&batch, func(h *head) { h.Repaired = repair })
}

func (s *Set) apply(entry listed) {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.IndexFunc(s.disks, func(d *disk) bool { return d.id == entry.ID })
	if i >= 0 && s.disks[i].path == s.config.Home.pathOf(entry) {
		if d := s.disks[i]; d.role != entry.Role {
			s.config.Log.Info("a disk is now "+string(entry.Role), "path", d.path)
			d.role, d.empty = entry.Role, false
			d.wake.Send()
		}
		return
	}
	d := s.newDisk(entry)
	if i < 0 {
		s.disks = append(s.disks, d)
	} else {
		// It has moved, and its stores are opened afresh at the new path.
		old := s.disks[i]
		old.leave()
		old.absence, s.disks[i] = problemMissing, d
		for _, st := range old.stores {
			moved := &store{id: st.id, disk: d, storeInfo: st.storeInfo}
			s.setIndexed(st, true)
			s.register(moved)
		}
	}
	s.config.Log.Info("a disk was added", "path", d.path)
	s.startUpkeep(d)
}

// Collect has each disk give back the space of what has been deleted, in the background.
func (s *Set) Collect() {
	s.locked(func() {
		for _, d := range s.disks {
			d.collectDue = true
			d.wake.Send()
		}
	})
}

// Close stops all work and closes the stores. It does not wait for a disk that hangs.
func (s *Set) Close() error {
	s.stop()
	closed := make(chan struct{})
	go func() {
		s.running.Wait()
		for _, d := range get(s, func() []*disk { return slices.Clone(s.disks) }) {
			d.closeStores(0)
		}
		close(closed)
	}()
	select {
	case <-closed:
	case <-time.After(s.config.HangLimit):
		return errors.Join(fmt.Errorf("cannot close the disks: %q", s.Problems()), s.index.Close())
	}
	if s.published.state != "" {
		s.published.at = time.Time{}
		s.publish()
	}
	var batch pack.Batch
	for _, st := range get(s, func() []*store { return slices.Collect(maps.Values(s.stores)) }) {
		if get(s, func() bool { return !st.usedAt.IsZero() }) {
			st.save(&batch)
		}
	}
	// Records that a full disk refuses only show older sizes.
	if err := s.index.Commit(&batch); err != nil && !errors.Is(err, pack.ErrNoSpace) {
		return errors.Join(err, s.index.Close())
	}
	return s.index.Close()
}
