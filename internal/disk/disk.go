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

// CheckWritable returns the reason if no file can be made in dir, as when its disk has turned read-only.
func CheckWritable(dir string) error { return unix.Access(dir, unix.W_OK) }

// Device returns a number that is the same for all folders on one file system.
func Device(dir string) (uint64, error) {
	var stat unix.Stat_t
	if err := unix.Stat(dir, &stat); err != nil {
		return 0, err
	}
	return uint64(stat.Dev), nil //nolint:unconvert // It is narrower on macOS.
}
