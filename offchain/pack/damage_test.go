package pack

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// flip changes the byte at a virtual offset, on disk.
func flip(t *testing.T, disk *memFS, s *Store, off int64) {
	t.Helper()
	ctl := s.current.Load().control
	c := ctl.chunks[ctl.chunkIndex(off)]
	h, err := s.files.load(ctl, c)
	require.NoError(t, err)
	defer h.release()
	pos, ok := h.mapping.locate(ref{off, 1})
	require.True(t, ok)
	disk.edit(c.name(), func(p []byte) []byte { p[pos] ^= 0x10; return p })
}

func recordOf(t *testing.T, s *Store, key []byte) header {
	t.Helper()
	st := s.current.Load()
	r, err := s.lookup(st.control, st.head.root, key)
	require.NoError(t, err)
	return valueHeader(r, len(key))
}

func check(t *testing.T, s *Store) (found []Damage) {
	t.Helper()
	stats, err := s.Check(t.Context(), func(d Damage) {
		require.ErrorIs(t, d.Err, ErrCorrupt)
		found = append(found, d)
	})
	require.NoError(t, err)
	require.Len(t, found, int(stats.Damaged))
	return found
}

// heal puts back what s has lost of m, as a provider would, and returns how many.
func heal(t *testing.T, s *Store, m model) (lost int) {
	t.Helper()
	for _, key := range slices.Sorted(maps.Keys(m)) {
		got, err := s.Get([]byte(key))
		if errors.Is(err, ErrCorrupt) || errors.Is(err, ErrNotFound) {
			put(t, s, m, []byte(key), m[key])
			lost++
			continue
		}
		require.NoError(t, err)
		require.True(t, bytes.Equal(m[key], got), "wrong value for %s", key)
	}
	return lost
}

// stocked returns a closed store of 200 values in both log and dense chunks.
func stocked(t *testing.T) (*memFS, *Store, model) {
	t.Helper()
	disk, m, rng := newMemFS(), model{}, seeded(4)
	s := mustOpen(t, disk, Options{ChunkSize: 32 << 10, CollectRate: -1})
	for n, i := range rng.Perm(200) {
		if put(t, s, m, keyOf(i), randomBytes(rng, 600)); n == 160 {
			require.Positive(t, collect(t, s).ChunksRewritten)
		}
	}
	require.NoError(t, s.Close())
	return disk, s, m
}

func TestEveryByteOfAValueIsChecked(t *testing.T) {
	disk, m := newMemFS(), model{}
	s := mustOpen(t, disk, Options{})
	put(t, s, m, keyOf(0), []byte("a value"))
	put(t, s, m, keyOf(1), []byte("its neighbour"))
	r := recordOf(t, s, keyOf(0)).ref()
	for off := r.off; off < r.end(); off++ {
		flip(t, disk, s, off)
		_, err := s.Get(keyOf(0))
		require.ErrorIs(t, err, ErrCorrupt)
		found := check(t, s)
		require.Len(t, found, 1)
		require.Equal(t, keyOf(0), found[0].Key)
		flip(t, disk, s, off)
	}
	flip(t, disk, s, r.end()-1)
	require.Equal(t, 1, heal(t, s, m))
	require.Empty(t, check(t, s))
}

func TestRangedReadChecksOnlyItsBlocks(t *testing.T) {
	const blob = 128 << 10
	disk, m := newMemFS(), model{}
	s := mustOpen(t, disk, Options{})
	shard := randomBytes(seeded(5), 8*blob)
	put(t, s, m, keyOf(0), shard)
	h := recordOf(t, s, keyOf(0))
	flip(t, disk, s, h.off+h.bodyAt()+3*blob+77)
	flip(t, disk, s, h.off+h.sumsAt()+5*blob/blockSize*sumSize)
	p := make([]byte, blob)
	for i := range 8 {
		disk.read = 0
		_, err := s.ReadAt(keyOf(0), p, int64(i*blob))
		if i == 3 || i == 5 {
			require.ErrorIs(t, err, ErrCorrupt)
			continue
		}
		require.NoError(t, err)
		require.True(t, bytes.Equal(shard[i*blob:][:blob], p))
		require.Less(t, disk.read, int64(blob+100))
	}
	_, err := s.ReadAt(keyOf(0), p[:1], 3*blob+1000)
	require.ErrorIs(t, err, ErrCorrupt)
}

