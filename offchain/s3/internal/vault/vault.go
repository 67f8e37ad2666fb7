// Package vault is a transactional store of records and bytes that keeps itself, encrypted, in deals.
//
// A change is durable on the local disk when Update returns. Changes are then sealed: their bytes and
// records are packed into volumes, each of which is one deal, and a name on chain moves to the last of
// those, the head. The secret alone rebuilds the store from there. docs/reference/s3-format.md has the formats.
//
// The package has three parts:
//
//   - Vault is the local store: records and references to extents in a database, and unsealed bytes in the spool.
//   - The backlog counts what waits to be sealed, holds writers back when that is too much, and tells the sealer when
//     to start. Its lock orders all changes.
//   - The sealer is the goroutine of Run, and has only what env lists. In each step it checks that the name points at
//     its own head (lineage.go), plans a round that can be paid for (plan.go, cut.go), lays it out and stores it
//     (round.go), moves the name (publish.go), and releases the volumes that its records list as no longer needed
//     (loose.go). Larger compactions are stored beside that (compactor.go, rewrite.go). It may be stopped or killed
//     at any point, as it writes down each step that it must not forget before it takes it.
//
// Here a record is a key with its value, and has nothing to do with history records.
package vault

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble"
	"github.com/cockroachdb/pebble/bloom"
	"github.com/cockroachdb/pebble/vfs"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"
)

var (
	// ErrFenced reports that another vault with the same secret has moved the head.
	ErrFenced = errors.New("another worker with the same key has taken over")
	// ErrOlderHead reports a head that does not come after the one that the vault has.
	ErrOlderHead = errors.New("the name points at an older head than this worker has seen")
	// ErrBehind reports that too much waits to be sealed, or has waited too long.
	ErrBehind = errors.New("sealing has fallen behind")
	// ErrNoSpace reports a full disk.
	ErrNoSpace = errors.New("the worker's disk is full")
	// ErrTooLarge reports a write that is larger than Config.MaxUnsealed by itself.
	ErrTooLarge = errors.New("the write is larger than max-unsealed")
	// ErrUnsealed reports a change that is on the local disk, but could not be sealed.
	ErrUnsealed = errors.New("sealing failed")
	// ErrUnreadable reports bytes that the network did not give.
	ErrUnreadable = errors.New("the sealed data cannot be read")
	// ErrDamaged reports bytes that do not decrypt.
	ErrDamaged = errors.New("the stored data is damaged")
)

// Config has a vault's limits and its disk.
type Config struct {
	// SealSize is the size of a full volume. Sealing starts when that much waits, or after SealAge.
	SealSize int64
	SealAge  time.Duration
	// Beyond MaxUnsealed bytes or MaxUnsealedAge, a write waits for Patience and is then refused.
	MaxUnsealed    int64
	MaxUnsealedAge time.Duration
	Patience       time.Duration
	// MinFree is what writes leave free on the disk.
	MinFree int64
	// Disk has the vault's folder. If it is nil, that is the machine's own.
	Disk vfs.FS
}

// Vault is safe for concurrent use.
type Vault struct {
	*backlog
	db      *pebble.DB
	network Network
	log     *slog.Logger
	// readAhead is shared by all readers, in fetches.
	readAhead *semaphore.Weighted
	// pins counts the readers of each extent, which outlives its last reference while there are any. mu guards it.
	pins map[ExtentID]int

	syncing sync.Mutex
	synced  atomic.Uint64
}

// Open opens or makes the vault in a folder, without asking the network. A new one needs Rebuild.
func Open(dir string, secret []byte, network Network, config Config, log *slog.Logger) (*Vault, error) {
	disk := cmp.Or[vfs.FS](config.Disk, ownDisk{vfs.Default})
	v := &Vault{
		backlog: newBacklog(config, network, spool{disk, disk.PathJoin(dir, "spool"), secret, log}),
		network: network, log: log, readAhead: semaphore.NewWeighted(sharedFetches), pins: map[ExtentID]int{},
	}
	if err := disk.MkdirAll(v.spool.dir, 0o700); err != nil {
		return nil, err
	}
	cache, complaints := pebble.NewCache(64<<20), &rate.Sometimes{Interval: time.Minute}
	defer cache.Unref()
	var err error
	v.db, err = pebble.Open(disk.PathJoin(dir, "index"), &pebble.Options{
		Cache: cache, MemTableSize: 16 << 20, Logger: pebbleLog{log}, FormatMajorVersion: pebble.FormatVirtualSSTables,
		FS: config.Disk, Levels: []pebble.LevelOptions{{FilterPolicy: bloom.FilterPolicy(10)}},
		EventListener: &pebble.EventListener{BackgroundError: func(err error) {
			complaints.Do(func() { log.Error("the index cannot be written", "err", err) })
		}},
	})
	if err != nil {
		return nil, fmt.Errorf("open the index in %s, which only one process can have open: %w", dir, err)
	}
	if err := v.load(); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", dir, err), v.db.Close())
	}
	return v, nil
}

// load reads the state, and clears away what a crash has left.
func (v *Vault) load() error {
	err := v.View(func(tx *Tx) error {
		v.tally, _ = getLocal[tally](tx, tallyKey)
		v.sealed, _ = getLocal[sealedState](tx, sealedKey)
		return nil
	})
	switch {
	case err != nil || v.Empty():
		return err
	case v.sealed.Format != format:
		return fmt.Errorf("the index has format %d, and this release reads format %d", v.sealed.Format, format)
	case v.sealed.Owner != v.spool.keys.fingerprint():
		return errors.New("it belongs to another key; move it away to start afresh")
	}
	v.synced.Store(v.tally.Seq)
	v.tally.FirstCut = cmp.Or(v.tally.FirstCut, v.tally.Seq, 1)
	v.owe()
	return v.dropLeftovers()
}

// Empty reports whether the vault has yet to be rebuilt.
func (v *Vault) Empty() bool { return v.current().sealed.Format == 0 }

// Run seals and compacts until ctx ends. Status tells of its failures.
func (v *Vault) Run(ctx context.Context) {
	e := &env{config: v.config, index: v, backlog: v.backlog, network: v.network, spool: v.spool, log: v.log}
	newSealer(e).run(ctx, v.wake)
}

// Close must come after all other use has ended.
func (v *Vault) Close() error { return v.db.Close() }

type pebbleLog struct{ *slog.Logger }

func (l pebbleLog) Infof(format string, args ...any) { l.Debug(fmt.Sprintf(format, args...)) }

// Fatalf must not return: the database calls it when it cannot sync its log.
func (l pebbleLog) Fatalf(format string, args ...any) {
	l.Error("the index has failed", "err", fmt.Sprintf(format, args...))
	os.Exit(1)
}
