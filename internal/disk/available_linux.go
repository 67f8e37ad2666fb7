package disk

import (
	"cmp"

	"golang.org/x/sys/unix"
)

// available counts blocks of Frsize. On Linux, Bsize is only the best size for a transfer, and is
// larger on some network and FUSE file systems.
func available(stat *unix.Statfs_t) uint64 {
	return stat.Bavail * uint64(cmp.Or(stat.Frsize, stat.Bsize))
}
