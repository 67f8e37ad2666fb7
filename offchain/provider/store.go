package provider

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/proving"
	"github.com/nilchain/nilchain/offchain/provider/internal/repair"
	"github.com/nilchain/nilchain/offchain/provider/internal/wake"
)

// fullDiskMemory is how long a refused write counts against the provider's health.
const fullDiskMemory = time.Minute

// shardWriter is the side of the disks that needs room on them.
type shardWriter interface {
	Put(ctx context.Context, id disks.Shard, value []byte, height int64) error
}

// store is the provider's disks. It turns the want of room into the protocol's error, and starts the search for room.
type store struct {
	*disks.Set
	writer      shardWriter
	log         *slog.Logger
	reclaimSoon wake.Signal

	mu       sync.Mutex
	lastFull time.Time
}

// diskHome takes the seed, which the first start writes, as the sign that there has been a store.
func diskHome(home string, config Config) disks.Home {
	_, err := os.Stat(filepath.Join(home, proving.SeedFile))
	store := worker.InHome(home, config.Store)
	if absolute, err := filepath.Abs(store); err == nil {
		store = absolute
	}
	return disks.Home{Dir: home, Store: store, HasRun: err == nil}
}

// open opens the disks, which report their damage to the repairer.
func (s *store) open(home string, config Config, chainID string, repairer *repair.Repairer) (err error) {
	options := pack.Options{
		ChunkSize: int64(config.ChunkSize), CollectRate: int64(config.CollectRate), Rolling: config.ArchiveDir == "",
	}
	if config.CollectRate == 0 {
		options.CollectRate = -1
	}
	if !options.Rolling {
		options.ArchiveDir = worker.InHome(home, config.ArchiveDir)
	}
	freed := repairer.Metrics.Counter("collected_bytes_total", "Bytes that collection gave back.")
	opened := make(chan struct{})
	defer close(opened)
	s.Set, err = disks.Open(disks.Config{
		Home: diskHome(home, config), ChainID: chainID, PreviousChainID: config.PreviousChainID,
		Provider: repairer.Provider, StoreSize: int64(config.storeSize()), Pack: options, Log: s.log,
		Collected: func(stats pack.CollectStats) {
			freed.Add(float64(stats.BytesFreed))
			s.log.Info("collected", "bytes_freed", stats.BytesFreed, "bytes_copied", stats.BytesCopied)
		},
		Repaired: repairer.ScrubSoon,
		Unreadable: func(id disks.Shard) {
			// The disks may report damage at once, and its task must wait until they are open.
			<-opened
			repairer.Damaged(id)
		},
	})
	s.writer = s.Set
	return err
}

// Put syncs a verified shard of a slot that was the provider's at that height.
func (s *store) Put(ctx context.Context, id disks.Shard, value []byte, height int64) error {
	return s.noteWrite(s.writer.Put(ctx, id, value, height))
}

// Claim records that the slot was the provider's at that height.
func (s *store) Claim(id disks.Slot, height int64) error { return s.noteWrite(s.Set.Claim(id, height)) }

func (s *store) noteWrite(err error) error {
	switch {
	case errors.Is(err, disks.ErrNoDisk):
		return transfer.Errorf(transfer.CodeNoSpace, "the provider has no disk that it can write to")
	case !errors.Is(err, pack.ErrNoSpace):
		return err
	case s.noteFull():
		s.log.Error("the disk is full: shards are refused until there is room", "err", err)
		s.reclaimSoon.Send()
	}
	return transfer.Errorf(transfer.CodeNoSpace, "the provider's disk is full")
}

// noteFull records a refused write, and reports whether that is news.
func (s *store) noteFull() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	news := time.Since(s.lastFull) > fullDiskMemory
	if news {
		s.lastFull = time.Now()
	}
	return news
}

func (s *store) isFull() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Since(s.lastFull) <= fullDiskMemory
}

// problems are those of the disks, for the provider's health.
func (s *store) problems() []string {
	if s.isFull() {
		return append(s.Problems(), "its disk is full")
	}
	return s.Problems()
}
