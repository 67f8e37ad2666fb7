package disks

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/offchain/pack"
)

// Add makes the folder at an absolute path a disk. A folder that is one already keeps its shards: that
// is how a disk is moved to another path, taken out of draining, or brought to a new home.
func (h Home) Add(path string) error {
	_, err := h.edit(func(l *list) error { return h.add(l, path) })
	return err
}

func (h Home) add(l *list, path string) error {
	entry := listed{ID: idFor(path), Path: path, Role: Active}
	if path == h.Store {
		entry.Path = ""
	}
	for _, other := range l.Disks {
		otherPath := h.pathOf(other)
		switch {
		case other.ID == entry.ID && other.Role == Lost:
			return fmt.Errorf("%s was declared lost; empty it, or wait until its shards have been rebuilt", path)
		case other.ID == entry.ID && otherPath != path && markerIn(otherPath) == entry.ID:
			return fmt.Errorf("%s is the disk at %s, or a copy of it", path, otherPath)
		case other.ID == entry.ID || other.Role == Lost:
		case otherPath == path:
			return fmt.Errorf("a disk is listed at %s and is not there; mount it, "+
				"or declare it lost with `provider disk retire --lost`", path)
		case contains(otherPath, path) || contains(path, otherPath):
			return fmt.Errorf("%s and the disk at %s lie one inside the other", path, otherPath)
		}
	}
	if known := l.byID(entry.ID); known != nil {
		*known = entry
		return nil
	}
	if len(l.Disks) >= MaxDisks {
		return fmt.Errorf("a provider has at most %d disks", MaxDisks)
	}
	l.Disks = append(l.Disks, entry)
	return mark(path, entry.ID)
}

func contains(dir, path string) bool { return strings.HasPrefix(path, dir+string(filepath.Separator)) }

// mark makes the last folder of the path if need be, but no other: those are the mount's.
func mark(dir, id string) error {
	if markerIn(dir) == id {
		return nil
	}
	if err := os.Mkdir(dir, 0o750); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if err := atomicfile.Write(markerPath(dir, id), nil, 0o600); err != nil {
		return err
	}
	return atomicfile.SyncDir(filepath.Dir(dir))
}

// Drain has the provider move a disk's shards to its other disks.
func (h Home) Drain(path string) error {
	return h.change(path, func(l *list, d *listed) error {
		if !slices.ContainsFunc(l.Disks, func(other listed) bool { return other.Role == Active && other.ID != d.ID }) {
			return fmt.Errorf("there is no other disk to move the shards of %s to; add one first", path)
		}
		d.Role = Draining
		return nil
	})
}

// Retire takes a drained disk off the list.
func (h Home) Retire(path string) error {
	return h.change(path, func(_ *list, d *listed) error {
		if d.Role == Active || !h.lastReport()[d.ID].Empty {
			return fmt.Errorf("%s may still have shards; drain it and wait until it is drained, "+
				"or declare it lost with --lost", path)
		}
		d.Role = Retiring
		return nil
	})
}

// DeclareLost has the provider rebuild a disk's shards from its peers, onto its other disks.
func (h Home) DeclareLost(path string) error {
	return h.change(path, func(_ *list, d *listed) error {
		d.Role = Lost
		return nil
	})
}

func (h Home) change(path string, change func(*list, *listed) error) error {
	_, err := h.edit(func(l *list) error {
		var paths []string
		for i, d := range l.Disks {
			if d.Role == Lost {
				continue
			}
			paths = append(paths, h.pathOf(d))
			if h.pathOf(d) == path {
				return change(l, &l.Disks[i])
			}
		}
		return fmt.Errorf("%s is not one of the disks %q", path, paths)
	})
	return err
}

// StoreDirs lists the folders of the stores on every disk that is there.
func (h Home) StoreDirs() (dirs []string, _ error) {
	l, err := h.read()
	if err != nil {
		return nil, err
	}
	for _, d := range l.Disks {
		if d.Role == Lost {
			continue
		}
		path := h.pathOf(d)
		if markerIn(path) != d.ID && !pack.Exists(path) {
			return nil, fmt.Errorf("the disk at %s is missing: %w", path, fs.ErrNotExist)
		}
		numbers, err := storesIn(path)
		if err != nil {
			return nil, err
		}
		for _, number := range numbers {
			dirs = append(dirs, storeDir(path, number))
		}
	}
	return dirs, nil
}