func TestMisplacedRecordIsCorrupt(t *testing.T) {
	disk, m := newMemFS(), model{}
	s := mustOpen(t, disk, Options{})
	put(t, s, m, keyOf(0), []byte("first"))
	put(t, s, m, keyOf(1), []byte("other"))
	to, from := recordOf(t, s, keyOf(0)).ref(), recordOf(t, s, keyOf(1)).ref()
	disk.edit(s.current.Load().open().name(), func(p []byte) []byte { copy(p[to.off:], p[from.off:from.end()]); return p })
	_, err := s.ReadAt(keyOf(0), make([]byte, 5), 0)
	require.ErrorIs(t, err, ErrCorrupt)
}

func TestDamagedNodeIsRebuilt(t *testing.T) {
	disk, m := newMemFS(), model{}
	s := mustOpen(t, disk, Options{ChunkSize: 64 << 10, CollectRate: -1})
	var b Batch
	for i := range 4200 {
		m[string(keyOf(i))] = fmt.Append(nil, i)
		b.Put(keyOf(i), m[string(keyOf(i))])
	}
	require.NoError(t, s.Commit(&b))
	put(t, s, m, keyOf(3), []byte("the later value"))
	remove(t, s, m, keyOf(4), keyOf(4000))
	var path []ref // from the root to the first leaf
	for st, r := s.current.Load(), s.current.Load().head.root; len(path) < 3; {
		n, err := s.node(st.control, r)
		require.NoError(t, err)
		path, r = append(path, r), n.entries[0].ref
	}

	for name, meet := range map[string]func(*testing.T, *Store, model){
		"get":     func(t *testing.T, s *Store, m model) { require.Zero(t, heal(t, s, m)) },
		"list":    func(t *testing.T, s *Store, m model) { require.NoError(t, m.differs(s)) },
		"put":     func(t *testing.T, s *Store, m model) { put(t, s, m, []byte("a"), []byte("new")) },
		"delete":  func(t *testing.T, s *Store, m model) { remove(t, s, m, keyOf(5)) },
		"collect": func(t *testing.T, s *Store, _ model) { collectAll(t, s) },
	} {
		for depth, r := range path {
			t.Run(fmt.Sprint(name, " at depth ", depth), func(t *testing.T) {
				disk, m := disk.after(killed, nil), maps.Clone(m)
				flip(t, disk, mustOpen(t, disk, Options{ReadOnly: true}), r.end()-1)
				follower := mustOpen(t, disk, Options{ReadOnly: true})
				_, err := follower.Get(keyOf(3))
				require.ErrorIs(t, err, ErrCorrupt)
				require.Len(t, check(t, follower), 1)

				s := mustOpen(t, disk, Options{CollectRate: -1, MinDeadBytes: 1})
				meet(t, s, m)
				require.Positive(t, stat(t, s).Repaired)
				collect(t, s)
				require.NoError(t, m.differs(s))
				require.Empty(t, check(t, follower))
				requireSound(t, s)
			})
		}
	}
}

