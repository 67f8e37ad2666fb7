package folder

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Attributes are what a private folder keeps of an entry besides its content.
type Attributes struct {
	// Mode has the permissions, the sticky bit, and a folder's set-group-ID bit. Owners are not kept, so a file's
	// set-ID bits would come back as those of whoever restores it.
	Mode     fs.FileMode
	Modified time.Time
}

const unixSticky, unixSetgid = 0o1000, 0o2000

const ownerOnly fs.FileMode = 0o700

// newFolderMode keeps others out of a private folder's folders until those get their own modes.
func (m *Manifest) newFolderMode() fs.FileMode {
	if m.KeepsAttributes() {
		return ownerOnly
	}
	return fs.ModePerm
}

func attributesOf(info fs.FileInfo) Attributes {
	kept := fs.ModePerm | fs.ModeSticky
	if info.IsDir() {
		kept |= fs.ModeSetgid
	}
	modified := info.ModTime()
	return Attributes{info.Mode() & kept, time.Unix(modified.Unix(), int64(modified.Nanosecond()))}
}

// UnixMode returns the mode as chmod takes it.
func (a Attributes) UnixMode() uint16 {
	mode := uint16(a.Mode.Perm())
	if a.Mode&fs.ModeSticky != 0 {
		mode |= unixSticky
	}
	if a.Mode&fs.ModeSetgid != 0 {
		mode |= unixSetgid
	}
	return mode
}

// modeFromUnix overlooks the bits that are never kept.
func modeFromUnix(bits uint16) fs.FileMode {
	mode := fs.FileMode(bits).Perm()
	if bits&unixSticky != 0 {
		mode |= fs.ModeSticky
	}
	if bits&unixSetgid != 0 {
		mode |= fs.ModeSetgid
	}
	return mode
}

// setAttributes gives them to the entries that are chosen, and to what a folder holds before the folder, which
// its mode may close. A public folder has none to give.
func (m *Manifest) setAttributes(ctx context.Context, root *os.Root, chosen func(*Entry) bool) error {
	if !m.KeepsAttributes() {
		return nil
	}
	for i := range slices.Backward(m.entries) {
		e := &m.entries[i]
		if err := ctx.Err(); err != nil {
			return err
		}
		if !chosen(e) {
			continue
		}
		if err := e.setAttributes(root); err != nil {
			return restoreError(e, err)
		}
	}
	return nil
}

func isDir(e *Entry) bool    { return e.Kind == Dir }
func isNotDir(e *Entry) bool { return e.Kind != Dir }

// setAttributes does not use Root.Chtimes, which would follow a link.
func (e *Entry) setAttributes(root *os.Root) error {
	modified, err := unix.TimeToTimespec(e.Modified)
	if err != nil {
		return err
	}
	parent, err := root.Open(path.Dir(e.Path))
	if err != nil {
		return err
	}
	defer parent.Close()
	times := []unix.Timespec{unix.NsecToTimespec(time.Now().UnixNano()), modified}
	err = unix.UtimesNanoAt(int(parent.Fd()), path.Base(e.Path), times, unix.AT_SYMLINK_NOFOLLOW)
	if err = unlessRefused(err); err != nil || e.Kind == Symlink {
		return err
	}
	return unlessRefused(root.Chmod(e.Path, e.Mode))
}

// unlessRefused overlooks a file system that has no modes or times, such as FAT. A backup is still worth having there.
func unlessRefused(err error) error {
	if errors.Is(err, unix.EPERM) || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

// finishFolders gives the folders at a target their attributes, and with top the target too. That comes last,
// since moving a folder's entries changes its time, and its mode may forbid it.
func (m *Manifest) finishFolders(ctx context.Context, target string, top bool) error {
	if !m.KeepsAttributes() {
		return nil
	}
	root, err := os.OpenRoot(target)
	if err != nil {
		return err
	}
	defer root.Close()
	// The folder is in place, so an interruption would only leave it half finished.
	if err := m.setAttributes(context.WithoutCancel(ctx), root, isDir); err != nil || !top {
		return err
	}
	self := Entry{Path: ".", Kind: Dir, Attributes: m.private.top}
	return self.setAttributes(root)
}
