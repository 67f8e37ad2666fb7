package folder

import (
	"os"

	"golang.org/x/sys/unix"
)

// syncTree syncs the directory's whole file system, which for thousands of new
// files is far quicker than syncing each.
func syncTree(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return os.NewSyscallError("syncfs", unix.Syncfs(int(dir.Fd())))
}
