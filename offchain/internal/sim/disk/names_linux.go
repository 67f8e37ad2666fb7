//go:build amd64 || arm64

package disk

import (
	"encoding/binary"
	"syscall"

	"golang.org/x/sys/unix"
)

// The calls that make, move, remove and list names.

const (
	permissionBits = 0o7777
	umask          = 0o022
)

func (p place) create(kind uint32, permissions uintptr) *node {
	n := p.folder.disk.newNode(kind | uint32(permissions)&permissionBits&^umask)
	p.put(n)
	return n
}

func openat(s *System, r request) (int64, syscall.Errno) {
	flags := int(r.args[2])
	if flags&unix.O_PATH != 0 || flags&unix.O_TMPFILE == unix.O_TMPFILE {
		return 0, errUnsupported
	}
	create := flags&unix.O_CREAT != 0
	mustCreate := create && flags&unix.O_EXCL != 0
	p, errno := s.locate(r.args[0], r.text(0), flags&unix.O_NOFOLLOW == 0 && !mustCreate)
	switch {
	case errno != 0:
	case create && p.slash:
		errno = unix.EISDIR
	case mustCreate || create && p.node == nil:
		errno = p.checkVacant(false)
		if errno == 0 {
			p.node = p.create(unix.S_IFREG, r.args[3])
		}
	default:
		errno = openExisting(p, flags)
	}
	if errno != 0 {
		return 0, errno
	}
	return int64(s.open(p.node, flags&(unix.O_ACCMODE|unix.O_SYNC|settableFlags))), 0
}

func openExisting(p place, flags int) syscall.Errno {
	if errno := p.checkExists(); errno != 0 {
		return errno
	}
	switch {
	case flags&unix.O_DIRECTORY != 0 && !p.node.isFolder():
		return unix.ENOTDIR
	case p.node.isSymlink():
		return unix.ELOOP
	case p.node.isFolder() && flags&(unix.O_ACCMODE|unix.O_CREAT|unix.O_TRUNC) != 0:
		return unix.EISDIR
	case flags&unix.O_TRUNC != 0:
		p.node.truncate(0)
	}
	return 0
}

func closeDescriptor(s *System, r request) (int64, syscall.Errno) {
	s.release(r.args[0])
	return 0, 0
}

// vacancy locates a path at which something is to be made.
func (s *System) vacancy(at uintptr, path string, forFolder bool) (place, syscall.Errno) {
	p, errno := s.locate(at, path, false)
	if errno != 0 {
		return p, errno
	}
	return p, p.checkVacant(forFolder)
}

func mkdirat(s *System, r request) (int64, syscall.Errno) {
	p, errno := s.vacancy(r.args[0], r.text(0), true)
	if errno == 0 {
		p.create(unix.S_IFDIR, r.args[2])
	}
	return 0, errno
}

func symlinkat(s *System, r request) (int64, syscall.Errno) {
	target := r.text(0)
	if target == "" {
		return 0, unix.ENOENT
	}
	p, errno := s.vacancy(r.args[1], r.text(1), false)
	if errno == 0 {
		n := p.create(unix.S_IFLNK, 0)
		n.mode, n.target = n.mode|0o777, target
	}
	return 0, errno
}

func readlinkat(s *System, r request) (int64, syscall.Errno) {
	n, errno := s.find(r.args[0], r.text(0), unix.AT_SYMLINK_NOFOLLOW)
	if errno != 0 {
		return 0, errno
	}
	if !n.isSymlink() {
		return 0, unix.EINVAL
	}
	return int64(copy(r.buffer(1, 3), n.target)), 0
}

func linkat(s *System, r request) (int64, syscall.Errno) {
	if r.args[4] != 0 {
		return 0, errUnsupported
	}
	n, errno := s.find(r.args[0], r.text(0), unix.AT_SYMLINK_NOFOLLOW)
	if errno != 0 {
		return 0, errno
	}
	p, errno := s.vacancy(r.args[2], r.text(1), false)
	switch {
	case errno != 0:
		return 0, errno
	case n.disk != p.folder.disk:
		return 0, unix.EXDEV
	case n.isFolder():
		return 0, unix.EPERM
	}
	p.put(n)
	return 0, 0
}

