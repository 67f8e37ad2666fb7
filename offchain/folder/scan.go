package folder

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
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
	// Failed lists what was left out for an error. Tell the user of that too.
	Failed []Failure

	root    string
	top     Attributes
	entries []Entry
	sources []Source // one for each file among entries, in their order
}

// Failure is a file or a folder that vanished, changed or could not be read.
type Failure struct {
	// Path is as an Entry's.
	Path  string
	Cause error
}

// ScanOptions are the optional settings of ScanWith.
type ScanOptions struct {
	// Exclude reports whether to leave out an entry's path, and all that it holds.
	Exclude func(path string, isDir bool) bool
	// SkipErrors leaves out what cannot be read, and lists it in Tree.Failed.
	SkipErrors bool
	// Progress is as for HashFiles.
	Progress func(bytes int)
}

// Scan lists a directory and hashes its files as HashFiles does. It follows no
// link within it, and fails if anything there cannot be read.
func Scan(ctx context.Context, dir string, progress func(bytes int)) (*Tree, error) {
	return ScanWith(ctx, dir, ScanOptions{Progress: progress})
}

// ScanWith is Scan with options. An error that SkipErrors would overlook matches ErrUnreadable.
func ScanWith(ctx context.Context, dir string, options ScanOptions) (*Tree, error) {
	t, err := list(ctx, dir, options)
	if err != nil {
		return nil, err
	}
	for _, e := range t.entries {
		if e.Kind.IsFile() {
			t.sources = append(t.sources, Source{Path: t.onDisk(e.Path), noLink: true})
		}
	}
	failed, err := hashSources(ctx, t.sources, options)
	if err != nil {
		return nil, err
	}
	t.drop(failed)
	for e, source := range t.files() {
		e.CID, e.Kind, e.Attributes = source.Digest.CID, kindOf(source.attributes.Mode), source.attributes
	}
	return t, nil
}

// list returns a tree whose files have their sizes, but no roots and no sources.
func list(ctx context.Context, dir string, options ScanOptions) (*Tree, error) {
	// Paths are joined by their text, which is sound only without links.
	root, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return nil, err
	}
	info, err := os.Stat(root)
	if err != nil {
		return nil, err
	}
	children, err := os.ReadDir(root)
	if err != nil {
		return nil, err
	}
	t := &Tree{root: root, top: attributesOf(info)}
	if err := t.walk(ctx, "", children, options); err != nil {
		return nil, err
	}
	slices.SortFunc(t.entries, func(a, b Entry) int { return strings.Compare(a.Path, b.Path) })
	return t, nil
}

func (t *Tree) onDisk(path string) string { return filepath.Join(t.root, filepath.FromSlash(path)) }

// walk does not use io/fs, which refuses names that are not UTF-8.
func (t *Tree) walk(ctx context.Context, dir string, children []fs.DirEntry, options ScanOptions) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	for _, child := range children {
		at := path.Join(dir, child.Name())
		if options.Exclude != nil && options.Exclude(at, child.IsDir()) {
			continue
		}
		e, held, err := t.look(at)
		switch {
		case err != nil && !options.SkipErrors:
			return &unreadableError{t.onDisk(at), err}
		case err != nil:
			t.Failed = append(t.Failed, failureOf(at, err))
		case e.Kind == 0:
			t.Skipped = append(t.Skipped, at)
		case len(t.entries) == MaxEntries:
			return fmt.Errorf("%q has more than %d files, folders and links; store it in parts", t.root, MaxEntries)
		default:
			t.entries = append(t.entries, e)
			if err := t.walk(ctx, at, held, options); err != nil {
				return err
			}
		}
	}
	return nil
}

// look returns what is at a path, and a folder's children. A special file has no kind.
func (t *Tree) look(path string) (e Entry, children []fs.DirEntry, _ error) {
	if len(path) > MaxPathBytes {
		return e, nil, fmt.Errorf("%q: a path in a folder has at most %d bytes", path, MaxPathBytes)
	}
	info, err := os.Lstat(t.onDisk(path))
	if err != nil {
		return e, nil, err
	}
	e = Entry{Path: path, Kind: kindOf(info.Mode()), Attributes: attributesOf(info)}
	switch e.Kind {
	case Dir:
		children, err = os.ReadDir(t.onDisk(path))
	case Symlink:
		e.Target, err = os.Readlink(t.onDisk(path))
	case File, Executable:
		e.CID.Size = uint64(info.Size())
	}
	return e, children, err
}

func kindOf(mode fs.FileMode) Kind {
	switch {
	case mode.IsDir():
		return Dir
	case mode.Type() == fs.ModeSymlink:
		return Symlink
	case !mode.IsRegular():
		return 0
	case mode&0o100 != 0:
		return Executable
	default:
		return File
	}
}

// failureOf leaves the path on disk out of the cause.
func failureOf(path string, cause error) Failure {
	if pathErr, ok := errors.AsType[*fs.PathError](cause); ok {
		cause = pathErr.Err
	} else if errors.Is(cause, ErrChanged) {
		cause = ErrChanged
	}
	return Failure{path, cause}
}

// files pairs each file with its source.
func (t *Tree) files() iter.Seq2[*Entry, *Source] {
	return func(yield func(*Entry, *Source) bool) {
		next := 0
		for i := range t.entries {
			if !t.entries[i].Kind.IsFile() {
				continue
			}
			if !yield(&t.entries[i], &t.sources[next]) {
				return
			}
			next++
		}
	}
}

// Entries returns the entries in the byte order of their paths. The caller must not change them.
func (t *Tree) Entries() []Entry { return t.entries }

// Files returns each file with a reader of its bytes.
func (t *Tree) Files() iter.Seq2[Entry, io.ReaderAt] {
	return func(yield func(Entry, io.ReaderAt) bool) {
		for e, source := range t.files() {
			if !yield(*e, source) {
				return
			}
		}
	}
}

// publicEntries returns a copy of the entries without their attributes.
func (t *Tree) publicEntries() []Entry {
	entries := slices.Clone(t.entries)
	for i := range entries {
		entries[i].Attributes = Attributes{}
	}
	return entries
}
