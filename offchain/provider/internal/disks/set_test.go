package disks

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// rig is a home whose Set can be opened again.
type rig struct {
	*Set
	t       testing.TB
	config  Config
	repairs atomic.Int64
}

func newRig(t testing.TB) *rig {
	dir, r := t.TempDir(), &rig{t: t}
	r.config = Config{
		Home: Home{Dir: dir, Store: filepath.Join(dir, "store")}, ChainID: "first", Provider: "alice", StoreSize: 1 << 30,
		Pack: pack.Options{ChunkSize: 1 << 20, CollectRate: -1, Rolling: true}, Log: slog.New(slog.NewTextHandler(t.Output(), nil)),
		Collected: func(pack.CollectStats) {}, Repaired: func() { r.repairs.Add(1) }, Unreadable: func(Shard) {},
	}
	t.Cleanup(r.shut)
	return r
}

func (r *rig) shut() {
	if r.Set != nil {
		require.NoError(r.t, r.Close())
		r.Set = nil
	}
}

func (r *rig) try() (err error) {
	r.shut()
	if r.Set, err = Open(r.config); err == nil {
		r.config.Home.HasRun = true
	}
	return err
}

func (r *rig) open() *rig {
	r.t.Helper()
	require.NoError(r.t, r.try())
	return r
}

func (r *rig) until(what string, condition func() bool) {
	r.t.Helper()
	require.Eventually(r.t, condition, 2*time.Minute, 10*time.Millisecond, what)
}

// report is the zero value for a disk that is not listed.
func (r *rig) report(path string) Report {
	for _, report := range r.Reports() {
		if report.Path == path {
			return report
		}
	}
	return Report{}
}

func (r *rig) add() string {
	path := filepath.Join(r.t.TempDir(), "disk")
	require.NoError(r.t, r.config.Home.Add(path))
	r.until("the disk is in use", func() bool { return r.report(path).Stores > 0 && r.report(path).Problem == "" })
	return path
}

func valueOf(id Shard) []byte { return bytes.Repeat(id.Key(), 1000) }

func shardOf(deal int) Shard { return NewSlot(types.DealID(deal), 3).Shard(0) }

func (r *rig) fill(first, end int) {
	r.t.Helper()
	for deal := first; deal < end; deal++ {
		require.NoError(r.t, r.Put(r.t.Context(), shardOf(deal), valueOf(shardOf(deal)), 10))
	}
}

func (r *rig) read(ctx context.Context, id Shard) error {
	got := make([]byte, len(valueOf(id)))
	err := r.Read(ctx, id, got, 0)
	require.True(r.t, err != nil || bytes.Equal(got, valueOf(id)))
	return err
}

// unreadable lists the deals below end whose shards cannot be read, all of which must fail with want.
func (r *rig) unreadable(end int, want error) (deals []int) {
	r.t.Helper()
	for deal := range end {
		if err := r.read(r.t.Context(), shardOf(deal)); err != nil {
			require.ErrorIs(r.t, err, want)
			deals = append(deals, deal)
		}
	}
	return deals
}

// unmount leaves a bare mount point, and returns the way back.
func (r *rig) unmount(path string) (mount func()) {
	require.NoError(r.t, os.Rename(path, path+".away"))
	require.NoError(r.t, os.Mkdir(path, 0o750))
	return func() {
		require.NoError(r.t, os.Remove(path), "something was written in the disk's place")
		require.NoError(r.t, os.Rename(path+".away", path))
	}
}

func TestStoresAreBoundedAndSpread(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.config.StoreSize = 200 << 10
	second := r.open().add()
	r.fill(0, 40)
	for _, path := range []string{r.config.Home.Store, second} {
		require.Equal(t, 4, r.report(path).Stores)
	}
	dirs, err := r.config.Home.StoreDirs()
	require.NoError(t, err)
	require.Len(t, dirs, 8)
	require.Empty(t, r.open().unreadable(40, nil))

	large := NewSlot(99, 0)
	var want []uint64
	for index := range uint64(2*ExtentShards + 1) {
		require.NoError(t, r.Put(t.Context(), large.Shard(index), valueOf(large.Shard(index)), 10))
		want = append(want, index)
	}
	got, err := r.List(t.Context(), large)
	require.NoError(t, err)
	require.Equal(t, want, got)
	r.BeginReclaim()
	deleted, err := r.Drop(t.Context(), large)
	require.NoError(t, err)
	require.Len(t, want, deleted)
	slots, err := r.Slots(39, 10)
	require.NoError(t, err)
	require.Equal(t, []Slot{shardOf(39).Slot}, slots)
}

