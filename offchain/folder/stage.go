package folder

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nilchain/nilchain/internal/atomicfile"
)

// Stage is a temporary directory whose contents become a target's on Commit.
type Stage struct {
	root   *os.Root
	target string
	// inside is set if the target exists. It may be a mount point or someone's
	// working directory, so it is filled rather than replaced.
	inside bool
	done   bool
}

// NewStage starts a directory for target, which must be missing or empty. The
// caller defers Abort and calls Commit.
func NewStage(target string) (*Stage, error) {
	if target == "" {
		return nil, errors.New("the folder to write has no name")
	}
	s := &Stage{target: filepath.Clean(target)}
	parent := filepath.Dir(s.target)
	if _, err := os.Lstat(s.target); err == nil {
		if !isEmptyDir(s.target) {
			return nil, fmt.Errorf("%q exists and is not an empty folder", target)
		}
		parent, s.inside = s.target, true
	}
	temp := filepath.Join(parent, ".nilchain-"+rand.Text()[:12]+".tmp")
	if err := os.Mkdir(temp, fs.ModePerm); err != nil {
		return nil, fmt.Errorf("cannot write %q: %w", target, errors.Unwrap(err))
	}
	var err error
	if s.root, err = os.OpenRoot(temp); err != nil {
		return nil, errors.Join(err, os.Remove(temp))
	}
	return s, nil
}

func isEmptyDir(path string) bool {
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		return false
	}
	dir, err := os.Open(path)
	if err != nil {
		return false
	}
	defer dir.Close()
	_, err = dir.Readdirnames(1)
	return errors.Is(err, io.EOF)
}

// Root returns the directory to write in. No path can lead out of it.
func (s *Stage) Root() *os.Root { return s.root }

// Commit syncs everything written and moves it into place.
func (s *Stage) Commit() error {
	defer s.Abort()
	temp := s.root.Name()
	if err := errors.Join(syncTree(temp), s.root.Close()); err != nil {
		return err
	}
	var err error
	if s.inside {
		err = moveEntries(temp, s.target)
	} else {
		err = os.Rename(temp, s.target)
	}
	if err != nil {
		return err
	}
	s.Abort()
	return atomicfile.SyncDir(filepath.Dir(temp))
}

// moveEntries moves all that is in one directory to another, or nothing.
func moveEntries(from, to string) error {
	entries, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	for i, entry := range entries {
		path := filepath.Join(to, entry.Name())
		if _, err = os.Lstat(path); err == nil {
			err = fmt.Errorf("%q was created in the meantime", path)
		} else {
			err = os.Rename(filepath.Join(from, entry.Name()), path)
		}
		if err != nil {
			for _, moved := range entries[:i] {
				_ = os.RemoveAll(filepath.Join(to, moved.Name()))
			}
			return err
		}
	}
	return nil
}

// Abort removes the temporary directory. After Commit it does nothing.
func (s *Stage) Abort() {
	if !s.done {
		s.done = true
		_ = s.root.Close()
		_ = os.RemoveAll(s.root.Name())
	}
}
