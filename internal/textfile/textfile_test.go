package textfile

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestLegacyCodePageIsNamed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a.toml")
	require.NoError(t, os.WriteFile(path, []byte("a = 1\r\n# caf\xe9\r\n"), 0o600))
	_, err := Read(path)
	require.ErrorContains(t, err, "a.toml, line 2: this is not UTF-8")
}
