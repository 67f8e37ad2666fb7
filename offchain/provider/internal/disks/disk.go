package disks

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	space "github.com/nilchain/nilchain/internal/disk"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider/internal/wake"
)

const (
	// defaultHangLimit is how long one read or write may take before its disk counts as hung.
	defaultHangLimit = 15 * time.Second
	// failureMemory is how long a disk that has failed a write is written to only as a last resort.
	failureMemory = time.Minute

	problemMissing = "is missing"
	problemHung    = "does not answer"
	problemLost    = "is lost, and its shards are being rebuilt"
)

// ErrAway reports shards that may be intact, on a disk that cannot be read now.
var ErrAway = errors.New("its disk cannot be read now")

// disk is one folder of stores. The mutex of its Set guards all that changes.
type disk struct {
	set      *Set
	id, path string
	// first is set for Home.Store, which may be the first release's store.
	first bool
	// ctx ends when the disk leaves the Set.
	ctx   context.Context
	leave context.CancelFunc
	wake  wake.Signal
	// making is held while a store is made.
	making sync.Mutex

	role   Role
	stores []*store
	// absence says why the disk's stores are not in use, and is empty while they are.
	absence string
	// hung counts the calls that have outlasted the limit, and late those that their callers gave up on.
	hung, late int
	failure    error
	failedAt   time.Time
	// free is shared by all disks on the same device.
	free, device uint64
	empty        bool
	collectDue   bool
}

func (d *disk) problem() string {
	switch {
	case d.role == Lost:
		return problemLost
	case d.hung > 0:
		return problemHung
	case d.absence != "":
		return d.absence
	case time.Since(d.failedAt) < failureMemory && !errors.Is(d.failure, pack.ErrNoSpace):
		return "fails writes"
	default:
		return ""
	}
}

func (d *disk) readable() bool { return d.role != Lost && d.hung == 0 && d.absence == "" }

func (d *disk) writable() bool { return d.role == Active && d.readable() }

// run does work that touches the disk, and stops waiting for it when ctx ends or the disk hangs. Work
// must own all the memory that it uses. A caller with a deadline does not queue behind a late call.
func (d *disk) run(ctx context.Context, work func() error) error {
	s := d.set
	_, hurried := ctx.Deadline()
	away := fmt.Errorf("%w: %s %s", ErrAway, d.path, problemHung)
	if get(s, func() bool { return d.hung > 0 || hurried && d.late > 0 }) {
		return away
	}
	var (
		finished bool
		counter  *int
		done     = make(chan error, 1)
	)
	// countIn moves the call to a counter, or out of them all.
	countIn := func(next *int) {
		if counter != nil {
			*counter--
		}
		counter = next
		if counter != nil {
			*counter++
		}
	}
	hung := make(chan struct{})
	watchdog := time.AfterFunc(s.config.HangLimit, func() {
		s.locked(func() {
			if !finished {
				countIn(&d.hung)
				close(hung)
			}
		})
	})
	go func() {
		err := work()
		watchdog.Stop()
		s.locked(func() { finished = true; countIn(nil) })
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-hung:
		return away
	case <-ctx.Done():
	}
	if !errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return ctx.Err()
	}
	s.locked(func() {
		if !finished && counter == nil {
			countIn(&d.late)
		}
	})
	return away
}

// look brings the disk into use if it is there, and out of use if it is not. Its error is a reason not
// to start: the disk is there, but its stores cannot be used.
func (d *disk) look(ctx context.Context) error {
	s := d.set
	if get(s, func() bool { return d.role == Lost }) {
		return nil
	}
	return d.run(ctx, func() error {
		adopted := d.adopt()
		_, err := os.Stat(markerPath(d.path, d.id))
		free, _ := space.Free(d.path) // It is 0 if the system will not say.
		device, _ := space.Device(d.path)
		was, absence := get(s, func() string { return d.absence }), ""
		if err != nil {
			absence, free, err = problemMissing, 0, nil
		} else if was != "" {
			if err = d.discover(adopted); err != nil {
				absence = "cannot be used; the log says why"
			}
		}
		s.locked(func() { d.absence, d.free, d.device = absence, free, device })
		switch {
		case absence == was:
		case absence != "":
			s.config.Log.Error("a disk "+absence, "path", d.path, "err", err)
			d.closeStores(0)
		case was != notLookedAt:
			s.config.Log.Info("a disk is back", "path", d.path)
		}
		return err
	})
}

const notLookedAt = "has not been looked at yet"

// adopt marks the first disk if it has a store and no marker, as the first release left it.
func (d *disk) adopt() bool {
	inUse := get(d.set, func() bool { return d.absence == "" })
	return d.first && !inUse && markerIn(d.path) == "" && pack.Exists(d.path) && mark(d.path, d.id) == nil
}

// discover brings the storeInfos into line with the stores that the disk has. With reread, it does not
// trust the index about them.
func (d *disk) discover(reread bool) error {
	s := d.set
	numbers, err := storesIn(d.path)
	if err != nil {
		return err
	}
	known := get(s, func() []*store { return slices.Clone(d.stores) })
	for _, st := range known {
		i := slices.Index(numbers, st.Number)
		s.locked(func() { st.gone = i < 0 })
		if i >= 0 {
			numbers = slices.Delete(numbers, i, i+1)
		}
		if reread {
			s.locked(func() { s.setIndexed(st, false) })
		}
	}
	for _, number := range numbers {
		if _, err := d.addStore(number, false); err != nil {
			return err
		}
	}
	// Opening a store checks whose it is, and finishes what a crash interrupted.
	st, err := d.storeToFill()
	if err == nil && st != nil {
		err = st.with(func(*pack.Store) error { return nil })
	}
	if errors.Is(err, pack.ErrNoSpace) {
		return nil
	}
	return err
}

// storeToFill returns the first store with room, which it makes if there is none. It is nil for a disk
// that takes no shards.
func (d *disk) storeToFill() (*store, error) {
	s := d.set
	var found *store
	next, active := 0, false
	choose := func() {
		active = d.role == Active
		for _, st := range d.stores {
			next = max(next, st.Number+1)
			if found == nil && !st.gone && !st.damaged && st.DiskBytes < s.config.StoreSize {
				found = st
			}
		}
	}
	s.locked(choose)
	if found != nil || !active {
		return found, nil
	}
	d.making.Lock()
	defer d.making.Unlock()
	s.locked(choose)
	if found != nil {
		return found, nil
	}
	return d.addStore(next, true)
}

// closeStores closes the stores that were used longest ago, until keep are open.
func (d *disk) closeStores(keep int) {
	var open []*store
	d.set.locked(func() {
		open = slices.DeleteFunc(slices.Clone(d.stores), func(st *store) bool { return !st.isOpen })
		slices.SortFunc(open, func(a, b *store) int { return b.usedAt.Compare(a.usedAt) })
	})
	for _, st := range open[min(keep, len(open)):] {
		st.close(keep == 0)
	}
}

// noteFailure remembers a failed write.
func (d *disk) noteFailure(err error) {
	s := d.set
	news := get(s, func() bool {
		news := time.Since(d.failedAt) > failureMemory
		d.failure, d.failedAt = err, time.Now()
		return news
	})
	if news && errors.Is(err, pack.ErrNoSpace) {
		s.Collect()
	} else if news {
		s.config.Log.Error("a disk fails writes", "path", d.path, "err", err)
	}
}
