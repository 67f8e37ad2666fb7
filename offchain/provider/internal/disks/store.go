package disks

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/nilchain/nilchain/offchain/pack"
)

const (
	// ownerKey has the Owner of each store, as JSON. storeVersion is that of the layout of its keys.
	ownerKey     = "owner"
	storeVersion = 1

	// An open store has a cache for its map's inner nodes, and a few of its files open. A store from
	// before stores were bounded gets the pack store's defaults.
	storeCacheSize = 1 << 20
	storeOpenFiles = 16
)

// errForeign marks a store that this provider must not use.
var errForeign = errors.New("refused")

// storeInfo is what the index keeps of a store, so that starting opens next to none.
type storeInfo struct {
	Disk string `json:"disk"`
	// Path is where the disk was last.
	Path   string `json:"path"`
	Number int    `json:"number"`
	// Indexed says that each of its shards has an entry.
	Indexed bool `json:"indexed"`
	// Dirty says that it has changed since it was last collected.
	Dirty     bool  `json:"dirty"`
	LiveBytes int64 `json:"live_bytes"`
	DiskBytes int64 `json:"disk_bytes"`
}

// store is one pack store, which is opened when it is needed.
type store struct {
	id   storeID
	disk *disk

	// The mutex of the Set guards these.
	storeInfo
	// damaged is set until its map has been repaired, and gone if its disk is there without it.
	damaged, gone bool
	isOpen        bool
	users         int
	usedAt        time.Time
	// noted is the height in its Owner.
	noted int64

	// opening guards pack.
	opening sync.Mutex
	pack    *pack.Store
}

// storeDir is the disk's own folder for its first store, as in the first release.
func storeDir(disk string, number int) string {
	if number == 0 {
		return disk
	}
	return filepath.Join(disk, fmt.Sprintf("%06d", number))
}

// storesIn returns the numbers of the stores on a disk.
func storesIn(disk string) (numbers []int, _ error) {
	entries, err := os.ReadDir(disk)
	if pack.Exists(disk) {
		numbers = append(numbers, 0)
	}
	for _, entry := range entries {
		number, err := strconv.Atoi(entry.Name())
		if err == nil && number > 0 && entry.IsDir() && storeDir(disk, number) == filepath.Join(disk, entry.Name()) {
			numbers = append(numbers, number)
		}
	}
	return numbers, err
}

func (st *store) dir() string { return storeDir(st.disk.path, st.Number) }

func (st *store) key() []byte { return st.id.appendTo([]byte(storePrefix)) }

// addStore records a store that has been found, or makes one.
func (d *disk) addStore(number int, isNew bool) (*store, error) {
	s := d.set
	st := &store{disk: d, storeInfo: storeInfo{Disk: d.id, Path: d.path, Number: number, Dirty: !isNew}}
	// A folder that a crash left empty is as good as a new store.
	p, err := st.open(false)
	if err != nil {
		return nil, err
	}
	st.pack, st.isOpen = p, true
	stats, _ := p.Stat() // It fails only once the store is closed.
	st.LiveBytes, st.DiskBytes, st.Indexed = stats.LiveBytes, stats.DiskBytes, stats.Objects == 0
	s.locked(func() { s.lastStore++; st.id = s.lastStore })

	var batch pack.Batch
	putJSON(&batch, st.key(), st.storeInfo)
	if err := s.index.commitHead(&batch, func(h *head) { h.Height = max(h.Height, st.noted) }); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	s.locked(func() { s.register(st) })
	d.wake.Send()
	return st, nil
}

func (st *store) open(mustExist bool) (*pack.Store, error) {
	s := st.disk.set
	options := s.config.Pack
	options.MustExist, options.ManualRepair, options.Witness = mustExist, true, markerPath(st.disk.path, st.disk.id)
	if get(s, func() bool { return st.DiskBytes < 2*s.config.StoreSize }) {
		options.CacheSize, options.MaxOpenFiles = storeCacheSize, storeOpenFiles
	}
	p, err := pack.Open(st.dir(), options)
	if err != nil {
		return nil, err
	}
	height, err := s.checkOwner(p)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("the store in %s: %w", st.dir(), err), p.Close())
	}
	s.locked(func() { st.noted = height })
	return p, nil
}

