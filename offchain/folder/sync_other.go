//go:build !linux

package folder

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// syncTree syncs every file and directory under a directory.
func syncTree(dir string) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.Type() == fs.ModeSymlink {
			return err
		}
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		return errors.Join(file.Sync(), file.Close())
	})
}
