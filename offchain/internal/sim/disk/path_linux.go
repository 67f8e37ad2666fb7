//go:build amd64 || arm64

package disk

import (
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	maxName     = 255
	maxSymlinks = 40
	// workingFolder is AT_FDCWD as an argument.
	workingFolder = ^uintptr(-unix.AT_FDCWD - 1)
)

// place is where a path leads.
type place struct {
	folder *node
	name   string // may be "." or ".."
	node   *node  // nil if the folder has no such name
	slash  bool   // the path ends in a slash, so it must be a folder's
}

func (p place) isDots() bool { return p.name == "." || p.name == ".." }

// descriptor returns an open descriptor whose disk is not cut.
func (s *System) descriptor(number uintptr) (*descriptor, syscall.Errno) {
	f := s.descriptors[number]
	if f == nil || f.node.disk.cut {
		return nil, unix.EIO
	}
	return f, 0
}

// locate follows a path from the folder that is open as at. Its last element need not exist, and is followed on
// request if it is a symbolic link. A path that leads out of the simulated disks gives EXDEV.
func (s *System) locate(at uintptr, path string, follow bool) (place, syscall.Errno) {
	var start *node
	switch {
	case path == "":
		return place{}, unix.ENOENT
	case path[0] == '/':
	case at < firstDescriptor || at >= s.nextDescriptor:
		return place{}, unix.EXDEV
	default:
		f, errno := s.descriptor(at)
		if errno != 0 {
			return place{}, errno
		}
		start = f.node
	}
	symlinks := 0
	return s.resolve(start, path, follow, &symlinks)
}

func (s *System) resolve(folder *node, path string, follow bool, symlinks *int) (place, syscall.Errno) {
	slash := strings.HasSuffix(path, "/")
	if path[0] == '/' {
		rest, ok := strings.CutPrefix(path, mountPoint)
		if !ok || rest != "" && rest[0] != '/' {
			return place{}, unix.EXDEV
		}
		folder, path = s.top, rest
	}
	path = strings.Trim(path, "/")
	for {
		name, rest, more := strings.Cut(path, "/")
		p, errno := lookUp(folder, name)
		if errno == 0 && p.node != nil && p.node.isSymlink() && (more || follow) {
			*symlinks++
			if *symlinks > maxSymlinks {
				return place{}, unix.ELOOP
			}
			p, errno = s.resolve(folder, p.node.target, true, symlinks)
		}
		if errno != 0 || !more {
			p.slash = p.slash || slash
			return p, errno
		}
		if p.node == nil {
			return place{}, unix.ENOENT
		}
		folder, path = p.node, rest
	}
}

func lookUp(folder *node, name string) (place, syscall.Errno) {
	p := place{folder: folder, name: name}
	switch {
	case !folder.isFolder():
		return p, unix.ENOTDIR
	case len(name) > maxName:
		return p, unix.ENAMETOOLONG
	case name == "" || name == ".":
		p.name, p.node = ".", folder
	case name == ".." && folder.parent == nil:
		return p, unix.EXDEV
	case name == "..":
		p.node = folder.parent
	default:
		p.node = folder.entries[name]
	}
	if p.node != nil && p.node.disk.cut {
		return p, unix.EIO
	}
	return p, 0
}

// find returns the node at a path. It heeds the flags AT_SYMLINK_NOFOLLOW and AT_EMPTY_PATH.
func (s *System) find(at uintptr, path string, flags uintptr) (*node, syscall.Errno) {
	if path == "" && flags&unix.AT_EMPTY_PATH != 0 {
		f, errno := s.descriptor(at)
		if errno != 0 {
			return nil, errno
		}
		return f.node, 0
	}
	p, errno := s.locate(at, path, flags&unix.AT_SYMLINK_NOFOLLOW == 0 || strings.HasSuffix(path, "/"))
	if errno == 0 {
		errno = p.checkExists()
	}
	return p.node, errno
}

func (p place) checkExists() syscall.Errno {
	switch {
	case p.node == nil:
		return unix.ENOENT
	case p.slash && !p.node.isFolder():
		return unix.ENOTDIR
	}
	return 0
}

// checkWritable returns why the entries of the place's folder cannot change, or 0.
func (p place) checkWritable() syscall.Errno {
	switch {
	case p.folder.links == 0:
		return unix.ENOENT
	case p.folder.parent == nil:
		return unix.EROFS
	}
	return 0
}

// checkVacant returns why a folder, or something else, cannot be made at the place, or 0.
func (p place) checkVacant(forFolder bool) syscall.Errno {
	switch {
	case p.node != nil:
		return unix.EEXIST
	case p.slash && !forFolder:
		return unix.ENOENT
	}
	return p.checkWritable()
}

// put makes the place's name stand for n, or for nothing.
func (p place) put(n *node) { p.folder.disk.journal.apply(edit{p.folder, p.name, n}) }
