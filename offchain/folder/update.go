package folder

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"github.com/nilchain/nilchain/internal/staging"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// ErrInTheWay reports a folder that Update may not remove, where the stored folder has a file or a link.
var ErrInTheWay = errors.New("in the way of a file, and holds things that are not known to be stored")

// UpdateOptions are the optional settings of Update.
type UpdateOptions struct {
	// Partial is as for Resume.
	Partial string
	// Delete removes all that the manifest lacks, but for special files and what cannot be read.
	Delete bool
	// Earlier returns other versions of the folder that are still stored. What the manifest lacks is removed
	// if one of those has it unchanged. It is called only if there is such an entry.
	Earlier func() []*Manifest
	// Progress is told of the directory's bytes as they are read, from several goroutines.
	Progress func(bytes int)
}

// Changes is what Update has done.
type Changes struct {
	// Written counts the files and links that were added or replaced, and Removed the entries that are gone.
	Written, Removed int
	// Left lists what the directory has besides the folder.
	Left []string
}

// Update brings a directory to the manifest's content, and fetches only the files that it has nowhere. home and
// open are as for Restore. Nothing there changes until all those have been fetched, checked and synced. Each
// file is then replaced in one step, so an Update that is interrupted can be run again.
func (m *Manifest) Update(
	ctx context.Context, target string, home piece.CID, open RangeFunc, options UpdateOptions,
) (Changes, error) {
	if _, err := os.Lstat(target); errors.Is(err, fs.ErrNotExist) {
		return Changes{Written: m.count(isNotDir)}, m.Resume(ctx, target, options.Partial, home, open)
	}
	root, err := os.OpenRoot(target)
	if err != nil {
		return Changes{}, fmt.Errorf("only a folder can be updated: %w", err)
	}
	defer root.Close()
	d, err := m.differenceFrom(ctx, target, options)
	if err != nil {
		return Changes{}, err
	}
	area, err := staging.OpenArea(target, "update")
	if err != nil {
		return Changes{}, fmt.Errorf("cannot write in %q: %w", target, err)
	}
	defer area.Remove()
	u := &update{difference: d, wanted: m, root: root, area: area}
	checkpoint := staging.Checkpoint{Dir: options.Partial, Key: home.String() + "-update"}
	if err := u.stage(ctx, checkpoint, home, open); err != nil {
		return Changes{}, err
	}
	if err := u.apply(ctx); err != nil {
		return Changes{}, fmt.Errorf("%w; the folder is partly updated, so run it again", err)
	}
	area.Remove()
	if err := m.finishFolders(ctx, target, false); err != nil {
		return Changes{}, err
	}
	return Changes{d.lacking.count(isNotDir), len(d.doomed), d.left}, syncTree(target)
}

func (m *Manifest) count(chosen func(*Entry) bool) (n int) {
	for i := range m.entries {
		if chosen(&m.entries[i]) {
			n++
		}
	}
	return n
}

// update is one Update. Its area is at the top of its root.
type update struct {
	*difference
	wanted *Manifest
	root   *os.Root
	area   *staging.Area
}

// staged is where an entry waits, as a path in the root.
func (u *update) staged(at string) string {
	content := u.area.Content()
	return path.Join(filepath.Base(filepath.Dir(content)), filepath.Base(content), at)
}

// stage writes all that the directory lacks to the area.
func (u *update) stage(ctx context.Context, checkpoint staging.Checkpoint, home piece.CID, open RangeFunc) error {
	u.area.Resume(checkpoint)
	if err := u.root.MkdirAll(u.staged(""), fs.ModePerm); err != nil {
		return err
	}
	stage, err := os.OpenRoot(u.area.Content())
	if err != nil {
		return err
	}
	defer stage.Close()
	for _, e := range u.lacking.byPlace() {
		if twin, found := u.twins[e.CID]; found {
			// The restoration checks the copy, and fetches the file if that is no good.
			_ = u.copyTwin(ctx, twin, stage, e)
		}
	}
	r := &restoration{Manifest: u.lacking, root: stage, home: home, open: open}
	if err := r.fill(ctx); err != nil {
		return r.suspend(ctx, u.area, checkpoint, err)
	}
	return syncTree(u.area.Content())
}

func (u *update) copyTwin(ctx context.Context, twin string, stage *os.Root, e *Entry) error {
	from, err := u.root.Open(twin)
	if err != nil {
		return err
	}
	defer from.Close()
	if err := stage.MkdirAll(path.Dir(e.Path), fs.ModePerm); err != nil {
		return err
	}
	r := &restoration{root: stage}
	return r.create(e, func(w *staging.Sparse) error {
		_, err := io.Copy(w, watchedReader{ctx: ctx, reader: from})
		return err
	})
}

func (u *update) apply(ctx context.Context) error {
	if err := u.openFolders(ctx); err != nil {
		return err
	}
	for i := range u.doomed {
		if err := u.root.Remove(u.doomed[i].Path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return restoreError(&u.doomed[i], err)
		}
	}
	if err := u.lacking.each(ctx, u.place); err != nil {
		return err
	}
	return u.wanted.each(ctx, u.correct)
}

// openFolders lets their owner change the folders that will be given their modes at the end, or be removed.
func (u *update) openFolders(ctx context.Context) error {
	doomed := map[string]bool{}
	for _, e := range u.doomed {
		doomed[e.Path] = true
	}
	return u.local.each(ctx, func(e *Entry) error {
		_, wanted := u.wanted.Lookup(e.Path)
		if e.Kind != Dir || e.Mode&ownerOnly == ownerOnly ||
			!doomed[e.Path] && (!wanted || !u.wanted.KeepsAttributes()) {
			return nil
		}
		return u.root.Chmod(e.Path, e.Mode|ownerOnly)
	})
}

// place moves an entry from the area into the directory, or makes a folder there.
func (u *update) place(e *Entry) error {
	info, err := u.root.Lstat(e.Path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = nil
	case err != nil:
	case info.IsDir() && e.Kind == Dir:
		return nil
	case info.IsDir() || e.Kind == Dir:
		err = u.root.Remove(e.Path)
	case info.Mode().IsRegular() && e.Kind.IsFile() && !u.wanted.KeepsAttributes():
		err = u.root.Chmod(u.staged(e.Path), modeFor(e.Kind, info.Mode()))
	}
	switch {
	case err != nil:
		return err
	case e.Kind == Dir:
		return u.root.Mkdir(e.Path, u.wanted.newFolderMode())
	default:
		return u.root.Rename(u.staged(e.Path), e.Path)
	}
}

// correct gives a file or a link that was there already its mode and time.
func (u *update) correct(e *Entry) error {
	local, _ := u.local.Lookup(e.Path)
	switch {
	case e.Kind == Dir || !u.local.has(*e):
		return nil
	case u.wanted.KeepsAttributes() && local.Attributes != e.Attributes:
		return e.setAttributes(u.root)
	case local.Kind != e.Kind:
		return u.root.Chmod(e.Path, modeFor(e.Kind, local.Mode))
	default:
		return nil
	}
}

// modeFor returns a mode that is changed only as far as a public folder's file needs: in whether it can be run.
func modeFor(kind Kind, mode fs.FileMode) fs.FileMode {
	switch mode = mode.Perm(); {
	case kindOf(mode) == kind:
		return mode
	case kind == Executable:
		return mode | 0o100 | mode&0o044>>2
	default:
		return mode &^ 0o111
	}
}
