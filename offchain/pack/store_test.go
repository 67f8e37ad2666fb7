package pack

import (
	"bytes"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

func openDir(t testing.TB, dir string, opts Options) *Store {
	t.Helper()
	s, err := Open(dir, opts)
	require.NoError(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestOneWriterAtATime(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "made", "on demand")
	s := openDir(t, dir, Options{})
	_, err := Open(dir, Options{})
	require.ErrorIs(t, err, ErrLocked)

	follower := openDir(t, dir, Options{ReadOnly: true})
	require.ErrorIs(t, follower.Commit(&Batch{}), ErrReadOnly)
	_, err = follower.Collect(t.Context())
	require.ErrorIs(t, err, ErrReadOnly)
	_, err = follower.Repair(t.Context())
	require.ErrorIs(t, err, ErrReadOnly)

	require.NoError(t, s.Close())
	require.NoError(t, s.Close())
	_, err = s.Get(keyOf(0))
	require.ErrorIs(t, err, ErrClosed)
	require.ErrorIs(t, s.Commit(&Batch{}), ErrClosed)
	_, err = s.Collect(t.Context())
	require.ErrorIs(t, err, ErrClosed)
	openDir(t, dir, Options{})
}

func TestNoStoreIsNotCreatedByLooking(t *testing.T) {
	parent := t.TempDir()
	for _, dir := range []string{parent, filepath.Join(parent, "absent")} {
		for _, opts := range []Options{{ReadOnly: true}, {MustExist: true}} {
			_, err := Open(dir, opts)
			require.ErrorIs(t, err, fs.ErrNotExist)
		}
	}
	entries, err := os.ReadDir(parent)
	require.NoError(t, err)
	require.Empty(t, entries)
}

func TestBadOptionsAreRefused(t *testing.T) {
	for _, opts := range []Options{
		{ChunkSize: MinChunkSize - 1}, {ChunkSize: MaxChunkSize + 1}, {DeadRatio: -0.1}, {DeadRatio: 20},
		{DeadRatio: math.NaN()}, {MinDeadBytes: -1}, {CacheSize: -1}, {Rolling: true, ArchiveDir: "/archive"},
	} {
		_, err := open(newMemFS(), memDir, opts)
		require.Error(t, err, "%+v", opts)
	}
}

func TestBatchBeyondTheLimitsChangesNothing(t *testing.T) {
	s, m := mustOpen(t, newMemFS(), Options{}), model{}
	put(t, s, m, bytes.Repeat([]byte{0xff}, MaxKeySize), []byte{})
	for want, add := range map[string]func(*Batch){
		"a key of 0 bytes":    func(b *Batch) { b.Put(nil, nil) },
		"a key of 1025 bytes": func(b *Batch) { b.Delete(make([]byte, MaxKeySize+1)) },
		"a value of":          func(b *Batch) { b.Put(keyOf(1), make([]byte, MaxValueSize+1)) },
		"a batch of": func(b *Batch) {
			value := make([]byte, 1<<20)
			for i := range MaxBatchSize >> 20 {
				b.Put(keyOf(i), value)
			}
		},
	} {
		var b Batch
		b.Put(keyOf(0), nil)
		add(&b)
		require.ErrorContains(t, s.Commit(&b), want)
		require.NoError(t, m.differs(s))
		b.Reset()
		require.Zero(t, b.Len())
		require.NoError(t, s.Commit(&b))
	}
}

func TestValuesAroundBlockBoundaries(t *testing.T) {
	s, m, rng := mustOpen(t, newMemFS(), Options{}), model{}, seeded(7)
	for _, edge := range []int{1, blockSize, 2 * blockSize, directWrite, rangeBlocks * blockSize} {
		for size := edge - 1; size <= edge+1; size++ {
			value := randomBytes(rng, size)
			put(t, s, m, keyOf(0), value)
			require.NoError(t, m.differs(s))
			got, err := s.Size(keyOf(0))
			require.NoError(t, err)
			require.EqualValues(t, size, got)

			p := make([]byte, size+1)
			n, err := s.ReadAt(keyOf(0), p, 0)
			require.ErrorIs(t, err, io.EOF)
			require.True(t, bytes.Equal(value, p[:n]))
		}
	}
	_, err := s.ReadAt(keyOf(0), make([]byte, 1), math.MaxInt64)
	require.ErrorIs(t, err, io.EOF)
	_, err = s.ReadAt(keyOf(0), make([]byte, 1), -1)
	require.ErrorContains(t, err, "negative")
}

func TestRangedReadDoesNotAllocate(t *testing.T) {
	s := openDir(t, t.TempDir(), Options{})
	key, p := keyOf(0), make([]byte, 128<<10)
	put(t, s, model{}, key, make([]byte, 1<<20))
	for _, off := range []int64{128 << 10, 12345} {
		var err error
		require.Zero(t, testing.AllocsPerRun(100, func() { _, err = s.ReadAt(key, p, off) }))
		require.NoError(t, err)
	}
}

func TestCommitCostIsLogarithmic(t *testing.T) {
	s := mustOpen(t, newMemFS(), Options{})
	var b Batch
	for i := range 50000 {
		b.Put(keyOf(i), nil)
	}
	require.NoError(t, s.Commit(&b))
	before := head(t, s)
	put(t, s, model{}, keyOf(25000), nil)
	require.Less(t, head(t, s)-before, CommitID(3<<10))

	before = head(t, s)
	remove(t, s, model{}, []byte("absent"))
	require.Equal(t, before, head(t, s))
}

func TestConcurrentWritersShareASync(t *testing.T) {
	const writers = 16
	disk := newMemFS()
	s := mustOpen(t, disk, Options{})
	var syncs atomic.Int32
	disk.before = func(call, _ string) error {
		if call != "sync" {
			return nil
		}
		// Hold the first sync until every other writer waits.
		for first := syncs.Add(1) == 1; first; runtime.Gosched() {
			s.queue.mu.Lock()
			first = len(s.queue.waiting) < writers-1
			s.queue.mu.Unlock()
		}
		return nil
	}
	var group errgroup.Group
	m := model{}
	for i := range writers {
		var b Batch
		m[string(keyOf(i))] = keyOf(i)
		b.Put(keyOf(i), keyOf(i))
		group.Go(func() error { return s.Commit(&b) })
		for syncs.Load() == 0 {
			runtime.Gosched()
		}
	}
	require.NoError(t, group.Wait())
	require.EqualValues(t, 2, syncs.Load())
	requireRecovers(t, disk.after(dropAll, nil), Options{}, m)
}

func TestCleanOpenReadsNoData(t *testing.T) {
	disk, _, _ := stocked(t)
	for _, opts := range []Options{{}, {ReadOnly: true}} {
		var chunkReads int
		disk.read = 0
		disk.before = func(call, path string) error {
			if call == "read" && !strings.HasSuffix(path, controlName) {
				chunkReads++
			}
			require.NotEqual(t, "write", call)
			return nil
		}
		require.NoError(t, mustOpen(t, disk, opts).Close())
		require.LessOrEqual(t, chunkReads, 2) // the note after the last commit
		require.LessOrEqual(t, disk.read, int64(2*pageSize+2*commitSize))
	}
}

func TestOpenFilesAreBounded(t *testing.T) {
	disk, m := newMemFS(), model{}
	s := mustOpen(t, disk, Options{ChunkSize: MinChunkSize})
	for i := range 2 * defaultMaxOpenFiles {
		put(t, s, m, keyOf(i), make([]byte, MinChunkSize))
	}
	require.NoError(t, m.differs(s))
	require.Equal(t, defaultMaxOpenFiles+2, disk.handles)
}

// The format is a promise: a store written by version 1 must stay readable.
func TestReadsVersion1(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	m := model{"dense": []byte("survived a collection"), "logged": []byte("came afterwards")}
	for _, opts := range []Options{{ReadOnly: true}, {}} {
		s := openDir(t, dir, opts)
		require.NoError(t, m.differs(s))
		require.Equal(t, 1, stat(t, s).DenseChunks)
	}
}
