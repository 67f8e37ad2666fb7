package folder

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

// Tree is a scanned directory.
type Tree struct {
	// Skipped lists the devices, sockets and named pipes, which have no bytes
	// to store. Tell the user of them.
	Skipped []string

	root    string
	entries []Entry
	sources []Source // one for each file among entries, in their order
	encoded int      // the length of entries in a manifest
}

// Scan lists a directory and hashes its files as HashFiles does. It follows no
// link within it, and fails if anything there cannot be read.
func Scan(ctx context.Context, dir string, progress func(bytes int)) (*Tree, error) {
	// Paths are joined by their text, which is sound only without links.
	root, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return nil, err
	}
	t := &Tree{root: root}
	if err := t.walk(ctx, ""); err != nil {
		return nil, err
	}
	slices.SortFunc(t.entries, func(a, b Entry) int { return strings.Compare(a.Path, b.Path) })
	var paths []string
	for _, e := range t.entries {
		if e.Kind.IsFile() {
			paths = append(paths, t.onDisk(e.Path))
		}
	}
	if t.sources, err = HashFiles(ctx, paths, progress); err != nil {
		return nil, err
	}
	sources := t.sources
	for i := range t.entries {
		e := &t.entries[i]
		if e.Kind.IsFile() {
			e.CID = sources[0].Digest.CID
			if sources[0].executable {
				e.Kind = Executable
			}
			sources = sources[1:]
		}
		t.encoded += e.encodedSize()
	}
	return t, nil
}

func (t *Tree) onDisk(path string) string { return filepath.Join(t.root, filepath.FromSlash(path)) }

// walk does not use io/fs, which refuses names that are not UTF-8.
func (t *Tree) walk(ctx context.Context, dir string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	children, err := os.ReadDir(t.onDisk(dir))
	if err != nil {
		return err
	}
	for _, child := range children {
		e := Entry{Path: path.Join(dir, child.Name())}
		if len(e.Path) > MaxPathBytes {
			return fmt.Errorf("%q: a path in a folder has at most %d bytes", e.Path, MaxPathBytes)
		}
		switch child.Type() {
		case 0:
			e.Kind = File
		case fs.ModeDir:
			e.Kind, err = Dir, t.walk(ctx, e.Path)
		case fs.ModeSymlink:
			e.Kind = Symlink
			e.Target, err = os.Readlink(t.onDisk(e.Path))
		default:
			t.Skipped = append(t.Skipped, e.Path)
			continue
		}
		if err != nil {
			return err
		}
		if t.entries = append(t.entries, e); len(t.entries) > MaxEntries {
			return fmt.Errorf("%q has more than %d files, folders and links; store it in parts", t.root, MaxEntries)
		}
	}
	return nil
}
