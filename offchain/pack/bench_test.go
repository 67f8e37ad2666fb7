package pack

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

const shardSize = 1 << 20

func shardKey(i int) []byte { return fmt.Appendf(nil, "deal/%08d/mdu/%06d", i/100, i%100) }

// BenchmarkSyncedWrites writes 256 shards with each method, in turns of 16 so
// that a drifting disk treats all alike, and reports rates relative to a plain
// append and sync. The target for pack/append is 0.8.
func BenchmarkSyncedWrites(b *testing.B) {
	shard := randomBytes(seeded(1), shardSize)
	spent := map[string]time.Duration{}
	for b.Loop() {
		dir := b.TempDir()
		s := openDir(b, filepath.Join(dir, "pack"), Options{})
		log, err := os.Create(filepath.Join(dir, "append"))
		require.NoError(b, err)
		methods := map[string]func(i int) error{
			"pack": func(i int) error {
				var batch Batch
				batch.Put(shardKey(i), shard)
				return s.Commit(&batch)
			},
			"append": func(int) error { return writeAndSync(log, shard) },
			"files":  func(i int) error { return writeShardFile(dir, i, shard) },
		}
		for turn := 0; turn < 256; turn += 16 {
			for name, write := range methods {
				start := time.Now()
				for i := range 16 {
					require.NoError(b, write(turn+i))
				}
				spent[name] += time.Since(start)
			}
		}
		require.NoError(b, s.Close())
		require.NoError(b, log.Close())

		// Pebble goes last, or its compactions would slow the others.
		db, err := pebble.Open(filepath.Join(dir, "pebble"), &pebble.Options{})
		require.NoError(b, err)
		start := time.Now()
		for i := range 256 {
			require.NoError(b, db.Set(shardKey(i), shard, pebble.Sync))
		}
		spent["pebble"] += time.Since(start)
		require.NoError(b, db.Close())
		require.NoError(b, os.RemoveAll(dir))
	}
	for _, name := range []string{"pack", "pebble", "files"} {
		b.ReportMetric(float64(spent["append"])/float64(spent[name]), name+"/append")
	}
	b.ReportMetric(float64(256*b.N)/spent["pack"].Seconds(), "pack-MiB/s")
}

func writeAndSync(f *os.File, p []byte) error {
	if _, err := f.Write(p); err != nil {
		return err
	}
	return f.Sync()
}

func writeShardFile(dir string, i int, shard []byte) error {
	f, err := os.Create(filepath.Join(dir, fmt.Sprint("shard-", i)))
	if err != nil {
		return err
	}
	defer f.Close()
	if err := writeAndSync(f, shard); err != nil {
		return err
	}
	return osFS{}.SyncDir(dir)
}

// watchedFS is the real disk, with its usage sampled before each file is removed:
// that is when a rewrite has both the old chunk and the new.
type watchedFS struct {
	osFS
	sample func()
}

func (w watchedFS) Remove(path string) error {
	w.sample()
	return w.osFS.Remove(path)
}

func openWatched(b *testing.B, dir string, peak *int64) *Store {
	b.Helper()
	s, err := open(watchedFS{sample: func() { *peak = max(*peak, diskUsage(b, dir)) }}, dir, Options{CollectRate: -1})
	require.NoError(b, err)
	b.Cleanup(func() { _ = s.Close() })
	return s
}

func putShards(b *testing.B, s *Store, from, to int) {
	b.Helper()
	shard := randomBytes(seeded(from), shardSize)
	for ; from < to; from += 8 {
		var batch Batch
		for i := from; i < min(from+8, to); i++ {
			batch.Put(shardKey(i), shard)
		}
		require.NoError(b, s.Commit(&batch))
	}
}

// BenchmarkChurn keeps 1 GiB of shards while it replaces 2 GiB of them at
// random, collecting after every 16. peak/bound is the most disk ever in use,
// reserve and copies included, over 1.3 times the live bytes plus two chunks;
// the target is 1.
func BenchmarkChurn(b *testing.B) {
	const shards = 1024
	var peak, copied int64
	for b.Loop() {
		dir, rng := b.TempDir(), seeded(1)
		s := openWatched(b, dir, &peak)
		putShards(b, s, 0, shards)
		held := rng.Perm(shards)
		for next := shards; next < 3*shards; next += 16 {
			var batch Batch
			for i, at := range rng.Perm(shards)[:16] {
				batch.Delete(shardKey(held[at]))
				held[at] = next + i
			}
			putShards(b, s, next, next+16)
			require.NoError(b, s.Commit(&batch))
			peak = max(peak, diskUsage(b, dir))
			copied += collect(b, s).BytesCopied
		}
		require.NoError(b, s.Close())
		require.NoError(b, os.RemoveAll(dir))
	}
	b.ReportMetric(float64(peak)/(1.3*shards*shardSize+2*DefaultChunkSize), "peak/bound")
	b.ReportMetric(float64(peak)/(shards*shardSize), "peak/live")
	b.ReportMetric(float64(copied)/float64(b.N*2*shards*shardSize), "copied/written")
}

func BenchmarkCollect1GiB(b *testing.B)       { benchmarkCollect(b, 1<<10) }
func BenchmarkCollectLarge10GiB(b *testing.B) { benchmarkCollect(b, 10<<10) }

