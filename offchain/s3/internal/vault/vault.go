// Package vault is a transactional store of records and bytes that keeps itself, encrypted, in deals.
//
// A change is durable on the local disk when Update returns. Changes are then sealed: their bytes and
// records are packed into volumes, each of which is one deal, and a name on chain moves to the last of
// those, the head. The secret alone rebuilds the store from there. docs/reference/s3-format.md has the formats.
//
// One goroutine, the sealer, works in steps. It checks that the name points at its own head (lineage.go), plans a
// round that can be paid for (plan.go, cut.go), lays it out and stores it (round.go), moves the name (publish.go),
// and releases the volumes that its records list as no longer needed (loose.go). Larger compactions are stored
// beside that (compactor.go, rewrite.go).
//
// Here a record is a key with its value, and has nothing to do with history records.
package vault

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble"
	"github.com/cockroachdb/pebble/bloom"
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

// Config has a vault's limits.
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
}

// Vault is safe for concurrent use.
type Vault struct {
	config  Config
	secret  []byte
	spool   string
	db      *pebble.DB
	network Network
	log     *slog.Logger
	// readAhead is shared by all readers, in fetches.
	readAhead *semaphore.Weighted
	// wake has the sealer look at once.
	wake chan struct{}

	// mu orders changes, and guards the fields down to syncing.
	mu     sync.Mutex
	tally  tally
	sealed sealedState
	// pins counts the readers of each extent, which outlives its last reference while there are any.
	pins map[ExtentID]int
	// reserved is the bytes that writes under way may add.
	reserved int64
	shares   shares
	// wanted is the change up to which somebody waits for sealing.
	wanted uint64
	// problem is why the sealer's last attempt failed, and attempts counts those.
	problem     error
	attempts    uint64
	lostVolumes int
	// progress is closed and replaced whenever a waiter may have something to do.
	progress chan struct{}

	syncing sync.Mutex
	synced  atomic.Uint64
}

// Open opens or makes the vault in a folder, without asking the network. A new one needs Rebuild.
func Open(dir string, secret []byte, network Network, config Config, log *slog.Logger) (*Vault, error) {
	v := &Vault{
		config: config, secret: secret, spool: filepath.Join(dir, "spool"), network: network, log: log,
		readAhead: semaphore.NewWeighted(sharedFetches), wake: make(chan struct{}, 1),
		pins: map[ExtentID]int{}, progress: make(chan struct{}), shares: newShares(),
	}
	if err := os.MkdirAll(v.spool, 0o700); err != nil {
		return nil, err
	}
	cache, complaints := pebble.NewCache(64<<20), &rate.Sometimes{Interval: time.Minute}
	defer cache.Unref()
	var err error
	v.db, err = pebble.Open(filepath.Join(dir, "index"), &pebble.Options{
		Cache: cache, MemTableSize: 16 << 20, Logger: pebbleLog{log}, FormatMajorVersion: pebble.FormatVirtualSSTables,
		Levels: []pebble.LevelOptions{{FilterPolicy: bloom.FilterPolicy(10)}},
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
	case v.sealed.Owner != v.fingerprint():
		return errors.New("it belongs to another key; move it away to start afresh")
	}
	v.synced.Store(v.tally.Seq)
	v.tally.FirstCut = cmp.Or(v.tally.FirstCut, v.tally.Seq, 1)
	v.owe()
	return v.dropLeftovers()
}

// Empty reports whether the vault has yet to be rebuilt.
func (v *Vault) Empty() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.sealed.Format == 0
}

// Close must come after all other use has ended.
func (v *Vault) Close() error { return v.db.Close() }

// announce wakes the waiters. The caller holds mu.
func (v *Vault) announce() {
	close(v.progress)
	v.progress = make(chan struct{})
}

func (v *Vault) nudge() {
	select {
	case v.wake <- struct{}{}:
	default:
	}
}

type pebbleLog struct{ *slog.Logger }

func (l pebbleLog) Infof(format string, args ...any) { l.Debug(fmt.Sprintf(format, args...)) }

// Fatalf must not return: the database calls it when it cannot sync its log.
func (l pebbleLog) Fatalf(format string, args ...any) {
	l.Error("the index has failed", "err", fmt.Sprintf(format, args...))
	os.Exit(1)
}