// checkOwner refuses a store that another provider or chain filled, all of which would be deleted. It
// returns the height in the store's Owner.
func (s *Set) checkOwner(p *pack.Store) (int64, error) {
	want := s.owner(0)
	var found Owner
	switch err := readJSON(p, []byte(ownerKey), &found); {
	case pack.IsLost(err):
		return 0, nil
	case err != nil:
		return 0, err
	case found.Version != storeVersion:
		return 0, fmt.Errorf("%w: it has version %d, and this program reads version %d",
			errForeign, found.Version, storeVersion)
	case found.Provider != want.Provider:
		return 0, fmt.Errorf("%w: it belongs to provider %s, not %s; correct operator, or use a new home",
			errForeign, found.Provider, want.Provider)
	case found.ChainID == want.ChainID:
		return found.Height, nil
	case found.ChainID == s.config.PreviousChainID:
		var batch pack.Batch
		putJSON(&batch, []byte(ownerKey), want)
		return 0, p.Commit(&batch)
	default:
		return 0, fmt.Errorf("%w: it belongs to chain %q, and the node is on %q; "+
			"if that continues it, set previous-chain-id", errForeign, found.ChainID, want.ChainID)
	}
}

// with does work on the open store, for however long that takes.
func (st *store) with(work func(*pack.Store) error) error {
	s := st.disk.set
	s.locked(func() { st.users, st.usedAt = st.users+1, time.Now() })
	defer s.locked(func() { st.users-- })
	p, err := st.acquire()
	if err == nil {
		err = work(p)
	}
	if errors.Is(err, pack.ErrMapDamaged) {
		s.locked(func() { st.damaged = true })
		st.disk.wake.Send()
	}
	// With the disk gone, every file of the store looks lost.
	if err != nil && !errors.Is(err, pack.ErrNotFound) && !errors.Is(err, pack.ErrNoSpace) {
		_, missing := os.Stat(markerPath(st.disk.path, st.disk.id))
		if missing != nil || errors.Is(err, pack.ErrClosed) {
			return fmt.Errorf("%w: %s %s", ErrAway, st.disk.path, problemMissing)
		}
	}
	return err
}

func (st *store) acquire() (_ *pack.Store, err error) {
	st.opening.Lock()
	defer st.opening.Unlock()
	s := st.disk.set
	if st.pack != nil {
		return st.pack, nil
	}
	if st.disk.ctx.Err() != nil {
		return nil, pack.ErrClosed
	}
	st.pack, err = st.open(true)
	if errors.Is(err, fs.ErrNotExist) && markerIn(st.disk.path) == st.disk.id {
		s.locked(func() { st.gone = true })
		return nil, fmt.Errorf("%w: %w", pack.ErrCorrupt, err)
	}
	s.locked(func() { st.isOpen = err == nil })
	return st.pack, err
}

// close leaves a store that is in use open, unless forced.
func (st *store) close(force bool) {
	st.opening.Lock()
	defer st.opening.Unlock()
	s := st.disk.set
	if st.pack == nil || !force && get(s, func() bool { return st.users > 0 }) {
		return
	}
	st.measure(st.pack)
	// Every commit is synced already, and a disk that has gone cannot take the checkpoint.
	_ = st.pack.Close()
	st.pack = nil
	s.locked(func() { st.isOpen = false })
}

// measure brings the sizes in the storeInfo up to date, in memory.
func (st *store) measure(p *pack.Store) {
	if stats, err := p.Stat(); err == nil {
		st.disk.set.locked(func() { st.LiveBytes, st.DiskBytes = stats.LiveBytes, stats.DiskBytes })
	}
}

// save adds the storeInfo to a batch.
func (st *store) save(batch *pack.Batch) {
	putJSON(batch, st.key(), get(st.disk.set, func() storeInfo { return st.storeInfo }))
}

// shardsIn lists up to limit of the store's shards whose keys have a prefix and follow after.
func shardsIn(p *pack.Store, prefix, after []byte, limit int) ([]Shard, error) {
	keys, err := p.Keys(prefix, after, limit)
	shards := make([]Shard, len(keys))
	for i := 0; i < len(keys) && err == nil; i++ {
		shards[i], err = parseKey(keys[i])
	}
	return shards, err
}

// eachShard visits in order the store's shards whose keys have a prefix, a batch at a time.
func eachShard(p *pack.Store, prefix []byte, visit func([]Shard) error) error {
	for after := []byte(nil); ; {
		shards, err := shardsIn(p, prefix, after, keyBatch)
		if err != nil || len(shards) == 0 {
			return err
		}
		after = shards[len(shards)-1].Key()
		if err := visit(slices.Clip(shards)); err != nil || len(shards) < keyBatch {
			return err
		}
	}
}
