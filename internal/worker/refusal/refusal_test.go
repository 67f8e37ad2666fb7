package refusal

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func cidOf(t *testing.T, text string) piece.CID {
	cid, err := piece.Sum(strings.NewReader(text))
	require.NoError(t, err)
	return cid
}

func TestListFollowsItsFileAsPeopleWriteIt(t *testing.T) {
	path := filepath.Join(t.TempDir(), DefaultFile)
	list, a, b, c := Open(path), cidOf(t, "a"), cidOf(t, "b"), cidOf(t, "c")
	require.False(t, list.Refuses(a.Root))

	require.NoError(t, os.WriteFile(path, []byte("\xef\xbb\xbf# notices\r\n\r\n  "+a.V1()+"  # of May\r\nnonsense\r\n"+b.String()), 0o600))
	require.True(t, list.Refuses(a.Root) && list.Refuses(b.Root))
	require.ErrorContains(t, list.Current().Problem, "line 4")
	require.Same(t, list.Current(), list.Current())

	added, err := Add(path, []piece.Name{a.Name(), c.Name(), c.Name()})
	require.NoError(t, err)
	require.Equal(t, 1, added)
	require.Len(t, list.Current().Names, 3)

	require.NoError(t, os.Remove(path))
	require.NoError(t, os.Mkdir(path, 0o700))
	require.True(t, list.Refuses(c.Root), "a list that cannot be read refuses what it did")
	require.Error(t, list.Current().Problem)

	require.NoError(t, os.Remove(path))
	require.False(t, list.Refuses(c.Root))
	_, err = Add(path, []piece.Name{a.Name()})
	require.NoError(t, err)
	require.True(t, list.Refuses(a.Root))
	require.NoError(t, list.Current().Problem)
}