// Whatever sector goes bad after a crash, every commit that was acknowledged
// stands, and only the values in that sector need putting again.
func TestDamageInMidLogIsNotATornTail(t *testing.T) {
	disk, m, rng := newMemFS(), model{}, seeded(6)
	s := mustOpen(t, disk, Options{})
	for i := range 20 {
		put(t, s, m, keyOf(i), randomBytes(rng, 700))
	}
	last, name := head(t, s), s.current.Load().open().name()
	for pos := int64(0); pos+sectorSize <= int64(last); pos += sectorSize / 2 {
		disk := disk.after(killed, nil)
		disk.edit(name, func(p []byte) []byte { clear(p[pos : pos+sectorSize]); return p })
		require.Equal(t, last, head(t, mustOpen(t, disk, Options{ReadOnly: true})))
		s := mustOpen(t, disk, Options{})
		require.Equal(t, last, head(t, s))
		require.LessOrEqual(t, heal(t, s, m), 2)
		require.NoError(t, m.differs(s))
	}
	// The last commit is written twice.
	for _, off := range []int64{int64(last), int64(last) + commitSize - 1, int64(last) + commitSize} {
		disk := disk.after(killed, nil)
		disk.edit(name, func(p []byte) []byte { p[off]++; return p })
		require.NoError(t, m.differs(mustOpen(t, disk, Options{})))
	}
}

func TestValuesCannotForgeRecords(t *testing.T) {
	disk, m := newMemFS(), model{}
	s := mustOpen(t, disk, Options{})
	put(t, s, m, keyOf(0), []byte("old"))
	put(t, s, m, keyOf(0), []byte("new"))
	remove(t, s, m, keyOf(0))
	put(t, s, m, keyOf(0), []byte("newest"))
	// A copy of the store's own early records, marker and all.
	name := s.current.Load().open().name()
	put(t, s, m, keyOf(1), bytes.Clone(disk.names[filepath.Join(memDir, name)].data[:400]))
	flip(t, disk, s, recordOf(t, s, keyOf(1)).off)
	flip(t, disk, s, s.current.Load().head.root.off)
	require.Equal(t, 1, heal(t, mustOpen(t, disk.after(killed, nil), Options{}), m))
}

func TestChunkFileLostOrTruncated(t *testing.T) {
	base, closed, m := stocked(t)
	st := closed.current.Load()
	for _, c := range st.listed() {
		for name, harm := range map[string]func(*memFS){
			"missing": func(disk *memFS) { require.NoError(t, disk.Remove(filepath.Join(memDir, c.name()))) },
			"halved":  func(disk *memFS) { disk.edit(c.name(), func(p []byte) []byte { return p[:len(p)/2] }) },
			"unreadable": func(disk *memFS) {
				disk.before = func(call, path string) error {
					if call == "read" && strings.HasSuffix(path, c.name()) && c.id != st.open().id {
						return syscall.EIO
					}
					return nil
				}
			},
		} {
			t.Run(c.name()+" "+name, func(t *testing.T) {
				disk := base.after(killed, nil)
				harm(disk)
				check(t, mustOpen(t, disk, Options{ReadOnly: true}))
				s := mustOpen(t, disk, smallOptions())
				collectAll(t, s)
				require.LessOrEqual(t, heal(t, s, m), int(c.size/600))
				require.Zero(t, collectAll(t, s).ChunksSkipped)
				require.NoError(t, m.differs(s))
				require.Empty(t, check(t, s))
				requireSound(t, s)
			})
		}
	}
}

func collectAll(t *testing.T, s *Store) CollectStats {
	t.Helper()
	stats, err := s.CollectNow(t.Context())
	require.NoError(t, err)
	return stats
}

func TestOpenChunkDeletedUnderTheWriter(t *testing.T) {
	disk, m := newMemFS(), model{}
	s := mustOpen(t, disk, Options{})
	put(t, s, model{}, keyOf(0), []byte("lost"))
	require.NoError(t, disk.Remove(filepath.Join(memDir, s.current.Load().open().name())))
	put(t, s, m, keyOf(1), []byte("acknowledged afterwards"))
	require.Zero(t, heal(t, mustOpen(t, disk.after(dropAll, nil), Options{}), m))
}

func TestDamagedMappingIsRebuilt(t *testing.T) {
	disk, closed, m := stocked(t)
	for _, c := range closed.current.Load().chunks {
		if c.form == formDense {
			disk.edit(c.name(), func(p []byte) []byte { clear(p[:c.lead]); return p })
		}
	}
	require.NoError(t, m.differs(mustOpen(t, disk, Options{ReadOnly: true})))
}

