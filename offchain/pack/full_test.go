package pack

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

// fillStore puts values until the disk refuses one.
func fillStore(t *testing.T, s *Store, m model, first, size int) (next int) {
	t.Helper()
	rng := seeded(first)
	for next = first; ; next++ {
		var b Batch
		value := randomBytes(rng, size)
		b.Put(keyOf(next), value)
		if err := s.Commit(&b); err != nil {
			require.ErrorIs(t, err, ErrNoSpace)
			return next
		}
		m[string(keyOf(next))] = value
	}
}

func TestDiskFillsAtAnyWrite(t *testing.T) {
	collectGarbageSeldom(t)
	for pages := int64(80); pages < 180; pages++ {
		disk, m := newMemFS(), model{}
		disk.capacity = pages * pageSize
		opts := Options{ChunkSize: 32 << 10, CollectRate: -1}
		s := mustOpen(t, disk, opts)
		n := fillStore(t, s, m, 0, 3000)
		require.NoError(t, m.differs(s))
		if pages%2 == 0 { // a full disk does not stop a restart
			require.NoError(t, s.Close())
			s = mustOpen(t, disk, opts)
			require.Equal(t, n, fillStore(t, s, m, n, 40000))
		}
		if n < 6 {
			continue
		}
		for i := 0; i < n; i += 2 {
			remove(t, s, m, keyOf(i))
		}
		require.Positive(t, collect(t, s).BytesFreed, "%d pages", pages)
		require.NoError(t, m.differs(s))
		if n > 20 {
			require.Greater(t, fillStore(t, s, m, n, 3000), n+n/4, "%d pages", pages)
		}
		requireRecovers(t, disk.after(dropAll, nil), opts, m)
	}
}

// crowded returns a full disk whose chunks each hold more live bytes than the reserve.
func crowded(t *testing.T, chunkSize int64, valueSize int) (*memFS, *Store, model) {
	t.Helper()
	disk, m := newMemFS(), model{}
	disk.capacity = 2 * chunkSize
	s := mustOpen(t, disk, Options{ChunkSize: chunkSize, CollectRate: -1})
	n := fillStore(t, s, m, 0, valueSize)
	disk.fill(0)
	for i := 0; i < n; i += 4 {
		remove(t, s, m, keyOf(i))
	}
	require.Less(t, stat(t, s).ReserveBytes, chunkSize/2)
	return disk, s, m
}

func TestFullDiskCollectsChunksLargerThanTheReserve(t *testing.T) {
	disk, s, m := crowded(t, 8<<20, 1<<20)
	follower := mustOpen(t, disk, Options{ReadOnly: true})
	require.GreaterOrEqual(t, collect(t, s).BytesFreed, int64(3<<20))
	require.NoError(t, m.differs(s))
	require.NoError(t, m.differs(follower))
	requireTidy(t, disk, s)
	put(t, s, m, []byte("more"), make([]byte, 1<<20))
}

func TestPowerCutWhileAChunkIsRewrittenInParts(t *testing.T) {
	collectGarbageSeldom(t)
	for _, archive := range []string{"", "/archive"} {
		t.Run(fmt.Sprintf("archive=%q", archive), func(t *testing.T) {
			disk, m, rng := newMemFS(), model{}, seeded(3)
			opts := Options{ChunkSize: 64 << 10, CollectRate: -1, ArchiveDir: archive}
			s := mustOpen(t, disk, opts)
			for i := range 12 {
				put(t, s, m, keyOf(i), randomBytes(rng, 4000))
			}
			past, pastID := maps.Clone(m), head(t, s)
			remove(t, s, m, keyOf(0), keyOf(5), keyOf(6), keyOf(11))
			// Leave less room than the live records need.
			require.NoError(t, s.inTurn(func(w *writer) error { return w.reserve.shrink(32 << 10) }))
			if disk.fill(0); archive != "" {
				disk.fill(24 << 10) // the archive shares this disk
			}
			disk.before = func(call, _ string) error {
				for o := dropAll; o < outages && call != "read"; o++ {
					next := disk.after(o, rng)
					if archive != "" {
						next.fill(1 << 20)
					}
					requireRecovers(t, next, opts, m)
				}
				return nil
			}
			collect(t, s)
			disk.before = nil
			require.NoError(t, m.differs(s))
			if archive == "" {
				require.Greater(t, stat(t, s).DenseChunks, 1)
				return
			}
			snapshot, err := s.At(pastID)
			require.NoError(t, err)
			require.NoError(t, past.differs(snapshot))
		})
	}
}

func TestDeletesLeaveCollectionItsShareOfTheReserve(t *testing.T) {
	disk, m := newMemFS(), model{}
	disk.capacity = 1 << 20
	s := mustOpen(t, disk, Options{ChunkSize: 64 << 10, CollectRate: -1})
	fillStore(t, s, m, 0, 500)
	refused := 0
	for _, key := range slices.Sorted(maps.Keys(m)) {
		var b Batch
		b.Delete([]byte(key))
		if err := s.Commit(&b); err != nil {
			require.ErrorIs(t, err, ErrNoSpace)
			refused++
			collect(t, s)
			require.NoError(t, s.Commit(&b))
		}
	}
	require.Positive(t, refused)
	require.Zero(t, stat(t, s).Objects)
}
