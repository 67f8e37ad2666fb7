package pack

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
)

// Limits on what a store accepts.
const (
	MaxKeySize   = 1 << 10
	MaxValueSize = 256 << 20
	MaxBatchSize = 1 << 30 // keys, values and their framing
	MinChunkSize = 4 << 10
	MaxChunkSize = 1 << 30
)

// Defaults for the zero values of Options.
const (
	DefaultChunkSize    = 64 << 20
	DefaultCollectRate  = 64 << 20
	DefaultDeadRatio    = 0.2
	defaultMinDeadBytes = 64 << 10
	defaultCacheSize    = 8 << 20
	defaultMaxOpenFiles = 128
)

// Options are a store's settings. The zero value suits most stores.
type Options struct {
	// ReadOnly opens a follower, which may run beside the writer and sees each
	// commit as it is made.
	ReadOnly bool
	// MustExist makes a writer fail, as a follower does, where there is no store.
	MustExist bool
	// ChunkSize is the size at which the log moves to a new file. The store
	// remembers it; zero keeps the last setting.
	ChunkSize int64
	// ArchiveDir selects archive mode: collection moves dead records there
	// instead of dropping them. The store remembers it; empty keeps the last
	// setting.
	ArchiveDir string
	// Rolling takes a store out of archive mode. The archive's files are
	// forgotten and left for the operator to delete.
	Rolling bool
	// CollectRate limits the bytes a second that collection reads. Negative
	// means no limit.
	CollectRate int64
	// DeadRatio is the share of a chunk that must be dead before it is rewritten.
	DeadRatio float64
	// MinDeadBytes is how much must have died since the last collection before
	// Collect looks for work.
	MinDeadBytes int64
	// CacheSize bounds the memory held by cached map nodes.
	CacheSize int64
	// MaxOpenFiles bounds the chunk files that are kept open.
	MaxOpenFiles int
	// ManualRepair makes a call that meets a damaged map node fail at once with
	// ErrMapDamaged, and leaves it to the caller to run Repair. Otherwise that
	// call repairs the map itself, which reads the header of every record.
	ManualRepair bool
	// Witness is a file on the store's disk. While it is missing, no file is
	// created, renamed or removed: the folder may then be a bare mount point.
	Witness string
}

// resolve checks the options and fills in those that the store does not remember.
func (o Options) resolve() (Options, error) {
	switch {
	case o.ChunkSize != 0 && (o.ChunkSize < MinChunkSize || o.ChunkSize > MaxChunkSize):
		return o, fmt.Errorf("chunk size %d is not between 4 KiB and 1 GiB", o.ChunkSize)
	case !(o.DeadRatio >= 0 && o.DeadRatio <= 1):
		return o, fmt.Errorf("dead ratio %v is not between 0 and 1", o.DeadRatio)
	case o.MinDeadBytes < 0:
		return o, fmt.Errorf("minimum of dead bytes %d is negative", o.MinDeadBytes)
	case o.CacheSize < 0:
		return o, fmt.Errorf("cache size %d is negative", o.CacheSize)
	case o.MaxOpenFiles < 0:
		return o, fmt.Errorf("limit of open files %d is negative", o.MaxOpenFiles)
	case o.Rolling && o.ArchiveDir != "":
		return o, errors.New("a store cannot be rolling and have an archive folder")
	}
	o.CollectRate = cmp.Or(o.CollectRate, DefaultCollectRate)
	o.DeadRatio = cmp.Or(o.DeadRatio, DefaultDeadRatio)
	o.MinDeadBytes = cmp.Or(o.MinDeadBytes, defaultMinDeadBytes)
	o.CacheSize = cmp.Or(o.CacheSize, defaultCacheSize)
	o.MaxOpenFiles = cmp.Or(o.MaxOpenFiles, defaultMaxOpenFiles)
	if o.ArchiveDir == "" {
		return o, nil
	}
	var err error
	o.ArchiveDir, err = filepath.Abs(o.ArchiveDir)
	return o, err
}
