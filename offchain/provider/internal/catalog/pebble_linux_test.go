//go:build long

package catalog

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble"
	"github.com/cockroachdb/pebble/bloom"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// claimIndex is what the catalog needs of a store.
type claimIndex interface {
	list(id types.DealID, entries []aggregate.Entry) error
	tidy(ctx context.Context) error
	places(name piece.Name) ([]transfer.Place, error)
	Close() error
}

// pebbleIndex has each claim as a key, with a Bloom filter on the roots. It cannot forget a deal, which flatters it.
type pebbleIndex struct{ *pebble.DB }

func openPebble(dir string, memTable uint64) (claimIndex, error) {
	comparer := *pebble.DefaultComparer
	comparer.Split = func(key []byte) int { return min(len(key), rootBytes) }
	cache := pebble.NewCache(cacheSize)
	defer cache.Unref()
	db, err := pebble.Open(dir, &pebble.Options{
		Cache: cache, Comparer: &comparer, MemTableSize: memTable,
		Levels: []pebble.LevelOptions{{FilterPolicy: bloom.FilterPolicy(10), Compression: pebble.NoCompression}},
	})
	return &pebbleIndex{db}, err
}

func (x *pebbleIndex) list(id types.DealID, entries []aggregate.Entry) error {
	claims := make([]claim, len(entries))
	for i, e := range entries {
		claims[i] = newClaim(id, e)
	}
	slices.SortFunc(claims, compareClaims)
	batch := x.NewBatch()
	defer batch.Close()
	_ = batch.Set(dealKey(id), nil, nil) // A plain batch refuses nothing.
	for i := range claims {
		_ = batch.Set(claims[i][:], nil, nil)
	}
	return batch.Commit(pebble.Sync)
}

func (x *pebbleIndex) tidy(context.Context) error {
	for m := x.Metrics(); m.Compact.NumInProgress+m.Flush.NumInProgress > 0; m = x.Metrics() {
		time.Sleep(20 * time.Millisecond)
	}
	return nil
}

func (x *pebbleIndex) places(name piece.Name) (found []transfer.Place, _ error) {
	root := name.Root()
	keys, err := x.NewIter(nil)
	if err != nil {
		return nil, err
	}
	defer keys.Close()
	for keys.SeekPrefixGE(root[:rootBytes]); keys.Valid(); keys.Next() {
		c := claim(keys.Key())
		_, value, err := x.Get(dealKey(c.deal()))
		if err != nil {
			return nil, err
		}
		_ = value.Close()
		found = append(found, c.place())
	}
	return found, keys.Error()
}

// cost returns the process's CPU time during work, and the bytes that it has given to write calls.
func cost(b *testing.B, work func()) (cpu time.Duration, written float64) {
	read := func() (time.Duration, float64) {
		var usage syscall.Rusage
		require.NoError(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		text, err := os.ReadFile("/proc/self/io")
		require.NoError(b, err)
		var got, given float64
		_, err = fmt.Sscanf(string(text), "rchar: %f\nwchar: %f", &got, &given)
		require.NoError(b, err)
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano()), given
	}
	cpuBefore, writtenBefore := read()
	work()
	cpu, written = read()
	return cpu - cpuBefore, written - writtenBefore
}

// BenchmarkAgainstPebble lists 400 aggregates of 8,192 files in each store, with a sync and the merges that are due
// after each. It then opens the store again and looks files up. Times are CPU time.
func BenchmarkAgainstPebble(b *testing.B) {
	const deals, files, lookups, mib = 400, 8192, 2000, 1 << 20
	for _, c := range []struct {
		name string
		open func(dir string) (claimIndex, error)
	}{
		{"runs", func(dir string) (claimIndex, error) { return openStore(dir, "test", func() error { return nil }) }},
		{"pebble-4MiB", func(dir string) (claimIndex, error) { return openPebble(dir, 4*mib) }},
		{"pebble-32MiB", func(dir string) (claimIndex, error) { return openPebble(dir, 32*mib) }},
	} {
		b.Run(c.name, func(b *testing.B) {
			dir := filepath.Join(b.TempDir(), "catalog")
			x, err := c.open(dir)
			require.NoError(b, err)
			random, entries := rand.NewChaCha8([32]byte{}), make([]aggregate.Entry, files)
			var listed []piece.Node
			cpu, written := cost(b, func() {
				for id := range types.DealID(deals) {
					for i := range entries {
						entries[i] = aggregate.Entry{Offset: uint64(i) << 10, Size: 1 << 10}
						_, _ = random.Read(entries[i].Root[:])
					}
					for _, e := range entries[:lookups/deals] {
						listed = append(listed, e.Root)
					}
					require.NoError(b, x.list(id, entries))
					require.NoError(b, x.tidy(b.Context()))
				}
			})
			b.ReportMetric(cpu.Seconds()*1000/deals, "ms/listing")
			b.ReportMetric(written/deals/files, "B-written/file")
			b.ReportMetric(memoryOf(x)/mib, "MiB-memory")
			require.NoError(b, x.Close())

			cpu, _ = cost(b, func() { x, err = c.open(dir) })
			require.NoError(b, err)
			defer x.Close()
			b.ReportMetric(cpu.Seconds()*1000, "ms/open")
			require.NoError(b, x.tidy(b.Context()))
			for want, unit := range []string{"us/miss", "us/hit"} {
				cpu, _ = cost(b, func() {
					for _, root := range listed {
						root[5] ^= byte(1 - want)
						found, err := x.places(piece.CID{Root: root, Size: 1000}.Name())
						require.True(b, err == nil && len(found) == want, err)
					}
				})
				b.ReportMetric(cpu.Seconds()*1e6/lookups, unit)
			}
			b.ReportMetric(sizeOf(b, dir)/deals/files, "B-disk/file")
		})
	}
}

// memoryOf is the live heap, and what Pebble keeps outside it.
func memoryOf(x claimIndex) float64 {
	var heap runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&heap)
	if db, ok := x.(*pebbleIndex); ok {
		m := db.Metrics()
		return float64(heap.HeapAlloc + m.MemTable.Size + m.MemTable.ZombieSize + uint64(m.BlockCache.Size))
	}
	return float64(heap.HeapAlloc)
}

func sizeOf(b *testing.B, dir string) (size float64) {
	entries, err := os.ReadDir(dir)
	require.NoError(b, err)
	for _, entry := range entries {
		// Pebble may be deleting a file.
		if info, err := entry.Info(); err == nil {
			size += float64(info.Size())
		}
	}
	return size
}
