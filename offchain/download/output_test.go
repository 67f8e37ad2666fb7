package download

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/staging"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

func TestOutputReplacesOnlyOnCommit(t *testing.T) {
	dir := t.TempDir()
	target, link := filepath.Join(dir, "target"), filepath.Join(dir, "link")
	require.NoError(t, os.WriteFile(target, []byte("old"), 0o600))
	require.NoError(t, os.Symlink(target, link))
	content := bytes.Repeat([]byte("0123456"), (mdu.UserBytes+32<<20)/7+2)
	for _, want := range [][]byte{[]byte("old"), content} {
		out, err := openOutput(link, staging.Checkpoint{})
		require.NoError(t, err)
		// An aligned write, then one that is not.
		for _, part := range [][]byte{content[:mdu.UserBytes], content[mdu.UserBytes:]} {
			n, err := out.Write(part)
			require.NoError(t, err)
			require.Equal(t, len(part), n)
		}
		if len(want) == len(content) {
			require.NoError(t, out.Commit())
		}
		out.Abort()

		got, err := os.ReadFile(target)
		require.NoError(t, err)
		require.True(t, bytes.Equal(want, got))
		entries, err := os.ReadDir(dir)
		require.NoError(t, err)
		require.Len(t, entries, 2)
	}
	info, err := os.Stat(target)
	require.NoError(t, err)
	require.EqualValues(t, 0o600, info.Mode())

	_, err = openOutput(dir, staging.Checkpoint{})
	require.ErrorContains(t, err, "is a directory")
}
