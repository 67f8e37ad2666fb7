package pack

import (
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

// readCounter counts the reads of a real disk, and their bytes.
type readCounter struct {
	osFS
	reads, bytes atomic.Int64
}

type countedReads struct {
	file
	fs *readCounter
}

func (c *readCounter) Open(path string, flag int) (file, error) {
	f, err := c.osFS.Open(path, flag)
	if err != nil {
		return nil, err
	}
	return countedReads{f, c}, nil
}

func (f countedReads) ReadAt(p []byte, off int64) (int, error) {
	f.fs.reads.Add(1)
	f.fs.bytes.Add(int64(len(p)))
	return f.file.ReadAt(p, off)
}

func countedKey(i int) []byte { return fmt.Appendf(nil, "shard/%020d/003/%010d", i/100, i%100) }

// stock puts values of 16 KiB in chunks of 1 MiB, which is a provider's store at a 64th of the size.
func stock(t testing.TB, values int) (*Store, *readCounter) {
	fsys, value := new(readCounter), randomBytes(seeded(1), 16<<10)
	s, err := open(fsys, t.TempDir(), Options{ChunkSize: 1 << 20, CollectRate: -1, ManualRepair: true})
	require.NoError(t, err)
	t.Cleanup(func() { _ = s.Close() })
	for first := 0; first < values; first += 20 {
		var batch Batch
		for i := first; i < first+20; i++ {
			batch.Put(countedKey(i), value)
		}
		require.NoError(t, s.Commit(&batch))
	}
	return s, fsys
}

// readsAfterALoss removes the chunk with a leaf, and returns the reads of opening the store and asking for
// a key under that leaf.
func readsAfterALoss(t testing.TB, values int) int64 {
	s, fsys := stock(t, values)
	st := s.current.Load()
	leaf := st.head.root
	for {
		n, err := s.node(st.control, leaf)
		require.NoError(t, err)
		if n.kind == kindLeaf {
			break
		}
		leaf = n.entries[len(n.entries)/2].ref
	}
	n, err := s.node(st.control, leaf)
	require.NoError(t, err)
	require.NoError(t, s.Close())
	require.NoError(t, os.Remove(filepath.Join(s.dir, st.chunks[st.chunkIndex(leaf.off)].name())))

	fsys.reads.Store(0)
	s, err = open(fsys, s.dir, Options{ManualRepair: true})
	require.NoError(t, err)
	defer s.Close()
	_, err = s.Get(n.entries[0].key)
	require.ErrorIs(t, err, ErrMapDamaged)
	return fsys.reads.Load()
}

func TestReadAfterALostChunkDoesNotWaitForARepair(t *testing.T) {
	require.LessOrEqual(t, readsAfterALoss(t, 1000), int64(100))
}

func BenchmarkLostChunk(b *testing.B) { b.ReportMetric(float64(readsAfterALoss(b, 40_000)), "reads") }

// BenchmarkCollectionReads deletes the same values, a chunk's worth at a time, from a store and from
// one eight times as large. It collects after each, and reports the bytes read for each byte freed.
func BenchmarkCollectionReads(b *testing.B) {
	const small, deleted = 10_000, 8000
	var cost [2]float64
	for i, values := range []int{small, 8 * small} {
		s, fsys := stock(b, values)
		_, err := s.CollectNow(b.Context())
		require.NoError(b, err)
		var read, freed int64
		for first := 0; first < deleted; first += 64 {
			var batch Batch
			for key := first; key < first+64; key++ {
				batch.Delete(countedKey(key))
			}
			require.NoError(b, s.Commit(&batch))
			fsys.bytes.Store(0)
			stats, err := s.Collect(b.Context())
			require.NoError(b, err)
			read, freed = read+fsys.bytes.Load(), freed+stats.BytesFreed
		}
		cost[i] = float64(read) / float64(freed)
	}
	b.ReportMetric(cost[0], "read/freed-small")
	b.ReportMetric(cost[1], "read/freed-large")
}
