package gateway

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/folder"
)

func TestPathsStayInTheFolder(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.MkdirAll(filepath.Join(dir, "a", "b"), 0o700))
	for _, name := range []string{"a/b/file", "a/z", "a.txt"} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(name), 0o600))
	}
	for link, target := range map[string]string{"down": "a/b", "a/b/up": "../..", "out": "../a.txt", "absolute": "/a.txt", "loop": "loop"} {
		require.NoError(t, os.Symlink(target, filepath.Join(dir, link)))
	}
	manifest := planFolder(t, dir).Manifest
	for asked, want := range map[string]string{"": "", "a/": "a", "down/file": "a/b/file", "down/../z": "a/z", "down/up/a.txt": "a.txt"} {
		entry, err := manifest.Resolve(asked)
		require.NoError(t, err, asked)
		require.Equal(t, want, entry.Path)
	}
	for _, asked := range []string{"out", "absolute", "loop", "../a.txt", "a.txt/", "a/absent"} {
		_, err := manifest.Resolve(asked)
		require.ErrorContains(t, err, "nothing at", asked)
	}
	var children []string
	for e := range manifest.Children("a") {
		children = append(children, e.Path)
	}
	require.Equal(t, []string{"a/b", "a/z"}, children)
}

func planFolder(t testing.TB, dir string) *folder.Plan {
	tree, err := folder.Scan(t.Context(), dir, nil)
	require.NoError(t, err)
	plan, err := tree.Plan(folder.Extended)
	require.NoError(t, err)
	return plan
}
