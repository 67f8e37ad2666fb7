package folder

import (
	"errors"
	"os"
	"slices"
	"strings"
)

// steadyBytes bounds the copies that DropChanged keeps in memory.
const steadyBytes = 128 << 20

// DropChanged makes a tree fit to be planned again after reading it has failed for a cause. It moves the file
// that is to blame, and each other that has changed since the scan, to Failed, and returns how many that is.
//
// A folder that is in use would spoil the next try as well. So it also takes copies of the files that were
// modified last, which are the likeliest to change. Earlier plans and archives must no longer be used.
func (t *Tree) DropChanged(cause error) int {
	failed := map[string]error{}
	if unreadable, ok := errors.AsType[*unreadableError](cause); ok {
		failed[unreadable.path] = unreadable.cause
	}
	var loose []*Source
	room := uint64(steadyBytes)
	for _, source := range t.files() {
		switch size := source.Digest.CID.Size; {
		case source.held != nil:
			room -= min(room, size)
		case size > 0:
			loose = append(loose, source)
		}
	}
	slices.SortStableFunc(loose, func(a, b *Source) int { return b.attributes.Modified.Compare(a.attributes.Modified) })
	for _, source := range loose {
		info, err := os.Lstat(source.Path)
		if err == nil {
			err = source.check(info)
		}
		if size := source.Digest.CID.Size; err == nil && size <= min(room, maxHeld) {
			room -= size
			err = source.hold()
		}
		if err != nil {
			failed[source.Path] = err
		}
	}
	before := len(t.Failed)
	t.drop(failed)
	return len(t.Failed) - before
}

// drop moves files, given by their paths on disk, to Failed.
func (t *Tree) drop(failed map[string]error) {
	if len(failed) > 0 {
		t.entries = slices.DeleteFunc(slices.Clone(t.entries), func(e Entry) bool {
			cause := failed[t.onDisk(e.Path)]
			if cause != nil {
				t.Failed = append(t.Failed, failureOf(e.Path, cause))
			}
			return cause != nil
		})
		t.sources = slices.DeleteFunc(slices.Clone(t.sources), func(s Source) bool { return failed[s.Path] != nil })
	}
	slices.SortFunc(t.Failed, func(a, b Failure) int { return strings.Compare(a.Path, b.Path) })
}
