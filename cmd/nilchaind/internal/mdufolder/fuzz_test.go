package mdufolder_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/mdufolder"
)

func FuzzManifest(f *testing.F) {
	stored := encode(f, []byte("a small file"))
	path := filepath.Join(stored.dir, "manifest.json")
	seed, err := os.ReadFile(path)
	require.NoError(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		require.NoError(t, os.WriteFile(path, data, 0o600))
		if cid, _, err := mdufolder.ReadRoots(stored.dir); err == nil {
			require.Equal(t, stored.cid.Root, cid.Root)
		}
	})
}
