package folder

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/staging"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func TestRestoreResumesAndTrustsNothingThatItKept(t *testing.T) {
	const size = 600_000
	dir := writeFiles(t, map[string][]byte{"a": randomBytes(1, size), "b/c": randomBytes(2, size), "d": randomBytes(3, size), "twin": randomBytes(3, size), "empty": nil})
	require.NoError(t, os.Symlink("a", filepath.Join(dir, "link")))
	plan := planOf(t, dir, Extended)
	n, m := store(t, plan)
	files, outage := m.byPlace(), errors.New("outage")
	for name, c := range map[string]struct {
		spoil   string
		refetch bool
	}{"intact": {}, "a whole file is spoiled": {files[0].Path, true}, "the part is spoiled": {"part", true}} {
		parent, partial, fetched := t.TempDir(), t.TempDir(), uint64(0)
		target, home := filepath.Join(parent, "out"), plan.Home().CID
		last := files[len(files)-1]
		if last.place == files[len(files)-2].place {
			last = files[len(files)-2]
		}
		err := m.Resume(t.Context(), target, partial, home, func(ctx context.Context, deal piece.CID, offset, length uint64) (io.ReadCloser, error) {
			r, err := n.open(ctx, deal, offset, length-size/2)
			return io.NopCloser(io.MultiReader(r, iotest.ErrReader(outage))), err
		})
		require.ErrorIs(t, err, outage)
		require.Len(t, describe(t, parent), 1, "nothing stays by the target")

		kept := filepath.Join(partial, home.String())
		require.NoError(t, os.WriteFile(filepath.Join(kept, "stranger"), nil, 0o600))
		require.NoError(t, os.Symlink(parent, filepath.Join(kept, "link")))
		if c.spoil == "part" {
			c.spoil = last.Path
		}
		if c.spoil != "" {
			data, err := os.ReadFile(filepath.Join(kept, c.spoil))
			data[0]++
			require.NoError(t, errors.Join(err, os.WriteFile(filepath.Join(kept, c.spoil), data, 0o600)))
		}
		require.NoError(t, m.Resume(t.Context(), target, partial, home, func(ctx context.Context, deal piece.CID, offset, length uint64) (io.ReadCloser, error) {
			fetched += length
			return n.open(ctx, deal, offset, length)
		}), name)
		require.Equal(t, describe(t, dir), describe(t, target), name)
		require.Equal(t, c.refetch, fetched > size/2, name)
		require.Len(t, describe(t, partial), 1)
	}
}

// The process is killed while it moves the finished files into a folder that exists.
func TestRestoreAfterAKillInAnEmptyFolder(t *testing.T) {
	dir, target := writeFiles(t, map[string][]byte{"a": {1}, "b": {2}}), t.TempDir()
	plan := planOf(t, dir, Extended)
	n, m := store(t, plan)
	area, err := staging.OpenArea(target, ".")
	require.NoError(t, err)
	left := filepath.Dir(area.Content())
	area.Remove()
	require.NoError(t, errors.Join(
		os.MkdirAll(area.Content(), 0o700), os.WriteFile(filepath.Join(left, movingName), []byte("a/b"), 0o600),
		os.WriteFile(filepath.Join(target, "a"), []byte{1}, 0o600), os.WriteFile(filepath.Join(area.Content(), "b"), []byte{2}, 0o600),
	))
	require.NoError(t, m.Restore(t.Context(), target, plan.Home().CID, n.open))
	require.Equal(t, describe(t, dir), describe(t, target))
	require.Empty(t, n.opens)
}