func TestMissingDiskTakesOnlyItsOwnShards(t *testing.T) {
	t.Parallel()
	r := newRig(t).open()
	r.add()
	r.fill(0, 20)
	first := r.config.Home.Store
	for _, whileRunning := range []bool{true, false} {
		if !whileRunning {
			r.shut()
		}
		mount := r.unmount(first)
		if !whileRunning {
			r.open()
		}
		// Writes race with the discovery that it has gone.
		r.fill(100, 140)
		r.until("it is missed", func() bool { return slices.Equal(r.Problems(), []string{"its disk " + first + " is missing"}) })
		require.Len(t, r.unreadable(20, ErrAway), 10)
		reports, err := r.config.Home.Reports()
		require.NoError(t, err)
		require.Equal(t, problemMissing, reports[0].Problem)
		require.ErrorContains(t, r.config.Home.Add(first), "is not there")

		mount()
		r.until("it is back", func() bool { return len(r.Problems()) == 0 })
		require.Empty(t, r.unreadable(20, nil))
		for deal := 100; deal < 140; deal++ {
			require.NoError(t, r.read(t.Context(), shardOf(deal)))
		}
	}
}

func TestOnlyDiskIsMissing(t *testing.T) {
	t.Parallel()
	r := newRig(t).open()
	r.shut()
	require.NoError(t, os.RemoveAll(r.config.Home.Store))
	require.ErrorIs(t, r.open().Put(t.Context(), shardOf(1), nil, 1), ErrNoDisk)
	require.NoDirExists(t, r.config.Home.Store)

	// A new disk can take the place of a lost one.
	require.NoError(t, r.config.Home.DeclareLost(r.config.Home.Store))
	require.NoError(t, r.config.Home.Add(r.config.Home.Store))
	r.until("the new disk works", func() bool { return len(r.Problems()) == 0 && len(r.Reports()) == 1 })
	r.fill(0, 1)
}

func TestLostDiskIsForgottenOnlyOnceRebuilt(t *testing.T) {
	t.Parallel()
	r := newRig(t).open()
	second := r.add()
	r.fill(0, 20)
	require.NoError(t, r.config.Home.DeclareLost(second))
	r.until("it is lost", func() bool { return r.report(second).Role == Lost })
	lost := r.unreadable(20, pack.ErrNotFound)
	require.Len(t, lost, 10)

	for len(lost) > 0 {
		var visited []int
		require.NoError(t, r.open().EachLost(func(e Extent) (bool, error) {
			visited = append(visited, int(e.Deal))
			return len(visited) <= 5, r.Put(t.Context(), e.Shard(0), valueOf(e.Shard(0)), 10)
		}))
		require.Equal(t, lost, visited)
		lost = lost[5:]
	}
	r.until("it has left the list", func() bool { return len(r.Reports()) == 1 })
	require.Empty(t, r.open().unreadable(20, nil))
	require.Empty(t, r.Problems())
}

func TestDrainAndRetire(t *testing.T) {
	t.Parallel()
	r := newRig(t).open()
	home := r.config.Home
	r.fill(0, 20)
	require.ErrorContains(t, home.Drain(home.Store), "no other disk")
	require.ErrorContains(t, home.Drain("/nowhere"), "not one of the disks")
	require.ErrorContains(t, home.Add(filepath.Join(home.Store, "inner")), "inside the other")
	second := r.add()
	require.ErrorContains(t, home.Retire(home.Store), "may still have shards")

	require.NoError(t, home.Drain(home.Store))
	for next := 20; home.Retire(home.Store) != nil; next++ {
		require.Empty(t, r.unreadable(20, nil), "no shard is out of reach while it moves")
		r.fill(next, next+1)
	}
	r.until("it has left the list", func() bool { return len(r.Reports()) == 1 })
	require.NoError(t, os.RemoveAll(home.Store))
	require.Empty(t, r.open().unreadable(20, nil))
	require.Empty(t, r.Problems())

	// The other is mounted elsewhere.
	require.NoError(t, os.Rename(second, second+"2"))
	require.NoError(t, home.Add(second+"2"))
	r.until("it is found", func() bool { return r.report(second+"2").Stores == 1 && len(r.Problems()) == 0 })
	require.Empty(t, r.unreadable(20, nil))
}

func TestHungDiskHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.config.HangLimit = 3 * time.Second
	second := r.open().add()
	r.fill(0, 2)
	// Every call on the store needs this lock, as it would need the disk.
	st := get(r.Set, func() *store { return r.disks[1].stores[0] })
	st.opening.Lock()
	hasty := func(deal int) error {
		ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
		defer cancel()
		return r.read(ctx, shardOf(deal))
	}
	require.ErrorIs(t, hasty(0), ErrAway)
	r.until("the other disk is read", func() bool { return hasty(1) == nil })
	r.fill(2, 6)
	r.until("it is named", func() bool { return slices.Equal(r.Problems(), []string{"its disk " + second + " does not answer"}) })
	require.Equal(t, []int{0}, r.unreadable(6, ErrAway))

	st.opening.Unlock()
	r.until("it is back", func() bool { return len(r.Problems()) == 0 })
	require.Empty(t, r.unreadable(6, nil))
}

