package pack

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

// halfDead returns a store of 128 values of 32 KiB, every other one deleted.
func halfDead(t *testing.T, opts Options) (*memFS, *Store, model) {
	t.Helper()
	disk, m, rng := newMemFS(), model{}, seeded(8)
	opts.ChunkSize = 256 << 10
	s := mustOpen(t, disk, opts)
	var doomed [][]byte
	for i := range 128 {
		if put(t, s, m, keyOf(i), randomBytes(rng, 32<<10)); i%2 == 0 {
			doomed = append(doomed, keyOf(i))
		}
	}
	remove(t, s, m, doomed...)
	return disk, s, m
}

func TestCollectionNeedsLittleSpareDisk(t *testing.T) {
	disk, s, m := halfDead(t, Options{CollectRate: -1})
	before, size := disk.used, stat(t, s).DiskBytes
	disk.peak, disk.read = before, 0
	stats := collect(t, s)
	after := stat(t, s)
	require.LessOrEqual(t, disk.peak-before, after.ChunkSize+4*pageSize)
	require.Less(t, disk.read, stats.BytesCopied+32<<10, "it reads what it copies, and the map")
	require.Equal(t, size-after.DiskBytes, stats.BytesFreed)
	require.Less(t, after.DiskBytes, after.LiveBytes*105/100)
	require.NoError(t, m.differs(s))
}

func TestCollectionRewritesOnlyWorthwhileChunks(t *testing.T) {
	disk, m := newMemFS(), model{}
	s := mustOpen(t, disk, Options{ChunkSize: 1 << 20, CollectRate: -1})
	for i := range 60 { // 15 to a chunk
		put(t, s, m, keyOf(i), make([]byte, 64<<10))
	}
	remove(t, s, m, keyOf(0), keyOf(30))
	disk.read = 0
	require.Zero(t, collect(t, s))
	require.Less(t, disk.read, int64(8<<10), "marking reads no value")

	disk.before = func(call, _ string) error { return fmt.Errorf("%s with nothing to do", call) }
	require.Zero(t, collect(t, s))
	disk.before = nil

	remove(t, s, m, keyOf(16), keyOf(18), keyOf(20), keyOf(22))
	require.Equal(t, 1, collect(t, s).ChunksRewritten)
}

// diskUsage returns the bytes that the file system has allocated under dir.
func diskUsage(t testing.TB, dir string) (total int64) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, entry := range entries {
		var info syscall.Stat_t
		if err := syscall.Stat(filepath.Join(dir, entry.Name()), &info); !errors.Is(err, fs.ErrNotExist) {
			require.NoError(t, err)
			total += info.Blocks * 512
		}
	}
	return total
}

func TestEmptiedStoreGivesItsDiskBack(t *testing.T) {
	disk, m := newMemFS(), model{}
	s := mustOpen(t, disk, Options{CollectRate: -1})
	require.LessOrEqual(t, disk.used, int64(2*pageSize))
	for range 2 {
		for i := range 10 {
			put(t, s, m, keyOf(i), make([]byte, 1<<20))
		}
		require.Less(t, disk.used, int64(13<<20))
		remove(t, s, m, m.keys("", "", 0)...)
		collect(t, s)
		require.Less(t, disk.used, int64(320<<10))
	}
}

func TestChurnLevelsOff(t *testing.T) {
	const keys, size, chunkSize = 400, 8 << 10, 256 << 10
	disk, m, rng := newMemFS(), model{}, seeded(9)
	s := mustOpen(t, disk, Options{ChunkSize: chunkSize, CollectRate: -1})
	for i := range 5 * keys {
		if put(t, s, m, keyOf(min(i, rng.IntN(keys))), make([]byte, size)); i%8 == 0 {
			collect(t, s)
		}
	}
	require.Less(t, disk.peak, int64(keys*size*13/10+2*chunkSize+reserveBase))
	require.Less(t, stat(t, s).Chunks, 3*keys*size/chunkSize, "small chunks must be merged")
}