// benchmarkCollect collects a store in which every chunk is a quarter dead,
// which is near the most that is ever copied. The target for spare-chunks is 2.
func benchmarkCollect(b *testing.B, shards int) {
	var spare int64
	var spent time.Duration
	for b.Loop() {
		var peak int64
		dir := b.TempDir()
		s := openWatched(b, dir, &peak)
		stockQuarterDead(b, s, shards)
		before, start := diskUsage(b, dir), time.Now()
		collect(b, s)
		spare, spent = max(spare, peak-before), spent+time.Since(start)
		require.Less(b, diskUsage(b, dir), before*4/5)
		require.NoError(b, s.Close())
		require.NoError(b, os.RemoveAll(dir))
	}
	b.ReportMetric(float64(spare)/DefaultChunkSize, "spare-chunks")
	b.ReportMetric(float64(b.N*shards)/spent.Seconds(), "store-MiB/s")
}

func stockQuarterDead(b *testing.B, s *Store, shards int) {
	b.Helper()
	putShards(b, s, 0, shards)
	var batch Batch
	for i := 0; i < shards; i += 4 {
		batch.Delete(shardKey(i))
	}
	require.NoError(b, s.Commit(&batch))
}

// switchFS is the real disk. It counts up when a switch begins, with the new
// control file, and again when it ends, with the first old chunk removed.
type switchFS struct {
	osFS
	phase *atomic.Int64
}

func (w switchFS) Open(path string, flag int) (file, error) {
	if strings.HasSuffix(path, pendingName) && w.phase.Load()%2 == 0 {
		w.phase.Add(1)
	}
	return w.osFS.Open(path, flag)
}

func (w switchFS) Remove(path string) error {
	if w.phase.Load()%2 == 1 {
		w.phase.Add(1)
	}
	return w.osFS.Remove(path)
}

// BenchmarkSwitch reads blobs throughout a collection of 1 GiB. switch-max-ms
// is the slowest whole read that overlapped a switch; the target is 10.
func BenchmarkSwitch(b *testing.B) {
	const shards = 1024
	var all, switching []time.Duration
	for b.Loop() {
		var phase atomic.Int64
		dir := b.TempDir()
		s, err := open(switchFS{phase: &phase}, dir, Options{CollectRate: -1})
		require.NoError(b, err)
		stockQuarterDead(b, s, shards)
		phase.Store(0)

		var collector errgroup.Group
		var done atomic.Bool
		collector.Go(func() error {
			defer done.Store(true)
			_, err := s.Collect(context.Background())
			return err
		})
		for rng, blob := seeded(1), make([]byte, 128<<10); !done.Load(); time.Sleep(100 * time.Microsecond) {
			key, before, start := shardKey(rng.IntN(shards)|1), phase.Load(), time.Now()
			_, err := s.ReadAt(key, blob, int64(rng.IntN(8)*len(blob)))
			took := time.Since(start)
			require.NoError(b, err)
			if all = append(all, took); before%2 == 1 || phase.Load() != before {
				switching = append(switching, took)
			}
		}
		require.NoError(b, collector.Wait())
		require.NoError(b, s.Close())
		require.NoError(b, os.RemoveAll(dir))
	}
	require.NotEmpty(b, switching)
	slices.Sort(all)
	b.ReportMetric(slices.Max(switching).Seconds()*1e3, "switch-max-ms")
	b.ReportMetric(float64(len(switching)), "switch-reads")
	b.ReportMetric(all[len(all)*99/100].Seconds()*1e3, "read-p99-ms")
	b.ReportMetric(all[len(all)-1].Seconds()*1e3, "read-max-ms")
}

// BenchmarkOpenLargeMillionObjects opens a cleanly closed store. open-MiB is all
// that Open allocates, and warm-MiB the heap held after 100,000 random reads; the
// target for both is 100.
func BenchmarkOpenLargeMillionObjects(b *testing.B) {
	const objects = 1_000_000
	dir, value := b.TempDir(), make([]byte, 256)
	s := openDir(b, dir, Options{})
	for from := 0; from < objects; from += 10_000 {
		var batch Batch
		for i := from; i < from+10_000; i++ {
			batch.Put(shardKey(i), value)
		}
		require.NoError(b, s.Commit(&batch))
	}
	require.NoError(b, s.Close())

	memory := func() (m runtime.MemStats) {
		runtime.GC()
		runtime.ReadMemStats(&m)
		return m
	}
	for b.Loop() {
		read := new(readCounter)
		before, start := memory(), time.Now()
		s, err := open(read, dir, Options{})
		took := time.Since(start)
		require.NoError(b, err)
		b.ReportMetric(took.Seconds()*1e3, "open-ms")
		b.ReportMetric(float64(read.bytes.Load()), "open-read-bytes")
		b.ReportMetric(float64(memory().TotalAlloc-before.TotalAlloc)/(1<<20), "open-MiB")
		require.EqualValues(b, objects, stat(b, s).Objects)
		for rng, i := seeded(1), 0; i < 100_000; i++ {
			_, err := s.ReadAt(shardKey(rng.IntN(objects)), value, 0)
			require.NoError(b, err)
		}
		b.ReportMetric(float64(memory().HeapAlloc-before.HeapAlloc)/(1<<20), "warm-MiB")
		require.NoError(b, s.Close())
	}
}

// BenchmarkReadBlob reads one verified blob out of a cached shard.
func BenchmarkReadBlob(b *testing.B) {
	s := openDir(b, b.TempDir(), Options{})
	putShards(b, s, 0, 1)
	key, blob := shardKey(0), make([]byte, 128<<10)
	_, err := s.ReadAt(key, blob, 0) // opens the chunk
	require.NoError(b, err)
	b.SetBytes(int64(len(blob)))
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		if _, err := s.ReadAt(key, blob, int64(i%8*len(blob))); err != nil {
			b.Fatal(err)
		}
	}
}
