package catalog

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// open also reports whether the store was started afresh.
func open(t testing.TB, dir, chainID string) (_ *store, afresh bool) {
	s, err := openStore(dir, chainID, func() error { afresh = true; return nil })
	require.NoError(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s, afresh
}

func TestStoreRemembersAndForgets(t *testing.T) {
	dir, cid := t.TempDir(), piece.CID{Root: piece.Node{7}, Size: 200}
	_, err := openStore(dir, "one", func() error { return errors.New("interrupted") })
	require.Error(t, err)
	s, afresh := open(t, dir, "one")
	require.True(t, afresh)
	requirePlaces := func(want ...transfer.Place) {
		places, err := s.places(cid.Name())
		require.NoError(t, err)
		require.Equal(t, append([]transfer.Place{}, want...), places)
	}
	const far = aggregate.MaxSize - 512
	require.NoError(t, s.list(300, []aggregate.Entry{{Root: cid.Root, Offset: far, Size: 256}, {Root: piece.Node{8}, Size: 256}}))
	require.NoError(t, s.list(2, []aggregate.Entry{{Root: cid.Root, Offset: 256, Size: 256}, {Root: cid.Root, Size: 128}}))
	require.NoError(t, s.list(5, nil))
	var unfinished pack.Batch
	runID(9).putPage(&unfinished, []claim{{1}})
	require.NoError(t, s.Commit(&unfinished))

	require.NoError(t, s.Close())
	s, afresh = open(t, dir, "one")
	require.False(t, afresh)
	requirePlaces(transfer.Place{Deal: 2, Offset: 256, Size: 256}, transfer.Place{Deal: 300, Offset: far, Size: 256})
	for _, id := range []types.DealID{2, 5, 6} {
		require.NoError(t, s.forget(id))
	}
	requirePlaces(transfer.Place{Deal: 300, Offset: far, Size: 256})
	require.NoError(t, s.forget(300))
	require.NoError(t, s.tidy(t.Context()))
	keys, err := s.Keys(nil, nil, 0)
	require.NoError(t, err)
	require.Len(t, keys, 2, "the owner and the contents")

	require.NoError(t, s.Close())
	_, afresh = open(t, dir, "another")
	require.True(t, afresh)
}

func TestStoreAgreesWithAModel(t *testing.T) {
	s, _ := open(t, t.TempDir(), "test")
	random, listed := rand.New(rand.NewPCG(1, 2)), map[types.DealID]bool{}
	entriesOf := func(id types.DealID) (entries []aggregate.Entry) {
		for i := range uint64(id*id) % 900 {
			entries = append(entries, aggregate.Entry{Root: piece.Node{byte(i * uint64(id) / 3), byte(i / 200)}, Offset: 256 * i, Size: 256})
		}
		return entries
	}
	for range 150 {
		id := types.DealID(1 + random.IntN(40))
		if listed[id] = !listed[id]; listed[id] {
			require.NoError(t, s.list(id, entriesOf(id)))
		} else {
			require.NoError(t, s.forget(id))
		}
		require.NoError(t, s.tidy(t.Context()))
		require.LessOrEqual(t, len(s.contents.Runs), 3*(fanIn-1))

		root, want := piece.Node{byte(random.IntN(256)), byte(random.IntN(3))}, []transfer.Place{}
		for id := range types.DealID(41) {
			for _, e := range entriesOf(id) {
				if listed[id] && e.Root == root {
					want = append(want, transfer.Place{Deal: uint64(id), Offset: e.Offset, Size: e.Size})
				}
			}
		}
		got, err := s.places(piece.CID{Root: root, Size: 200}.Name())
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}

func TestDamageIsNoted(t *testing.T) {
	dir, cid := t.TempDir(), piece.CID{Root: piece.Node{7, 7, 7, 7, 7, 7}, Size: 200}
	s, _ := open(t, dir, "test")
	require.NoError(t, s.list(1, []aggregate.Entry{{Root: cid.Root, Size: 256}, {Root: piece.Node{8}, Size: 256}}))
	logs, err := filepath.Glob(filepath.Join(dir, "*.log"))
	require.NoError(t, err)
	data, err := os.ReadFile(logs[0])
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(logs[0], bytes.ReplaceAll(data, cid.Root[:6], make([]byte, 6)), 0o600))
	_, err = s.places(cid.Name())
	require.ErrorIs(t, err, pack.ErrCorrupt)
	require.True(t, s.damaged.Load())
}

// BenchmarkListing lists 400 aggregates of 8,192 files, and compares the last hundred with the first,
// merges included.
func BenchmarkListing(b *testing.B) {
	s, _ := open(b, b.TempDir(), "test")
	random, entries := rand.NewChaCha8([32]byte{}), make([]aggregate.Entry, 8192)
	var listing, merging []time.Duration
	for id := range types.DealID(400) {
		for i := range entries {
			entries[i] = aggregate.Entry{Offset: uint64(i) << 10, Size: 1 << 10}
			_, _ = random.Read(entries[i].Root[:])
		}
		began := time.Now()
		require.NoError(b, s.list(id, entries))
		listed := time.Now()
		require.NoError(b, s.tidy(b.Context()))
		listing, merging = append(listing, listed.Sub(began)), append(merging, time.Since(listed))
	}
	mean := func(times []time.Duration) (ms float64) {
		for _, took := range times {
			ms += took.Seconds() * 1000 / float64(len(times))
		}
		return ms
	}
	b.ReportMetric(mean(listing[:100]), "ms/first")
	b.ReportMetric(mean(listing[300:])/mean(listing[:100]), "x-first")
	b.ReportMetric(mean(merging), "ms/merging")
}