func TestCollectFromKeepsLaterCommits(t *testing.T) {
	s := mustOpen(t, newMemFS(), smallOptions())
	var ids []CommitID
	var versions []model
	for i := range 10 {
		m := model{}
		put(t, s, m, keyOf(0), randomBytes(seeded(i), 3000))
		ids, versions = append(ids, head(t, s)), append(versions, m)
	}
	early, err := s.At(ids[1])
	require.NoError(t, err)
	require.Equal(t, ids[0], early.Parent())

	stats, err := s.CollectFrom(t.Context(), ids[5])
	require.NoError(t, err)
	require.Positive(t, stats.BytesFreed)
	for i, id := range ids {
		snapshot, err := s.At(id)
		if i < 5 {
			require.ErrorIs(t, err, ErrCollected)
			continue
		}
		require.NoError(t, err)
		require.NoError(t, versions[i].differs(snapshot))
	}
	_, err = early.Get(keyOf(0))
	require.ErrorIs(t, err, ErrCollected)
	for id, want := range map[CommitID]error{ids[4]: ErrCollected, ids[6] + 1: ErrNotFound, ids[9] + 1: ErrNotFound, -1: ErrNotFound} {
		_, err = s.CollectFrom(t.Context(), id)
		require.ErrorIs(t, err, want)
	}
}

func TestArchiveMode(t *testing.T) {
	disk, s, m := halfDead(t, Options{CollectRate: -1, ArchiveDir: "/slow/disk"})
	latest, err := s.At(head(t, s))
	require.NoError(t, err)
	require.NoError(t, s.Close())
	s = mustOpen(t, disk, Options{CollectRate: -1}) // it remembers its mode

	away := func(_, path string) error {
		if strings.HasPrefix(path, "/slow") {
			return syscall.ENODEV
		}
		return nil
	}
	disk.before = away
	_, err = s.Collect(t.Context())
	require.ErrorContains(t, err, "write to the archive")
	disk.before = nil
	require.Greater(t, collect(t, s).BytesArchived, int64(2<<20))
	require.Less(t, stat(t, s).DiskBytes, int64(5<<19))

	past, err := mustOpen(t, disk, Options{ReadOnly: true}).At(latest.Parent())
	require.NoError(t, err)
	for i := range 128 {
		_, err := past.Get(keyOf(i))
		require.NoError(t, err)
	}
	require.NoError(t, s.Close())

	disk.before = away
	s = mustOpen(t, disk, Options{ArchiveDir: "/slow/disk"})
	require.NoError(t, m.differs(s), "live data does not need the archive")
	require.NoError(t, s.Close())
	disk.before = nil

	_, err = open(disk, memDir, Options{ArchiveDir: "/elsewhere"})
	require.ErrorContains(t, err, "move /slow/disk/store-")

	ctl := s.current.Load().control
	path := s.files.path(ctl, ctl.archive[0])
	archived, at := disk.names[path], ctl.archive[0].lead+2000
	disk.change(archived, dataChange{at, []byte{archived.data[at] + 1}})
	s = mustOpen(t, disk, Options{})
	found := check(t, s)
	require.Len(t, found, 1)
	require.Equal(t, path, found[0].File)
	require.NoError(t, s.Close())

	s = mustOpen(t, disk, Options{Rolling: true})
	_, err = s.At(latest.Parent())
	require.ErrorIs(t, err, ErrCollected)
	require.NotNil(t, disk.names[path])
}

// Reads and commits go through while a collection is stuck at any of its copies,
// and reads also in the middle of the switch.
func TestCollectionStallsNobody(t *testing.T) {
	disk, s, m := halfDead(t, Options{CollectRate: -1})
	follower := mustOpen(t, disk, Options{ReadOnly: true})
	var nested bool
	commits := 0
	disk.before = func(call, path string) error {
		if nested || call != "sync" && call != "rename" && call != "remove" {
			return nil
		}
		nested = true
		defer func() { nested = false }()
		if strings.HasSuffix(path, ".pack") || call == "remove" {
			commits++
			put(t, s, m, keyOf(commits), randomBytes(seeded(commits), 20<<10))
			remove(t, s, m, keyOf(127-commits))
		}
		require.NoError(t, m.differs(s))
		require.NoError(t, m.differs(follower))
		return nil
	}
	require.Greater(t, collect(t, s).ChunksRewritten, 10)
	disk.before = nil
	require.Greater(t, commits, 10)
	requireRecovers(t, disk.after(dropAll, nil), Options{CollectRate: -1}, m)
}

