package pack

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"
)

// Errors that callers act on. Test for them with errors.Is.
var (
	// ErrNotFound means that the key or commit is not in the store.
	ErrNotFound = errors.New("not found in the store")
	// ErrCorrupt means that an object is damaged or its file is gone. Other
	// objects are unaffected, and putting the key again heals it.
	ErrCorrupt = errors.New("stored data is corrupt")
	// ErrMapDamaged comes with ErrCorrupt when the damage is to a node of the
	// map, which Repair can rebuild. The values under it may be intact.
	ErrMapDamaged = errors.New("damaged map node")
	// ErrLocked means that the store already has a writer.
	ErrLocked = errors.New("the store is open in another writer")
	// ErrNoSpace means that the disk is full. The store is intact.
	ErrNoSpace = errors.New("the disk is full")
	// ErrCollected means that a commit is older than the store still keeps.
	ErrCollected = errors.New("the commit has been collected")
	// ErrReadOnly means that a follower was asked to change the store.
	ErrReadOnly = errors.New("the store is open read-only")
	// ErrClosed means that Close has been called.
	ErrClosed = errors.New("the store is closed")
)

var errNoStore error = noStoreError{}

type noStoreError struct{}

func (noStoreError) Error() string { return "there is no store in this folder" }
func (noStoreError) Unwrap() error { return fs.ErrNotExist }

func corruptf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrCorrupt, fmt.Sprintf(format, args...))
}

// classify marks the operating system's ways of saying "full" as ErrNoSpace.
func classify(err error) error {
	if (errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)) && !errors.Is(err, ErrNoSpace) {
		return fmt.Errorf("%w: %w", ErrNoSpace, err)
	}
	return err
}

func isFull(err error) bool { return errors.Is(classify(err), ErrNoSpace) }

// IsLost reports whether a read of the store failed because the value is missing or damaged.
func IsLost(err error) bool { return errors.Is(err, ErrNotFound) || errors.Is(err, ErrCorrupt) }
