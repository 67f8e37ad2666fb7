package pack

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// model is the plain map that a store must agree with.
type model map[string][]byte

type reader interface {
	Get(key []byte) ([]byte, error)
	Keys(prefix, after []byte, limit int) ([][]byte, error)
}

func (m model) keys(prefix, after string, limit int) (keys [][]byte) {
	for key := range m {
		if strings.HasPrefix(key, prefix) && key > after {
			keys = append(keys, []byte(key))
		}
	}
	slices.SortFunc(keys, bytes.Compare)
	if limit > 0 {
		return keys[:min(limit, len(keys))]
	}
	return keys
}

// differs says how r departs from m, if it does.
func (m model) differs(r reader) error {
	keys, err := r.Keys(nil, nil, 0)
	if err != nil {
		return err
	}
	if !slices.EqualFunc(keys, m.keys("", "", 0), bytes.Equal) {
		return fmt.Errorf("the store has keys %q, want %q", keys, m.keys("", "", 0))
	}
	for key, want := range m {
		if got, err := r.Get([]byte(key)); err != nil || !bytes.Equal(got, want) {
			return errors.Join(fmt.Errorf("wrong value for %q", key), err)
		}
	}
	return nil
}

func seeded(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), 5)) }

func randomBytes(rng *rand.Rand, n int) []byte {
	p := make([]byte, n+7)
	for i := 0; i < n; i += 8 {
		le.PutUint64(p[i:], rng.Uint64())
	}
	return p[:n]
}

func keyOf(i int) []byte { return fmt.Appendf(nil, "k%05d", i) }

// randomBatch returns a batch over the first keys keys, and m after it.
func (m model) randomBatch(rng *rand.Rand, keys, maxOps, maxSize int) (*Batch, model) {
	var b Batch
	next := maps.Clone(m)
	deletes, run, at := rng.IntN(4), rng.IntN(2) == 0, rng.IntN(keys)
	for range 1 + rng.IntN(1+rng.IntN(maxOps)) {
		if at = (at + 1) % keys; !run {
			at = rng.IntN(keys)
		}
		key := keyOf(at)
		if rng.IntN(4) < deletes {
			b.Delete(key)
			delete(next, string(key))
			continue
		}
		size := rng.IntN(100)
		if rng.IntN(maxOps) < 2 {
			size = rng.IntN(maxSize)
		}
		next[string(key)] = randomBytes(rng, size)
		b.Put(key, next[string(key)])
	}
	return &b, next
}

// requireSound checks the head's totals and the order of its tree against a walk.
func requireSound(t testing.TB, s *Store) {
	t.Helper()
	st, err := s.latest()
	require.NoError(t, err)
	var sum totals
	var last []byte
	require.NoError(t, ascend(subtree{ref: st.head.root}, nil, func(sub subtree) (*node, error) {
		n, err := s.readNode(st.control, sub.ref)
		if err == nil && (len(n.entries) > maxEntries || sub.lo != nil && !bytes.Equal(sub.lo, n.entries[0].key)) {
			err = fmt.Errorf("node at %d is too long or misplaced", sub.off)
		}
		sum.live += sub.size
		return n, err
	}, func(e entry) error {
		if bytes.Compare(last, e.key) >= 0 {
			return fmt.Errorf("%q follows %q", e.key, last)
		}
		last, sum.objects, sum.live = e.key, sum.objects+1, sum.live+e.size
		return nil
	}))
	require.Equal(t, sum, st.head.totals)
}

func TestModel(t *testing.T) {
	collectGarbageSeldom(t)
	for seed := range 24 {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			run := modelRun{t: t, rng: seeded(seed), fs: newMemFS(), dir: memDir, now: model{}, past: map[CommitID]model{}}
			archive := "/archive"
			if seed < 2 {
				run.fs, run.dir, archive = osFS{}, t.TempDir(), t.TempDir()
			}
			run.opts = Options{ChunkSize: 16 << 10 << (seed % 3 * 2), CollectRate: -1, MinDeadBytes: 1, CacheSize: 32 << 10}
			run.keys, run.maxOps = 50, 8
			if seed == 2 {
				run.keys, run.maxOps = 9000, 2500 // three levels
			}
			if seed%2 == 1 {
				run.opts.ArchiveDir = archive
			}
			run.play(120)
		})
	}
}