func TestReadSurvivesLosingItsChunk(t *testing.T) {
	for _, readOnly := range []bool{false, true} {
		disk, s, m := halfDead(t, Options{CollectRate: -1})
		reader := s
		if readOnly {
			reader = mustOpen(t, disk, Options{ReadOnly: true})
		}
		first := s.current.Load().chunks[0].name()
		disk.before = func(call, path string) error {
			if call == "open" && strings.HasSuffix(path, first) {
				disk.before = nil
				collect(t, s)
			}
			return nil
		}
		if readOnly {
			require.Empty(t, check(t, reader))
		}
		require.NoError(t, m.differs(reader))
		require.Nil(t, disk.names[filepath.Join(memDir, first)])
	}
}

func TestRateLimitedCollectionCanBeStopped(t *testing.T) {
	disk, s, m := halfDead(t, Options{CollectRate: 1})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	_, err := s.Collect(ctx)
	require.ErrorIs(t, err, context.DeadlineExceeded, "the rate does not let it finish in time")
	requireTidy(t, disk, s)

	copying := make(chan struct{})
	signal := sync.OnceFunc(func() { close(copying) })
	disk.before = func(_, path string) error {
		if strings.HasSuffix(path, ".pack") {
			signal()
		}
		return nil
	}
	var group errgroup.Group
	group.Go(func() error { _, err := s.Collect(context.Background()); return err })
	<-copying
	require.NoError(t, s.Close())
	require.ErrorIs(t, group.Wait(), ErrClosed)
	requireRecovers(t, disk, Options{CollectRate: -1}, m)
}

func TestCollectionGivesWayToARepair(t *testing.T) {
	disk, s, m := halfDead(t, Options{CollectRate: -1})
	var group errgroup.Group
	var once sync.Once
	var repairedEarly atomic.Bool
	disk.before = func(call, path string) error {
		if call == "remove" && strings.HasSuffix(path, ".log") {
			repairedEarly.Store(s.current.Load().head.repaired > 0)
			once.Do(func() {
				flip(t, disk, s, s.current.Load().head.root.end()-1)
				s.nodes.reset()
				group.Go(func() error { return m.differs(s) })
				require.Eventually(t, func() bool { return s.repairsDue.Load() > 0 }, time.Minute, time.Millisecond)
			})
		}
		return nil
	}
	collect(t, s)
	require.NoError(t, group.Wait())
	require.True(t, repairedEarly.Load())
	require.Empty(t, check(t, s))
}

func TestWritersReadersAndCollectorTogether(t *testing.T) {
	dir := t.TempDir()
	s := openDir(t, dir, Options{ChunkSize: 64 << 10, CollectRate: -1, MinDeadBytes: 1})
	follower := openDir(t, dir, Options{ReadOnly: true})
	fixed, rng := model{}, seeded(10)
	for i := range 20 {
		put(t, s, fixed, fmt.Append(nil, "fixed", i), randomBytes(rng, 3000))
		put(t, s, model{}, keyOf(0), make([]byte, 3000))
	}
	var writers, others errgroup.Group
	var done atomic.Bool
	models := make([]model, 4)
	for w := range models {
		models[w] = model{}
		writers.Go(func() error { return overwrite(s, models[w], w) })
	}
	untilDone := func(step func() error) {
		others.Go(func() (err error) {
			for last := false; err == nil && !last; err = step() {
				last = done.Load()
			}
			return err
		})
	}
	untilDone(func() error { _, err := s.Collect(t.Context()); return err })
	for _, reader := range []*Store{s, follower} {
		untilDone(func() error {
			stats, err := reader.Check(t.Context(), nil)
			if stats.Damaged > 0 {
				return ErrCorrupt
			}
			for key, want := range fixed {
				if got, err := reader.Get([]byte(key)); !slices.Equal(got, want) {
					return errors.Join(fmt.Errorf("wrong value for %s", key), err)
				}
			}
			return err
		})
	}
	err := writers.Wait()
	done.Store(true)
	require.NoError(t, errors.Join(err, others.Wait()))
	for _, m := range models {
		maps.Copy(fixed, m)
	}
	require.NoError(t, fixed.differs(follower))
	require.Zero(t, stat(t, s).Repaired)
	requireSound(t, s)
}

func overwrite(s *Store, m model, writer int) error {
	rng := seeded(writer)
	for i := range 60 {
		var b Batch
		key := keyOf(100*writer + i%7)
		m[string(key)] = randomBytes(rng, 5000)
		b.Put(key, m[string(key)])
		if err := s.Commit(&b); err != nil {
			return err
		}
	}
	return nil
}
