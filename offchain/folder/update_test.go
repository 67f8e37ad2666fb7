package folder

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func TestUpdateFollowsRandomChanges(t *testing.T) {
	b, random := newBackups(t, nil), rand.New(rand.NewPCG(1, 2))
	private, public := scratch(t), scratch(t)
	var before []*Manifest
	for step := range 40 {
		for range 1 + random.IntN(4) {
			b.mutate(random)
		}
		options := UpdateOptions{Earlier: func() []*Manifest { return before }}
		v := b.save()
		changes, err := v.Manifest.Update(t.Context(), private, v.Home, b.open, options)
		require.NoError(t, err, step)
		require.Empty(t, changes.Left)
		require.Equal(t, exactly(t, b.dir, 0), exactly(t, private, 0), step)

		plan := planOf(t, b.dir, Extended)
		n, m := store(t, plan)
		_, err = m.Update(t.Context(), public, plan.Home().CID, n.open, options)
		require.NoError(t, err, step)
		require.Equal(t, describe(t, b.dir), describe(t, public), step)
		before = []*Manifest{v.Manifest}
	}
}

func TestUpdateFetchesOnlyWhatIsNowhere(t *testing.T) {
	files := map[string][]byte{}
	for i := range 20 {
		files[fmt.Sprintf("f%02d", i)] = randomBytes(i, 200_000)
	}
	b, target := newBackups(t, files), writeFiles(t, files)
	v := b.save()
	// A damaged file can have the right size and time.
	for _, name := range []string{"f01", "f18"} {
		e, _ := v.Manifest.Lookup(name)
		require.NoError(t, os.WriteFile(filepath.Join(target, name), randomBytes(99, 200_000), 0o644))
		require.NoError(t, os.Chtimes(filepath.Join(target, name), time.Time{}, e.Modified))
	}
	require.NoError(t, os.Rename(filepath.Join(target, "f09"), filepath.Join(target, "elsewhere")))
	spoiled, lost := describe(t, target), errors.New("connection lost")

	var fetched uint64
	open := func(ctx context.Context, deal piece.CID, offset, length uint64) (io.ReadCloser, error) {
		if fetched > 0 && lost != nil {
			return nil, lost
		}
		fetched += length
		return b.open(ctx, deal, offset, length)
	}
	options := UpdateOptions{Partial: t.TempDir()}
	_, err := v.Manifest.Update(t.Context(), target, v.Home, open, options)
	require.ErrorIs(t, err, lost)
	require.True(t, maps.Equal(spoiled, describe(t, target)), "nothing changes until all is fetched")
	lost = nil
	changes, err := v.Manifest.Update(t.Context(), target, v.Home, open, options)
	require.NoError(t, err)
	require.Equal(t, Changes{Written: 3, Left: []string{"elsewhere"}}, changes)
	require.EqualValues(t, 400_000, fetched)

	changes, err = v.Manifest.Update(t.Context(), target, v.Home, nil, UpdateOptions{Delete: true})
	require.NoError(t, err)
	require.Equal(t, Changes{Removed: 1}, changes)
	require.Equal(t, exactly(t, b.dir, 0), exactly(t, target, 0))
}

func TestUpdateRemovesOnlyWhatIsStored(t *testing.T) {
	files := map[string][]byte{"old": {1}, "edited": {2}, "d/old": {3}, "becomes a file/old": {4}, "shy": {5}}
	earlier, target := planOf(t, writeFiles(t, files), Extended).Manifest, writeFiles(t, files)
	for _, name := range []string{"edited", "d/mine", "becomes a file/mine"} {
		require.NoError(t, os.WriteFile(filepath.Join(target, name), []byte{9}, 0o644))
	}
	outside := t.TempDir()
	require.NoError(t, os.Symlink(outside, filepath.Join(target, "trap")))
	require.NoError(t, os.Chmod(filepath.Join(target, "shy"), 0o600))
	plan := planOf(t, writeFiles(t, map[string][]byte{"becomes a file": {6}, "trap/x": {7}, "shy": {8}}), Extended)
	n, m := store(t, plan)
	update := func() (Changes, error) {
		options := UpdateOptions{Earlier: func() []*Manifest { return []*Manifest{earlier} }}
		return m.Update(t.Context(), target, plan.Home().CID, n.open, options)
	}

	untouched := describe(t, target)
	_, err := update()
	require.ErrorIs(t, err, ErrInTheWay)
	require.Equal(t, untouched, describe(t, target))
	require.NoError(t, os.Remove(filepath.Join(target, "becomes a file/mine")))
	changes, err := update()
	require.NoError(t, err)
	require.Equal(t, Changes{Written: 3, Removed: 3, Left: []string{"d", "edited"}}, changes)
	require.Equal(t, []string{"", "/becomes a file", "/d", "/d/mine", "/edited", "/shy", "/trap", "/trap/x"},
		slices.Sorted(maps.Keys(describe(t, target))))
	require.Len(t, describe(t, outside), 1)
	info, err := os.Stat(filepath.Join(target, "shy"))
	require.NoError(t, err)
	require.EqualValues(t, 0o600, info.Mode(), "a public folder has no mode to put in its place")
}
