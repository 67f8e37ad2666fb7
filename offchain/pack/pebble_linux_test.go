//go:build long

package pack

import (
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble"
	"github.com/stretchr/testify/require"
)

// orderedMap is what the comparison needs of a store. Each call of put is one synced batch.
type orderedMap struct {
	put   func(first, count int, value []byte) error
	get   func(key []byte) error
	tidy  func() error
	close func() error
}

func packMap(b *testing.B, dir string) orderedMap {
	s, err := Open(dir, Options{CollectRate: -1})
	require.NoError(b, err)
	return orderedMap{
		put: func(first, count int, value []byte) error {
			var batch Batch
			for i := range count {
				batch.Put(shardKey(first+i), value)
			}
			return s.Commit(&batch)
		},
		get:   func(key []byte) error { _, err := s.Get(key); return err },
		tidy:  func() error { _, err := s.Collect(b.Context()); return err },
		close: s.Close,
	}
}

func pebbleMap(b *testing.B, dir string) orderedMap {
	db, err := pebble.Open(dir, &pebble.Options{Levels: []pebble.LevelOptions{{Compression: pebble.NoCompression}}})
	require.NoError(b, err)
	return orderedMap{
		put: func(first, count int, value []byte) error {
			batch := db.NewBatch()
			defer batch.Close()
			for i := range count {
				_ = batch.Set(shardKey(first+i), value, nil) // A plain batch refuses nothing.
			}
			return batch.Commit(pebble.Sync)
		},
		get: func(key []byte) error {
			_, value, err := db.Get(key)
			if err != nil {
				return err
			}
			return value.Close()
		},
		tidy: func() error {
			for m := db.Metrics(); m.Compact.NumInProgress+m.Flush.NumInProgress > 0; m = db.Metrics() {
				time.Sleep(20 * time.Millisecond)
			}
			return nil
		},
		close: db.Close,
	}
}

// cost returns the process's CPU time during work, and the bytes that it has given to write calls.
func cost(b *testing.B, work func()) (microseconds, written float64) {
	read := func() (float64, float64) {
		var usage syscall.Rusage
		require.NoError(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		text, err := os.ReadFile("/proc/self/io")
		require.NoError(b, err)
		var got, given float64
		_, err = fmt.Sscanf(string(text), "rchar: %f\nwchar: %f", &got, &given)
		require.NoError(b, err)
		return float64(usage.Utime.Nano()+usage.Stime.Nano()) / 1000, given
	}
	cpuBefore, writtenBefore := read()
	work()
	microseconds, written = read()
	return microseconds - cpuBefore, written - writtenBefore
}

// BenchmarkAgainstPebble makes synced puts, in 4 interleaved runs of keys as concurrent uploads do. It does so for
// shards, and for keys without values beside many others, as in a provider's index. Times are CPU time.
func BenchmarkAgainstPebble(b *testing.B) {
	for _, load := range []struct {
		name                 string
		earlier, puts, bytes int
	}{{"shards", 0, 256, shardSize}, {"index", 200_000, 1000, 0}} {
		for i, open := range []func(*testing.B, string) orderedMap{packMap, pebbleMap} {
			b.Run(load.name+"/"+[]string{"pack", "pebble"}[i], func(b *testing.B) {
				dir, value := b.TempDir(), randomBytes(seeded(1), load.bytes)
				m, puts, total := open(b, dir), float64(load.puts), load.earlier+load.puts
				for first := 0; first < load.earlier; first += 10_000 {
					require.NoError(b, m.put(first, 10_000, value))
				}
				require.NoError(b, m.tidy())
				cpu, written := cost(b, func() {
					for i := range load.puts {
						require.NoError(b, m.put(load.earlier+i%4*load.puts/4+i/4, 1, value))
					}
					require.NoError(b, m.tidy())
				})
				b.ReportMetric(cpu/puts, "us/put")
				b.ReportMetric(written/puts, "B-written/put")
				require.NoError(b, m.close())

				cpu, _ = cost(b, func() { m = open(b, dir) })
				b.ReportMetric(cpu, "us/open")
				require.NoError(b, m.tidy())
				random := seeded(2)
				cpu, _ = cost(b, func() {
					for range load.puts {
						require.NoError(b, m.get(shardKey(random.IntN(total))))
					}
				})
				b.ReportMetric(cpu/puts, "us/get")
				require.NoError(b, m.close())
				b.ReportMetric(float64(diskUsage(b, dir))/float64(total), "B-disk/key")
			})
		}
	}
}
