package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/staging"
)

// movingName, in a stage's area, lists what Commit is moving into a target that exists.
const movingName = "moving"

// ErrOccupied reports a target that is neither missing nor empty.
var ErrOccupied = errors.New("exists and is not an empty folder")

// Stage is a temporary directory whose contents become a target's on Commit.
type Stage struct {
	area   *staging.Area
	root   *os.Root
	target string
	// inside is set if the target exists. It may be a mount point or someone's
	// working directory, so it is filled rather than replaced.
	inside bool
}

// NewStage starts a directory for target, which must be missing or empty. It
// removes what a process that was killed has left there. The caller defers Abort
// and calls Commit.
func NewStage(target string) (*Stage, error) {
	return openStage(target, func(area *staging.Area) error { return os.RemoveAll(area.Content()) })
}

// openStage lets prepare decide what becomes of earlier work.
func openStage(target string, prepare func(*staging.Area) error) (_ *Stage, err error) {
	if target == "" {
		return nil, errors.New("the folder to write has no name")
	}
	s := &Stage{target: filepath.Clean(target)}
	parent, name := filepath.Dir(s.target), filepath.Base(s.target)
	occupied := fmt.Errorf("%q %w", target, ErrOccupied)
	if _, err := os.Lstat(s.target); err == nil {
		if info, err := os.Stat(s.target); err != nil || !info.IsDir() {
			return nil, occupied
		}
		parent, name, s.inside = s.target, ".", true
	}
	if s.area, err = staging.OpenArea(parent, name); err != nil {
		return nil, fmt.Errorf("cannot write %q: %w", target, err)
	}
	s.takeBack()
	if s.inside && !isEmptyDir(s.target) {
		s.area.Remove()
		return nil, occupied
	}
	if err = prepare(s.area); err == nil {
		if info, err := os.Lstat(s.area.Content()); err == nil && !info.IsDir() {
			_ = os.Remove(s.area.Content()) // If it stays, the next step fails.
		}
		err = os.MkdirAll(s.area.Content(), fs.ModePerm)
	}
	if err == nil {
		s.root, err = os.OpenRoot(s.area.Content())
	}
	if err != nil {
		s.area.Remove()
		return nil, err
	}
	return s, nil
}

// isEmptyDir overlooks areas, and the folder that a new file system has.
func isEmptyDir(path string) bool {
	entries, err := os.ReadDir(path)
	return err == nil && !slices.ContainsFunc(entries, func(e fs.DirEntry) bool {
		return !staging.IsArea(e.Name()) && (e.Name() != "lost+found" || !e.IsDir())
	})
}

// Root returns the directory to write in. No path can lead out of it.
func (s *Stage) Root() *os.Root { return s.root }

// Commit syncs everything written and moves it into place.
func (s *Stage) Commit() error {
	defer s.Abort()
	temp, parent := s.area.Content(), filepath.Dir(s.target)
	if err := errors.Join(syncTree(temp), s.root.Close()); err != nil {
		return err
	}
	var err error
	if s.inside {
		parent, err = s.target, s.moveEntries()
	} else {
		err = os.Rename(temp, s.target)
	}
	if err != nil {
		return err
	}
	s.Abort()
	return atomicfile.SyncDir(parent)
}

// moveEntries moves all of the stage into the target, or nothing.
func (s *Stage) moveEntries() error {
	entries, err := os.ReadDir(s.area.Content())
	if err != nil {
		return err
	}
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	if err := atomicfile.Write(s.area.Path(movingName), []byte(strings.Join(names, "/")), 0o600); err != nil {
		return err
	}
	for _, name := range names {
		path := filepath.Join(s.target, name)
		if _, err = os.Lstat(path); err == nil {
			err = fmt.Errorf("%q is in the way", path)
		} else {
			err = os.Rename(filepath.Join(s.area.Content(), name), path)
		}
		if err != nil {
			s.takeBack()
			return err
		}
	}
	return os.Remove(s.area.Path(movingName))
}

// takeBack undoes a moveEntries that did not finish, in this process or another.
func (s *Stage) takeBack() {
	names, _ := os.ReadFile(s.area.Path(movingName)) // Usually there is none.
	for name := range strings.SplitSeq(string(names), "/") {
		staged := filepath.Join(s.area.Content(), name)
		if _, err := os.Lstat(staged); errors.Is(err, fs.ErrNotExist) && name != "" {
			_ = os.Rename(filepath.Join(s.target, name), staged)
		}
	}
	_ = os.Remove(s.area.Path(movingName))
}

// Abort removes the temporary directory. After Commit it does nothing.
func (s *Stage) Abort() {
	_ = s.root.Close()
	s.area.Remove()
}
