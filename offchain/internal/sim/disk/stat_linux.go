//go:build amd64 || arm64

package disk

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// The calls that read and change attributes.

// assign sets a field whose width depends on the architecture.
func assign[T uint32 | uint64](field *T, value int) { *field = T(value) }

func (n *node) stat() unix.Stat_t {
	stat := unix.Stat_t{
		Dev: n.disk.device, Ino: n.inode, Mode: n.mode, Uid: n.owner, Gid: n.group,
		Size:    n.content.size + int64(len(n.target)),
		Blksize: pageSize, Blocks: n.content.allocated.count() * (pageSize / 512),
		Atim: unix.NsecToTimespec(n.accessed),
		Mtim: unix.NsecToTimespec(n.modified),
		Ctim: unix.NsecToTimespec(n.changed),
	}
	assign(&stat.Nlink, n.links)
	return stat
}

func fstat(f *descriptor, r request) (int64, syscall.Errno) {
	*(*unix.Stat_t)(r.pointers[0]) = f.node.stat()
	return 0, 0
}

func fstatat(s *System, r request) (int64, syscall.Errno) {
	n, errno := s.find(r.args[0], r.text(0), r.args[3])
	if errno == 0 {
		*(*unix.Stat_t)(r.pointers[1]) = n.stat()
	}
	return 0, errno
}

func (d *Disk) stat() unix.Statfs_t {
	const inodes = 1 << 32
	free := uint64(d.freePages())
	return unix.Statfs_t{
		Type: unix.TMPFS_MAGIC, Bsize: pageSize, Frsize: pageSize, Namelen: maxName,
		Blocks: uint64(d.capacity / pageSize), Bfree: free, Bavail: free, Files: inodes, Ffree: inodes,
		Fsid: unix.Fsid{Val: [2]int32{int32(d.device)}},
	}
}

func fstatfs(f *descriptor, r request) (int64, syscall.Errno) {
	*(*unix.Statfs_t)(r.pointers[0]) = f.node.disk.stat()
	return 0, 0
}

func statfs(s *System, r request) (int64, syscall.Errno) {
	n, errno := s.find(workingFolder, r.text(0), 0)
	if errno == 0 {
		*(*unix.Statfs_t)(r.pointers[1]) = n.disk.stat()
	}
	return 0, errno
}

func faccessat(s *System, r request) (int64, syscall.Errno) {
	r.args[3] = 0
	return faccessat2(s, r)
}

func faccessat2(s *System, r request) (int64, syscall.Errno) {
	n, errno := s.find(r.args[0], r.text(0), r.args[3])
	if errno == 0 && n == s.top && r.args[2]&unix.W_OK != 0 {
		return 0, unix.EROFS
	}
	return 0, errno
}

func (n *node) chmod(permissions uintptr) syscall.Errno {
	if n.isSymlink() {
		return unix.EOPNOTSUPP
	}
	n.mode = n.mode&^permissionBits | uint32(permissions)&permissionBits
	n.changed = time.Now().UnixNano()
	return 0
}

func fchmod(f *descriptor, r request) (int64, syscall.Errno) { return 0, f.node.chmod(r.args[1]) }

func fchmodat(s *System, r request) (int64, syscall.Errno) {
	r.args[3] = 0
	return fchmodat2(s, r)
}

func fchmodat2(s *System, r request) (int64, syscall.Errno) {
	n, errno := s.find(r.args[0], r.text(0), r.args[3])
	if errno != 0 {
		return 0, errno
	}
	return 0, n.chmod(r.args[2])
}

func (n *node) chown(owner, group uintptr) {
	if int32(owner) != -1 {
		n.owner = uint32(owner)
	}
	if int32(group) != -1 {
		n.group = uint32(group)
	}
	n.changed = time.Now().UnixNano()
}

func fchown(f *descriptor, r request) (int64, syscall.Errno) {
	f.node.chown(r.args[1], r.args[2])
	return 0, 0
}

func fchownat(s *System, r request) (int64, syscall.Errno) {
	n, errno := s.find(r.args[0], r.text(0), r.args[4])
	if errno == 0 {
		n.chown(r.args[2], r.args[3])
	}
	return 0, errno
}

func utimensat(s *System, r request) (int64, syscall.Errno) {
	flags := r.args[3]
	if r.pointers[0] == nil {
		flags |= unix.AT_EMPTY_PATH
	}
	n, errno := s.find(r.args[0], r.text(0), flags)
	if errno != 0 {
		return 0, errno
	}
	times := [2]unix.Timespec{{Nsec: unix.UTIME_NOW}, {Nsec: unix.UTIME_NOW}}
	if r.pointers[1] != nil {
		times = *(*[2]unix.Timespec)(r.pointers[1])
	}
	n.changed = time.Now().UnixNano()
	for i, field := range []*int64{&n.accessed, &n.modified} {
		switch times[i].Nsec {
		case unix.UTIME_OMIT:
		case unix.UTIME_NOW:
			*field = n.changed
		default:
			*field = times[i].Nano()
		}
	}
	return 0, 0
}
