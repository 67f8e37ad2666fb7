//go:build !linux

package disk

import "golang.org/x/sys/unix"

// available counts blocks of Bsize, which on macOS is the unit of all counts.
func available(stat *unix.Statfs_t) uint64 { return stat.Bavail * uint64(stat.Bsize) }
