package build_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/sim/build"
)

func TestTheSeedDecidesEveryRace(t *testing.T) {
	tree, err := build.Find(t.Context())
	require.NoError(t, err)
	binary, err := tree.Binary(t.Context(), "racy", "./"+build.Dir+"/machine/testdata/racy")
	require.NoError(t, err)
	outcomes := func(seed string) []string {
		out, err := exec.CommandContext(t.Context(), binary, seed).CombinedOutput()
		require.NoError(t, err, "%s", out)
		return strings.Split(strings.TrimSpace(string(out)), "\n")
	}
	first, other := outcomes("1"), outcomes("2")
	require.Len(t, first, 7)
	for i := range first {
		require.NotEqual(t, first[i], other[i], "race %d", i)
	}
	for range 20 {
		require.Equal(t, first, outcomes("1"))
	}
}

func TestAPatchThatDoesNotFitIsNamed(t *testing.T) {
	tree, err := build.Find(t.Context())
	require.NoError(t, err)
	patch := filepath.Join(t.TempDir(), "stale.patch")
	text := "--- a/go.mod\n+++ b/go.mod\n@@ -1 +1 @@\n-module gone\n+module other\n"
	require.NoError(t, os.WriteFile(patch, []byte(text), 0o600))
	_, err = tree.Overlay(t.Context(), t.TempDir(), patch)
	require.ErrorContains(t, err, "stale.patch no longer fits the source")
}