func TestCollectionCarriesDamageAlong(t *testing.T) {
	disk, _, m := stocked(t)
	s := mustOpen(t, disk, smallOptions())
	flip(t, disk, s, recordOf(t, s, keyOf(1)).ref().end()-1)
	for i := 0; i < 200; i += 2 {
		remove(t, s, m, keyOf(i))
	}
	require.Positive(t, collect(t, s).ChunksRewritten)
	require.Equal(t, 1, heal(t, s, m))
}

func TestControlFileDamaged(t *testing.T) {
	base, _, m := stocked(t)
	for name, tc := range map[string]struct {
		harm     func([]byte) []byte
		readable bool // by a follower, before a writer has mended it
	}{
		"first copy":  {func(p []byte) []byte { p[40]++; return p }, true},
		"second copy": {func(p []byte) []byte { p[len(p)/2+40]++; return p }, true},
		"halved":      {func(p []byte) []byte { return p[:len(p)/2] }, true},
		"zeroed":      {func(p []byte) []byte { clear(p); return p }, false},
		"empty":       {func(p []byte) []byte { return p[:0] }, false},
		"missing":     {nil, false},
	} {
		t.Run(name, func(t *testing.T) {
			disk := base.after(killed, nil)
			if tc.harm == nil {
				require.NoError(t, disk.Remove(filepath.Join(memDir, controlName)))
			} else {
				disk.edit(controlName, tc.harm)
			}
			if tc.readable {
				require.NoError(t, m.differs(mustOpen(t, disk, Options{ReadOnly: true})))
			} else {
				_, err := open(disk, memDir, Options{ReadOnly: true})
				require.ErrorIs(t, err, ErrCorrupt)
			}
			requireRecovers(t, disk, smallOptions(), m)
			_, damaged, err := readControl(disk, memDir, nil)
			require.NoError(t, err)
			require.False(t, damaged)
		})
	}
}

// The chunk files alone must do, even among the leftovers of a killed collection.
func TestControlFileLostAtEveryStep(t *testing.T) {
	collectGarbageSeldom(t)
	for name, build := range workloads() {
		t.Run(name, func(t *testing.T) {
			w := build()
			w.disk.before = func(call, _ string) error {
				if call == "read" || call == "size" {
					return nil
				}
				disk := w.disk.after(killed, nil)
				disk.fill(1 << 30)
				if err := disk.Remove(filepath.Join(memDir, controlName)); !errors.Is(err, fs.ErrNotExist) {
					requireRecovers(t, disk, w.opts, w.acked, w.inFlight)
				}
				return nil
			}
			w.run()
			require.Empty(t, w.errs)
		})
	}
}

func TestForeignFilesAreLeftAlone(t *testing.T) {
	for _, name := range []string{"00000007.log", controlName} {
		disk := newMemFS()
		require.NoError(t, makeDir(disk, memDir))
		f, err := disk.Open(filepath.Join(memDir, name), createFlags)
		require.NoError(t, err)
		_, err = f.WriteAt([]byte("somebody else's"), 0)
		require.NoError(t, err)
		_, err = open(disk, memDir, Options{})
		require.ErrorIs(t, err, ErrCorrupt)
		require.Equal(t, "somebody else's", string(disk.names[filepath.Join(memDir, name)].data))
	}
}

func TestNewerFormatIsRefused(t *testing.T) {
	disk, _, _ := stocked(t)
	disk.edit(controlName, func(p []byte) []byte {
		end := controlFront + le.Uint32(p[12:])
		le.PutUint32(p[8:], formatVersion+1)
		le.PutUint32(p[end:], checksum(p[:end]))
		copy(p[len(p)/2:], p)
		return p
	})
	_, err := open(disk, memDir, Options{})
	require.ErrorContains(t, err, "format version 2")
}
