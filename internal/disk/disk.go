// Package disk asks the system about the disks that folders are on.
package disk

import "golang.org/x/sys/unix"

// Free returns the bytes that an ordinary user can still write to the disk that dir is on.
func Free(dir string) (uint64, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(dir, &stat); err != nil {
		return 0, err
	}
	return available(&stat), nil
}
