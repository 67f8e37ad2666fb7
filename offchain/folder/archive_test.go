package folder

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func TestArchiveIsRestoredByItsManifestAndByTar(t *testing.T) {
	dir := writeFiles(t, map[string][]byte{
		"empty": nil, "a/block": randomBytes(1, 512), "a/twin": randomBytes(1, 512), "a.b": randomBytes(2, 70_001),
		strings.Repeat("long/", 40) + "caf\xe9": {1},
	})
	require.NoError(t, errors.Join(os.Chmod(filepath.Join(dir, "a.b"), 0o755), os.Symlink(strings.Repeat("../", 50), filepath.Join(dir, "link"))))
	tree, err := Scan(t.Context(), dir, nil)
	require.NoError(t, err)
	archive, err := tree.Archive()
	require.NoError(t, err)
	data, err := io.ReadAll(iotest.HalfReader(io.NewSectionReader(archive, 0, archive.Size())))
	require.NoError(t, err)
	read := func(offset, length int64) ([]byte, error) { return data[offset:][:length], nil }
	m, err := ReadArchiveManifest(archive.Size(), read)
	require.NoError(t, err)
	for sub, source := range map[string]string{"": dir, "a": filepath.Join(dir, "a")} {
		target := t.TempDir()
		require.NoError(t, m.Sub(sub).Restore(t.Context(), target, piece.CID{Size: uint64(len(data))}, func(_ context.Context, _ piece.CID, offset, length uint64) (io.ReadCloser, error) {
			return io.NopCloser(bytes.NewReader(data[offset:][:length])), nil
		}))
		require.Equal(t, describe(t, source), describe(t, target))
	}

	target := t.TempDir()
	tar := exec.Command("tar", "x", "-C", target)
	tar.Stdin = bytes.NewReader(data)
	out, err := tar.CombinedOutput()
	require.NoError(t, err)
	require.Empty(t, string(out))
	require.Equal(t, describe(t, dir), describe(t, target))

	for back, want := range map[int]error{1: nil, footerSize: ErrInvalidManifest, footerSize - 7: ErrInvalidManifest, footerSize + 40: ErrInvalidManifest} {
		data[len(data)-back] ^= 1
		m, err := ReadArchiveManifest(archive.Size(), read)
		require.ErrorIs(t, err, want)
		require.Nil(t, m)
		data[len(data)-back] ^= 1
	}
	require.NoError(t, os.WriteFile(filepath.Join(dir, "a.b"), nil, 0o600))
	_, err = archive.ReadAt(data, 0)
	require.ErrorIs(t, err, ErrChanged)
}

func TestNewVersionPacksOnlyWhatChanged(t *testing.T) {
	files := map[string][]byte{}
	for i := range 40 {
		files[fmt.Sprint("f", i)] = randomBytes(i, 400_000)
	}
	dir := writeFiles(t, files)
	plan := planOf(t, dir, Extended)
	n, m := store(t, plan)
	revise := func() {
		tree, err := Scan(t.Context(), dir, nil)
		require.NoError(t, err)
		require.False(t, tree.Same(m))
		plan, err = tree.PlanOn(Extended, &Base{m, plan.Home().CID, func(piece.CID) bool { return true }})
		require.NoError(t, err)
		var added network
		added, m = store(t, plan)
		maps.Copy(n.deals, added.deals)
		require.True(t, tree.Same(m))
		target := t.TempDir()
		require.NoError(t, m.Restore(t.Context(), target, plan.Home().CID, n.open))
		require.True(t, maps.Equal(describe(t, dir), describe(t, target)))
		named, err := PeekDeals(bytes.NewReader(m.Bytes()))
		require.NoError(t, err)
		require.Equal(t, m.Deals(), named)
	}
	for version := range 3 {
		require.NoError(t, os.WriteFile(filepath.Join(dir, fmt.Sprint("f", version)), []byte{byte(version)}, 0o600))
		revise()
		require.EqualValues(t, 1, plan.MDUs())
		require.Len(t, plan.Kept, 1, "the small deals of the versions between are not kept")
	}
	for i := 3; i < 35; i++ {
		require.NoError(t, os.Remove(filepath.Join(dir, fmt.Sprint("f", i))))
	}
	revise()
	require.Empty(t, plan.Kept, "a deal that is mostly unused is let go")
}

func TestFilesThatMisstateTheirSize(t *testing.T) {
	for _, path := range []string{"/proc/version", "/sys/devices/system/cpu/possible"} {
		want, err := os.ReadFile(path)
		if err != nil {
			t.Skip(err)
		}
		sources, err := HashFiles(t.Context(), []string{path}, nil)
		require.NoError(t, err)
		got, err := io.ReadAll(io.NewSectionReader(&sources[0], 0, int64(sources[0].Digest.CID.Size)))
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}