func TestLostChunkFailsAtOnceAndIsRepairedLater(t *testing.T) {
	t.Parallel()
	r := newRig(t).open()
	const deals = 600
	r.fill(0, deals)
	// A store that has changed is collected at the start, which could meet the damage and repair it before the read does.
	st := get(r.Set, func() *store { return r.disks[0].stores[0] })
	r.locked(func() { st.Dirty = false })
	require.NoError(t, st.saveNow())
	r.shut()
	chunks, err := filepath.Glob(filepath.Join(r.config.Home.Store, "*.log"))
	require.NoError(t, err)
	slices.Sort(chunks)
	for _, chunk := range chunks[1 : len(chunks)/2] {
		require.NoError(t, os.Remove(chunk))
	}
	require.ErrorIs(t, r.open().read(t.Context(), shardOf(deals/4)), pack.ErrMapDamaged)
	r.fill(deals/4, deals/4+1)
	require.NoError(t, r.read(t.Context(), shardOf(deals/4)))
	r.until("the map is repaired", func() bool { return r.repairs.Load() > 0 })
	require.NoError(t, r.read(t.Context(), shardOf(0)))
	require.NoError(t, r.read(t.Context(), shardOf(deals-1)))
}

func TestIndexAndListAreMadeAgain(t *testing.T) {
	t.Parallel()
	r := newRig(t).open()
	r.add()
	r.fill(0, 20)
	for _, name := range []string{listName, indexDir} {
		r.shut()
		require.NoError(t, os.RemoveAll(filepath.Join(r.config.Home.Dir, name)))
		require.Empty(t, r.open().unreadable(20, nil), name)
		require.EqualValues(t, 10, r.Floor())
		r.until("every store is indexed", func() bool { return !r.Journal().Indexing() })
		changes, err := r.Journal().Changes(0, 100)
		require.NoError(t, err)
		require.Len(t, changes, 20)
	}
}

func TestFirstReleasesStoreOpensAsItIs(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	old, err := pack.Open(r.config.Home.Store, r.config.Pack)
	require.NoError(t, err)
	var batch pack.Batch
	batch.Put([]byte("owner"), []byte(`{"version":1,"chain_id":"first","provider":"alice","height":77}`))
	for deal := range 20 {
		batch.Put(fmt.Appendf(nil, "shard/%020d/003/0000000000", deal), valueOf(shardOf(deal)))
	}
	require.NoError(t, old.Commit(&batch))
	require.NoError(t, old.Close())
	r.config.Home.HasRun = true

	mount := r.unmount(r.config.Home.Store)
	require.Contains(t, r.open().Problems()[0], problemMissing)
	mount()
	r.until("it is found", func() bool { return len(r.Problems()) == 0 })
	require.Empty(t, r.unreadable(20, nil))
	require.EqualValues(t, 77, r.Floor())
}

func TestSlotAcceptedDuringAReclaimStays(t *testing.T) {
	r, id := newRig(t).open(), shardOf(7)
	r.fill(7, 8)
	r.BeginReclaim()
	require.EqualValues(t, 10, r.Floor())
	require.NoError(t, r.Claim(id.Slot, 20))
	dropped, err := r.Drop(t.Context(), id.Slot)
	require.NoError(t, err)
	require.Zero(t, dropped)

	r.BeginReclaim()
	require.EqualValues(t, 20, r.Floor())
	dropped, err = r.Drop(t.Context(), id.Slot)
	require.NoError(t, err)
	require.Equal(t, 1, dropped)
}

func TestStoreOfAnotherProviderOrChainIsRefused(t *testing.T) {
	r := newRig(t).open()
	r.fill(0, 1)
	r.config.Provider = "bob"
	require.ErrorContains(t, r.try(), "belongs to provider alice")
	r.config.Provider, r.config.ChainID = "alice", "second"
	require.ErrorContains(t, r.try(), `belongs to chain "first"`)

	r.config.PreviousChainID = "first"
	require.Zero(t, r.open().Floor(), "heights start again")
	r.config.PreviousChainID = ""
	require.Empty(t, r.open().unreadable(1, nil))
}

func TestMalformedListIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		"{":              "disks.json",
		`{"version": 2}`: "has version 2",
		`{"version": 1, "disks": [{"id": "short", "role": "active"}]}`: "wrong id or role",
	} {
		r := newRig(t)
		require.NoError(t, os.WriteFile(filepath.Join(r.config.Home.Dir, listName), []byte(text), 0o600))
		require.ErrorContains(t, r.try(), want)
	}
}

func TestDisksOnOneFileSystemShareTheirRoom(t *testing.T) {
	r := newRig(t).open()
	r.add()
	r.add()
	r.until("it is counted once", func() bool {
		free := r.Reports()[0].FreeBytes
		return r.Room() > free/2 && r.Room() < free+free/2
	})
}