func unlinkat(s *System, r request) (int64, syscall.Errno) {
	p, errno := s.locate(r.args[0], r.text(0), false)
	if errno != 0 {
		return 0, errno
	}
	if errno := p.checkExists(); errno != 0 {
		return 0, errno
	}
	folder := r.args[2]&unix.AT_REMOVEDIR != 0
	switch {
	case folder && p.name == ".":
		return 0, unix.EINVAL
	case folder && p.name == "..":
		return 0, unix.ENOTEMPTY
	case folder && p.folder == s.top:
		return 0, unix.EBUSY
	}
	if errno := p.node.checkRemovable(folder); errno != 0 {
		return 0, errno
	}
	p.put(nil)
	return 0, 0
}

// checkRemovable returns why n cannot be removed or replaced by a call that is about a folder, or is not.
func (n *node) checkRemovable(asFolder bool) syscall.Errno {
	switch {
	case asFolder && !n.isFolder():
		return unix.ENOTDIR
	case !asFolder && n.isFolder():
		return unix.EISDIR
	case len(n.entries) > 0:
		return unix.ENOTEMPTY
	}
	return 0
}

func renameat2(s *System, r request) (int64, syscall.Errno) {
	if r.args[4] != 0 {
		return 0, errUnsupported
	}
	return renameat(s, r)
}

func renameat(s *System, r request) (int64, syscall.Errno) {
	from, errno := s.locate(r.args[0], r.text(0), false)
	if errno != 0 {
		return 0, errno
	}
	to, errno := s.locate(r.args[2], r.text(1), false)
	if errno == 0 {
		errno = checkRename(from, to)
	}
	if errno == 0 && from.node != to.node {
		to.folder.disk.journal.apply(edit{to.folder, to.name, from.node}, edit{from.folder, from.name, nil})
	}
	return 0, errno
}

func checkRename(from, to place) syscall.Errno {
	switch {
	case from.folder.disk != to.folder.disk:
		return unix.EXDEV
	case from.isDots() || to.isDots():
		return unix.EBUSY
	case from.node == nil:
		return unix.ENOENT
	case !from.node.isFolder() && (from.slash || to.slash):
		return unix.ENOTDIR
	case to.checkWritable() != 0:
		return to.checkWritable()
	case to.folder.within(from.node):
		return unix.EINVAL
	case to.node == nil || to.node == from.node:
		return 0
	case from.folder.within(to.node):
		return unix.ENOTEMPTY
	}
	return to.node.checkRemovable(from.node.isFolder())
}

// getdents lists a folder in order of name, without "." and "..".
func getdents(f *descriptor, r request) (int64, syscall.Errno) {
	const nameOffset = 19 // in struct linux_dirent64
	switch {
	case !f.node.isFolder():
		return 0, unix.ENOTDIR
	case f.node.links == 0:
		return 0, unix.ENOENT
	case f.offset == 0:
		f.listing = sortedKeys(f.node.entries)
	}
	buffer, used := r.buffer(0, 2), 0
	for ; f.offset < int64(len(f.listing)); f.offset++ {
		name := f.listing[f.offset]
		n := f.node.entries[name]
		if n == nil {
			continue
		}
		length := (nameOffset + len(name) + 1 + 7) &^ 7
		if length > len(buffer) {
			return 0, unix.EINVAL
		}
		if used+length > len(buffer) {
			break
		}
		record := buffer[used : used+length]
		clear(record)
		binary.LittleEndian.PutUint64(record, n.inode)
		binary.LittleEndian.PutUint64(record[8:], uint64(f.offset+1))
		binary.LittleEndian.PutUint16(record[16:], uint16(length))
		record[18] = byte(n.mode >> 12)
		copy(record[nameOffset:], name)
		used += length
	}
	return int64(used), 0
}
