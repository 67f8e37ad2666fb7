// Package staging builds the files and folders that users ask for in a hidden folder beside their
// destination, so that they appear whole or not at all. That folder's name follows from the
// destination's, so the next run finds what a killed one has left, and resumes or removes it.
package staging

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	areaPrefix, areaSuffix = ".nilchain-", ".tmp"
	// CheckpointLife is how long interrupted work stays at a Checkpoint.
	CheckpointLife = 7 * 24 * time.Hour
)

// Area is a hidden folder that one process has to itself.
type Area struct{ lock *os.File }

// IsArea reports whether a name in a folder is that of an Area.
func IsArea(name string) bool {
	return strings.HasPrefix(name, areaPrefix) && strings.HasSuffix(name, areaSuffix)
}

// OpenArea returns the area for a name in a folder, with whatever an earlier run has left in it. If
// another process or user has that area, it returns a new one.
func OpenArea(dir, name string) (*Area, error) {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d/%s", os.Geteuid(), name))
	area, err := claim(filepath.Join(dir, fmt.Sprintf("%s%x%s", areaPrefix, sum[:6], areaSuffix)), true)
	if err != nil {
		area, err = claim(filepath.Join(dir, areaPrefix+rand.Text()[:12]+areaSuffix), false)
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return area, err
}

func claim(path string, shared bool) (*Area, error) {
	err := os.Mkdir(path, 0o700)
	made := err == nil
	if !made && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	lock, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	if !shared {
		return &Area{lock}, nil
	}
	err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if err != nil && made && !errors.Is(err, unix.EWOULDBLOCK) {
		_ = os.Remove(path) // This file system has no locks.
	}
	// Its last user may have removed it before letting go.
	opened, _ := lock.Stat()
	now, _ := os.Lstat(path)
	if err == nil && (!os.SameFile(opened, now) || !made && int(statOf(opened).Uid) != os.Geteuid()) {
		err = fs.ErrExist
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return &Area{lock}, nil
}

func statOf(info fs.FileInfo) *syscall.Stat_t {
	stat, _ := info.Sys().(*syscall.Stat_t)
	return stat
}

// Path is a place in the area.
func (a *Area) Path(name string) string { return filepath.Join(a.lock.Name(), name) }

// Content is where the file or folder is built.
func (a *Area) Content() string { return a.Path("content") }

// Remove deletes the area. It does nothing the second time, or after Suspend.
func (a *Area) Remove() {
	if _, err := a.lock.Stat(); err == nil {
		_ = os.RemoveAll(a.lock.Name())
		_ = a.lock.Close()
	}
}

// Checkpoint is where interrupted work waits, out of the user's way. The zero value keeps nothing.
type Checkpoint struct {
	Dir string
	// Key names the work, and is safe as a file's name.
	Key string
}

// Resume brings work back from a checkpoint, unless the area has some, and clears out what is too old.
func (a *Area) Resume(checkpoint Checkpoint) {
	if checkpoint.Dir == "" {
		return
	}
	// Without any of this, the work only starts from the beginning.
	entries, _ := os.ReadDir(checkpoint.Dir)
	for _, entry := range entries {
		path := filepath.Join(checkpoint.Dir, entry.Name())
		if _, err := os.Lstat(a.Content()); err != nil && entry.Name() == checkpoint.Key {
			_ = os.Rename(path, a.Content())
		}
		info, err := entry.Info()
		if err == nil && (entry.Name() == checkpoint.Key || time.Since(info.ModTime()) > CheckpointLife) {
			_ = os.RemoveAll(path)
		}
	}
}

// Suspend moves the work to a checkpoint, removes the area, and adds to cause that the work can be resumed. If
// the checkpoint is on another file system, the area stays instead.
func (a *Area) Suspend(checkpoint Checkpoint, cause error) error {
	defer a.Remove()
	if checkpoint.Dir == "" {
		return cause
	}
	path := filepath.Join(checkpoint.Dir, checkpoint.Key)
	if a.moveTo(path) != nil {
		_ = a.lock.Close()
		return &SuspendedError{cause, a.lock.Name()}
	}
	return &SuspendedError{cause, path}
}

// moveTo puts the content in the place of whatever is at path, dated now.
func (a *Area) moveTo(path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	if err := os.RemoveAll(path); err != nil {
		return err
	}
	now := time.Now()
	if err := os.Chtimes(a.Content(), now, now); err != nil {
		return err
	}
	return os.Rename(a.Content(), path)
}

// SuspendedError is a failure after which the work so far has been kept.
type SuspendedError struct {
	Cause error
	Path  string
}

func (e *SuspendedError) Error() string {
	cause := e.Cause.Error()
	if errors.Is(e.Cause, context.Canceled) {
		cause = "interrupted"
	}
	return fmt.Sprintf("%s; run it again to resume from %s", cause, e.Path)
}

func (e *SuspendedError) Unwrap() error { return e.Cause }