type modelRun struct {
	t            *testing.T
	rng          *rand.Rand
	fs           fileSystem
	dir          string
	opts         Options
	keys, maxOps int

	writer, follower *Store
	now              model
	past             map[CommitID]model
	horizon          CommitID
}

func (r *modelRun) open(opts Options) *Store {
	s, err := open(r.fs, r.dir, opts)
	require.NoError(r.t, err)
	return s
}

func (r *modelRun) play(steps int) {
	t := r.t
	r.writer, r.follower = r.open(r.opts), r.open(Options{ReadOnly: true})
	defer func() { require.NoError(t, errors.Join(r.writer.Close(), r.follower.Close())) }()
	for range steps {
		switch r.rng.IntN(16) {
		case 0:
			_, err := r.writer.Collect(t.Context())
			require.NoError(t, err)
			r.horizon = head(t, r.writer)
		case 1:
			if id := r.anyCommit(); id >= r.horizon {
				_, err := r.writer.CollectFrom(t.Context(), id)
				require.NoError(t, err)
				r.horizon = id
			}
		case 2:
			require.NoError(t, r.writer.Close())
			r.writer = r.open(r.opts)
		case 3:
			require.NoError(t, r.follower.Close())
			r.follower = r.open(Options{ReadOnly: true})
		case 4:
			r.readPast()
		case 5, 6:
			r.probe(r.writer)
			r.probe(r.follower)
		default:
			var b *Batch
			b, r.now = r.now.randomBatch(r.rng, r.keys, r.maxOps, 3*blockSize)
			require.NoError(t, r.writer.Commit(b))
			r.past[head(t, r.writer)] = r.now
		}
	}
	for _, s := range []*Store{r.writer, r.follower} {
		require.NoError(t, r.now.differs(s))
		requireSound(t, s)
		stats, err := s.Check(t.Context(), func(d Damage) { t.Errorf("damage: %+v", d) })
		require.NoError(t, err)
		require.EqualValues(t, len(r.now), stats.Objects)
	}
}

func head(t testing.TB, s *Store) CommitID {
	t.Helper()
	id, err := s.Head()
	require.NoError(t, err)
	return id
}

func (r *modelRun) anyCommit() CommitID {
	ids := append(slices.Sorted(maps.Keys(r.past)), head(r.t, r.writer))
	return ids[len(ids)-1-r.rng.IntN(1+r.rng.IntN(len(ids)))]
}

// readPast reads an old commit, which only a rolling collection may have taken.
func (r *modelRun) readPast() {
	id := r.anyCommit()
	snapshot, err := []*Store{r.writer, r.follower}[r.rng.IntN(2)].At(id)
	if errors.Is(err, ErrCollected) && id < r.horizon && r.opts.ArchiveDir == "" {
		return
	}
	require.NoError(r.t, err)
	require.NoError(r.t, r.past[id].differs(snapshot))
}

func (r *modelRun) probe(s *Store) {
	t := r.t
	for range 10 {
		key := keyOf(r.rng.IntN(r.keys))
		want, present := r.now[string(key)]
		has, err := s.Has(key)
		require.NoError(t, err)
		require.Equal(t, present, has)

		off := int64(r.rng.IntN(len(want) + 2))
		got, expected := make([]byte, 1+r.rng.IntN(len(want)+2)), make([]byte, len(want)+2)
		n, err := s.ReadAt(key, got, off)
		if !present {
			require.ErrorIs(t, err, ErrNotFound)
			continue
		}
		wantN, wantErr := bytes.NewReader(want).ReadAt(expected[:len(got)], off)
		require.Equal(t, errors.Is(wantErr, io.EOF), err != nil, err)
		require.Equal(t, expected[:wantN], got[:n])
	}
	prefix, after, limit := keyOf(r.rng.IntN(r.keys))[:r.rng.IntN(7)], keyOf(r.rng.IntN(r.keys))[:r.rng.IntN(7)], r.rng.IntN(90)
	keys, err := s.Keys(prefix, after, limit)
	require.NoError(t, err)
	require.Equal(t, r.now.keys(string(prefix), string(after), limit), keys)
}
