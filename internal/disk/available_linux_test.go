package disk

import (
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func TestFreeBlocksAreCountedInFragments(t *testing.T) {
	require.EqualValues(t, 10*4096, available(&unix.Statfs_t{Bavail: 10, Frsize: 4096, Bsize: 1 << 20}))
	require.EqualValues(t, 10*512, available(&unix.Statfs_t{Bavail: 10, Bsize: 512}), "no Frsize is given")
}
