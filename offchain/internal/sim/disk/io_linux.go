//go:build amd64 || arm64

package disk

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// The calls on a file's bytes and locks.

const (
	settableFlags = unix.O_APPEND | unix.O_DIRECT
	maxFileSize   = 1 << 44 // as on ext4
)

func (f *descriptor) readable() bool { return f.flags&unix.O_ACCMODE != unix.O_WRONLY }
func (f *descriptor) writable() bool { return f.flags&unix.O_ACCMODE != unix.O_RDONLY }

func (f *descriptor) readAt(buffer []byte, offset int64) (int64, syscall.Errno) {
	switch {
	case offset < 0:
		return 0, unix.EINVAL
	case !f.readable():
		return 0, unix.EBADF
	case f.node.isFolder():
		return 0, unix.EISDIR
	}
	return int64(f.node.content.read(buffer, offset)), 0
}

func read(f *descriptor, r request) (int64, syscall.Errno) {
	n, errno := f.readAt(r.buffer(0, 2), f.offset)
	f.offset += n
	return n, errno
}

func pread(f *descriptor, r request) (int64, syscall.Errno) {
	return f.readAt(r.buffer(0, 2), int64(r.args[3]))
}

// writeAt also returns where the write ended. As on Linux, O_APPEND overrides the offset.
func (f *descriptor) writeAt(data []byte, offset int64) (written, end int64, errno syscall.Errno) {
	switch {
	case offset < 0:
		return 0, 0, unix.EINVAL
	case !f.writable():
		return 0, 0, unix.EBADF
	case len(data) == 0:
		return 0, offset, 0
	case f.flags&unix.O_APPEND != 0:
		offset = f.node.content.size
	}
	if offset > maxFileSize-int64(len(data)) {
		return 0, 0, unix.EFBIG
	}
	n, errno := f.node.write(data, offset)
	if errno == 0 && f.flags&unix.O_DSYNC != 0 {
		f.node.sync()
	}
	return int64(n), offset + int64(n), errno
}

func write(f *descriptor, r request) (int64, syscall.Errno) {
	n, end, errno := f.writeAt(r.buffer(0, 2), f.offset)
	if errno == 0 {
		f.offset = end
	}
	return n, errno
}

func pwrite(f *descriptor, r request) (int64, syscall.Errno) {
	n, _, errno := f.writeAt(r.buffer(0, 2), int64(r.args[3]))
	return n, errno
}

func lseek(f *descriptor, r request) (int64, syscall.Errno) {
	offset := int64(r.args[1])
	switch r.args[2] {
	case unix.SEEK_SET:
	case unix.SEEK_CUR:
		offset += f.offset
	case unix.SEEK_END:
		offset += f.node.content.size
	default:
		return 0, errUnsupported
	}
	if offset < 0 {
		return 0, unix.EINVAL
	}
	f.offset = offset
	return offset, 0
}

func resize(n *node, size int64) syscall.Errno {
	switch {
	case size < 0:
		return unix.EINVAL
	case n.isFolder():
		return unix.EISDIR
	case size > maxFileSize:
		return unix.EFBIG
	}
	n.truncate(size)
	return 0
}

func truncate(s *System, r request) (int64, syscall.Errno) {
	n, errno := s.find(workingFolder, r.text(0), 0)
	if errno != 0 {
		return 0, errno
	}
	return 0, resize(n, int64(r.args[1]))
}

func ftruncate(f *descriptor, r request) (int64, syscall.Errno) {
	if !f.writable() {
		return 0, unix.EINVAL
	}
	return 0, resize(f.node, int64(r.args[1]))
}

func fallocate(f *descriptor, r request) (int64, syscall.Errno) {
	mode, offset, length := r.args[1], int64(r.args[2]), int64(r.args[3])
	switch {
	case mode&^unix.FALLOC_FL_KEEP_SIZE != 0:
		return 0, errUnsupported
	case offset < 0 || length <= 0:
		return 0, unix.EINVAL
	case !f.writable():
		return 0, unix.EBADF
	case offset > maxFileSize-length:
		return 0, unix.EFBIG
	}
	errno := f.node.allocate(offset, offset+length)
	if errno == 0 && mode == 0 && offset+length > f.node.content.size {
		f.node.truncate(offset + length)
	}
	return 0, errno
}

func fsync(f *descriptor, _ request) (int64, syscall.Errno) {
	errno := f.node.disk.nextFailure()
	if errno == 0 {
		f.node.sync()
	}
	return 0, errno
}

func syncfs(f *descriptor, _ request) (int64, syscall.Errno) {
	d := f.node.disk
	errno := d.nextFailure()
	if errno == 0 && d.root != nil {
		d.Sync()
	}
	return 0, errno
}

// flock cannot wait, so it does not support a call that would have to.
func flock(f *descriptor, r request) (int64, syscall.Errno) {
	var mode lockMode
	switch r.args[1] &^ unix.LOCK_NB {
	case unix.LOCK_UN:
	case unix.LOCK_SH:
		mode = shared
	case unix.LOCK_EX:
		mode = exclusive
	default:
		return 0, unix.EINVAL
	}
	switch {
	case f.tryLock(mode):
		return 0, 0
	case r.args[1]&unix.LOCK_NB != 0:
		return 0, unix.EWOULDBLOCK
	}
	return 0, errUnsupported
}

func fcntl(f *descriptor, r request) (int64, syscall.Errno) {
	switch r.args[1] {
	case unix.F_GETFD:
		return unix.FD_CLOEXEC, 0
	case unix.F_SETFD:
		return 0, 0
	case unix.F_GETFL:
		return int64(f.flags), 0
	case unix.F_SETFL:
		// The refusal keeps package os from handing the descriptor to the kernel's poller.
		if r.args[2]&unix.O_NONBLOCK != 0 {
			return 0, unix.EINVAL
		}
		f.flags = f.flags&^settableFlags | int(r.args[2])&settableFlags
		return 0, 0
	case unix.F_SETLK:
		return 0, lockRecord(f, *(*unix.Flock_t)(r.pointers[0]))
	}
	return 0, errUnsupported
}

// lockRecord treats a record lock on a whole file as flock, since one process stands in for many.
func lockRecord(f *descriptor, lock unix.Flock_t) syscall.Errno {
	mode := unlocked
	switch {
	case lock.Whence != unix.SEEK_SET || lock.Start != 0 || lock.Len != 0:
		return errUnsupported
	case lock.Type == unix.F_RDLCK:
		mode = shared
	case lock.Type == unix.F_WRLCK:
		mode = exclusive
	}
	if !f.tryLock(mode) {
		return unix.EAGAIN
	}
	return 0
}
