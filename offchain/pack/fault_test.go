package pack

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"runtime/debug"
	"slices"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

func smallOptions() Options {
	return Options{ChunkSize: 8 << 10, CollectRate: -1, MinDeadBytes: 1}
}

func mustOpen(t testing.TB, disk fileSystem, opts Options) *Store {
	t.Helper()
	s, err := open(disk, memDir, opts)
	require.NoError(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func put(t testing.TB, s *Store, m model, key, value []byte) {
	t.Helper()
	var b Batch
	b.Put(key, value)
	require.NoError(t, s.Commit(&b))
	m[string(key)] = value
}

func remove(t testing.TB, s *Store, m model, keys ...[]byte) {
	t.Helper()
	var b Batch
	for _, key := range keys {
		b.Delete(key)
		delete(m, string(key))
	}
	require.NoError(t, s.Commit(&b))
}

func collect(t testing.TB, s *Store) CollectStats {
	t.Helper()
	stats, err := s.Collect(context.Background())
	require.NoError(t, err)
	return stats
}

func stat(t testing.TB, s *Store) Stats {
	t.Helper()
	stats, err := s.Stat()
	require.NoError(t, err)
	return stats
}

// requireTidy checks that the disk holds exactly the files that s lists.
func requireTidy(t testing.TB, disk *memFS, s *Store) {
	t.Helper()
	ctl := s.current.Load().control
	want := []string{filepath.Join(memDir, controlName), filepath.Join(memDir, reserveName)}
	for _, c := range slices.Concat(ctl.chunks, ctl.archive) {
		path := s.files.path(ctl, c)
		if want = append(want, path); c.excess > 0 {
			require.Len(t, disk.names[path].data, int(c.fileSize()))
		}
	}
	var got []string
	for path, n := range disk.names {
		if !n.dir {
			got = append(got, path)
		}
	}
	require.ElementsMatch(t, want, got)
}

// workload creates a store, commits, collects and reopens, whatever fails.
type workload struct {
	disk *memFS
	opts Options
	// squeeze fills the disk before each collection, which must then use the reserve.
	squeeze bool

	store    *Store
	acked    model
	inFlight model // what the store holds if the running commit gets through
	errs     []error
	stats    CollectStats
}

func workloads() map[string]func() *workload {
	with := func(archive string, squeeze bool) func() *workload {
		return func() *workload {
			w := &workload{disk: newMemFS(), opts: smallOptions(), squeeze: squeeze, acked: model{}}
			w.opts.ArchiveDir = archive
			return w
		}
	}
	return map[string]func() *workload{"rolling": with("", false), "archive": with("/archive", false), "squeezed": with("", true)}
}

func (w *workload) note(err error) bool {
	if err != nil {
		w.errs = append(w.errs, err)
	}
	return err == nil
}

func (w *workload) run() {
	rng := seeded(1)
	for step := range 24 {
		var err error
		if w.store == nil {
			if w.store, err = open(w.disk, memDir, w.opts); !w.note(err) {
				continue
			}
		}
		var b *Batch
		if b, w.inFlight = w.acked.randomBatch(rng, 12, 6, 3000); w.note(w.store.Commit(b)) {
			w.acked = w.inFlight
		}
		if w.inFlight = nil; step%8 == 7 {
			w.collect()
		}
		if step%12 == 11 {
			w.note(w.store.Close())
			w.store = nil
		}
	}
}

func (w *workload) collect() {
	if w.squeeze {
		w.disk.fill(0)
		defer w.disk.fill(1 << 30)
	}
	stats, err := w.store.Collect(context.Background())
	w.note(err)
	w.stats.ChunksRewritten += stats.ChunksRewritten
	w.stats.ChunksDropped += stats.ChunksDropped
}

// collectGarbageSeldom suits a test that opens thousands of small stores, and so has a tiny heap and much garbage.
func collectGarbageSeldom(t *testing.T) {
	before := debug.SetGCPercent(1000)
	t.Cleanup(func() { debug.SetGCPercent(before) })
}

// requireRecovers checks that disk holds one of the given maps, that it can be
// written and collected again, and that a further power cut changes nothing.
func requireRecovers(t *testing.T, disk *memFS, opts Options, acceptable ...model) {
	t.Helper()
	s := mustOpen(t, disk, opts)
	defer s.Close()
	i := slices.IndexFunc(acceptable, func(m model) bool { return m != nil && m.differs(s) == nil })
	require.GreaterOrEqual(t, i, 0, acceptable[0].differs(s))
	m := maps.Clone(acceptable[i])
	require.Zero(t, stat(t, s).Repaired, "a crash must not damage the map")
	again := mustOpen(t, disk.after(dropAll, nil), opts)
	require.NoError(t, m.differs(again), "what recovery showed must be durable")
	require.NoError(t, again.Close())

	_, err := s.CollectNow(t.Context())
	require.NoError(t, err)
	disk.fill(1 << 30)
	put(t, s, m, []byte("afterwards"), []byte("still writable"))
	require.NoError(t, m.differs(s))
	requireSound(t, s)
	requireTidy(t, disk, s)
	_, err = s.Check(t.Context(), func(d Damage) { t.Errorf("damage: %+v", d) })
	require.NoError(t, err)
}

func TestPowerCutAtEveryStep(t *testing.T) {
	collectGarbageSeldom(t)
	for name, build := range workloads() {
		t.Run(name, func(t *testing.T) {
			w, rng, steps := build(), seeded(2), 0
			w.disk.before = func(call, _ string) error {
				if call == "read" || call == "size" || call == "list" {
					return nil // the disk is as it will be before the next call
				}
				steps++
				for o := range outages {
					requireRecovers(t, w.disk.after(o, rng), w.opts, w.acked, w.inFlight)
				}
				return nil
			}
			w.run()
			require.Empty(t, w.errs)
			require.Positive(t, w.stats.ChunksRewritten)
			require.Greater(t, steps, 100)
		})
	}
}

func TestEveryCallFailsInTurn(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	collectGarbageSeldom(t)
	for name, build := range workloads() {
		for _, cause := range []error{syscall.EIO, syscall.ENOSPC} {
			t.Run(fmt.Sprint(name, "/", cause), func(t *testing.T) {
				n, reported := 1, 0
				for ; ; n++ {
					w := build()
					if !failCall(t, w, n, cause) {
						break
					}
					reported += min(1, len(w.errs))
				}
				require.Greater(t, reported, 50)
				t.Logf("%d calls failed in turn; %d reached the caller", n-1, reported)
			})
		}
	}
}

// failCall runs w with its nth call failing, and reports whether there was one.
func failCall(t *testing.T, w *workload, n int, cause error) bool {
	t.Helper()
	calls, rng := 0, seeded(n)
	w.disk.before = func(string, string) error {
		if calls++; calls == n {
			return cause
		}
		// Soon after the failure, while it is being dealt with or just was.
		if calls == n+3 || calls == n+9 {
			requireRecovers(t, w.disk.after(scatter, rng), w.opts, w.acked, w.inFlight)
		}
		return nil
	}
	w.run()
	require.LessOrEqual(t, len(w.errs), 1, "call %d: one failure must not cause more", n)
	for _, err := range w.errs {
		if errors.Is(cause, syscall.ENOSPC) {
			require.ErrorIs(t, err, ErrNoSpace, "call %d", n)
		} else {
			require.ErrorContains(t, err, cause.Error(), "call %d", n)
		}
	}
	require.Zero(t, w.disk.handles, "call %d: files left open", n)
	requireRecovers(t, w.disk.after(dropAll, nil), w.opts, w.acked)
	return calls >= n
}

// A disk that has gone bad fails everything from some call on.
func TestDiskDiesAtEveryCall(t *testing.T) {
	collectGarbageSeldom(t)
	for n := 1; ; n += 2 {
		w, calls := workloads()["rolling"](), 0
		var doubtful model
		w.disk.before = func(string, string) error {
			if calls++; calls == n {
				doubtful = w.inFlight
			}
			if calls >= n {
				return syscall.EIO
			}
			return nil
		}
		if w.run(); calls < n {
			return
		}
		requireRecovers(t, w.disk.after(tearLast, seeded(n)), w.opts, w.acked, doubtful)
	}
}

func TestFailedSyncIsNeverBuiltOn(t *testing.T) {
	disk, m := newMemFS(), model{}
	s := mustOpen(t, disk, Options{})
	put(t, s, m, keyOf(0), []byte("acknowledged"))
	follower := mustOpen(t, disk, Options{ReadOnly: true})
	first := s.current.Load().open()

	var b Batch
	b.Put(keyOf(0), []byte("refused"))
	disk.before = func(call, _ string) error {
		if call != "sync" {
			return nil
		}
		disk.before = nil
		_, err := follower.Get(keyOf(0)) // it may see the commit in flight
		require.NoError(t, err)
		return syscall.EIO
	}
	require.ErrorIs(t, s.Commit(&b), syscall.EIO)
	require.NoError(t, m.differs(s))
	require.NoError(t, m.differs(follower))

	put(t, s, m, keyOf(1), []byte("acknowledged too"))
	require.NotEqual(t, first.id, s.current.Load().open().id)
	require.NoError(t, m.differs(follower))
	requireRecovers(t, disk.after(dropAll, nil), Options{}, m)
}
