//go:build amd64 || arm64

package disk

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// handler carries out a call.
type handler func(*System, request) (int64, syscall.Errno)

// call describes a system call that can be on a path or a descriptor.
type call struct {
	name string
	// kinds has a letter for each argument, up to the last that matters: f is a descriptor, p a path, t other text,
	// b a buffer or a structure, and - anything else. At most two are pointers.
	kinds   string
	handler handler // nil if the call is unsupported
}

// calls is indexed by the call's number. One that is not listed is unsupported if its first argument is a simulated
// descriptor.
var calls = withLegacyCalls([512]call{
	unix.SYS_OPENAT:     {"openat", "fp", openat},
	unix.SYS_CLOSE:      {"close", "f", closeDescriptor},
	unix.SYS_MKDIRAT:    {"mkdirat", "fp", mkdirat},
	unix.SYS_UNLINKAT:   {"unlinkat", "fp", unlinkat},
	unix.SYS_RENAMEAT:   {"renameat", "fpfp", renameat},
	unix.SYS_RENAMEAT2:  {"renameat2", "fpfp", renameat2},
	unix.SYS_LINKAT:     {"linkat", "fpfp", linkat},
	unix.SYS_SYMLINKAT:  {"symlinkat", "tfp", symlinkat},
	unix.SYS_READLINKAT: {"readlinkat", "fpb", readlinkat},
	unix.SYS_GETDENTS64: {"getdents64", "fb", onDescriptor(getdents)},

	unix.SYS_READ:      {"read", "fb", onDescriptor(read)},
	unix.SYS_PREAD64:   {"pread64", "fb", onDescriptor(pread)},
	unix.SYS_WRITE:     {"write", "fb", onDescriptor(write)},
	unix.SYS_PWRITE64:  {"pwrite64", "fb", onDescriptor(pwrite)},
	unix.SYS_LSEEK:     {"lseek", "f", onDescriptor(lseek)},
	unix.SYS_TRUNCATE:  {"truncate", "p", truncate},
	unix.SYS_FTRUNCATE: {"ftruncate", "f", onDescriptor(ftruncate)},
	unix.SYS_FALLOCATE: {"fallocate", "f", onDescriptor(fallocate)},
	unix.SYS_FSYNC:     {"fsync", "f", onDescriptor(fsync)},
	unix.SYS_FDATASYNC: {"fdatasync", "f", onDescriptor(fsync)},
	unix.SYS_SYNCFS:    {"syncfs", "f", onDescriptor(syncfs)},
	unix.SYS_FLOCK:     {"flock", "f", onDescriptor(flock)},
	unix.SYS_FCNTL:     {"fcntl", "f", onDescriptor(fcntl)},

	unix.SYS_FSTAT:      {"fstat", "fb", onDescriptor(fstat)},
	unix.SYS_NEWFSTATAT: {"fstatat", "fpb", fstatat},
	unix.SYS_STATFS:     {"statfs", "pb", statfs},
	unix.SYS_FSTATFS:    {"fstatfs", "fb", onDescriptor(fstatfs)},
	unix.SYS_FACCESSAT:  {"faccessat", "fp", faccessat},
	unix.SYS_FACCESSAT2: {"faccessat2", "fp", faccessat2},
	unix.SYS_FCHMOD:     {"fchmod", "f", onDescriptor(fchmod)},
	unix.SYS_FCHMODAT:   {"fchmodat", "fp", fchmodat},
	unix.SYS_FCHMODAT2:  {"fchmodat2", "fp", fchmodat2},
	unix.SYS_FCHOWN:     {"fchown", "f", onDescriptor(fchown)},
	unix.SYS_FCHOWNAT:   {"fchownat", "fp", fchownat},
	unix.SYS_UTIMENSAT:  {"utimensat", "fpb", utimensat},

	// These are hints, which promise nothing.
	unix.SYS_FADVISE64:       {"fadvise64", "f", onDescriptor(ignore)},
	unix.SYS_READAHEAD:       {"readahead", "f", onDescriptor(ignore)},
	unix.SYS_SYNC_FILE_RANGE: {"sync_file_range", "f", onDescriptor(ignore)},

	// A real file system may decline these too, and callers do without.
	unix.SYS_COPY_FILE_RANGE: {"copy_file_range", "f-f", decline(unix.EOPNOTSUPP)},
	unix.SYS_SENDFILE:        {"sendfile", "ff", decline(unix.EINVAL)},
	unix.SYS_LISTXATTR:       {"listxattr", "p", decline(unix.EOPNOTSUPP)},
	unix.SYS_GETXATTR:        {"getxattr", "p", decline(unix.EOPNOTSUPP)},

	unix.SYS_CHDIR:             {"chdir", "p", nil},
	unix.SYS_CHROOT:            {"chroot", "p", nil},
	unix.SYS_DUP:               {"dup", "f", nil},
	unix.SYS_DUP3:              {"dup3", "ff", nil},
	unix.SYS_FCHDIR:            {"fchdir", "f", nil},
	unix.SYS_INOTIFY_ADD_WATCH: {"inotify_add_watch", "-p", nil},
	unix.SYS_IOCTL:             {"ioctl", "f", nil},
	unix.SYS_LGETXATTR:         {"lgetxattr", "p", nil},
	unix.SYS_LLISTXATTR:        {"llistxattr", "p", nil},
	unix.SYS_LREMOVEXATTR:      {"lremovexattr", "p", nil},
	unix.SYS_LSETXATTR:         {"lsetxattr", "p", nil},
	unix.SYS_MKNODAT:           {"mknodat", "fp", nil},
	unix.SYS_MMAP:              {"mmap", "----f", nil},
	unix.SYS_OPENAT2:           {"openat2", "fp", nil},
	unix.SYS_PREADV:            {"preadv", "f", nil},
	unix.SYS_PWRITEV:           {"pwritev", "f", nil},
	unix.SYS_READV:             {"readv", "f", nil},
	unix.SYS_REMOVEXATTR:       {"removexattr", "p", nil},
	unix.SYS_SETXATTR:          {"setxattr", "p", nil},
	unix.SYS_SPLICE:            {"splice", "f-f", nil},
	unix.SYS_STATX:             {"statx", "fp", nil},
	unix.SYS_WRITEV:            {"writev", "f", nil},
})

// onDescriptor makes a handler of a call whose first argument is the descriptor that it works on.
func onDescriptor(do func(*descriptor, request) (int64, syscall.Errno)) handler {
	return func(s *System, r request) (int64, syscall.Errno) {
		f, errno := s.descriptor(r.args[0])
		if errno != 0 {
			return 0, errno
		}
		return do(f, r)
	}
}

func ignore(*descriptor, request) (int64, syscall.Errno) { return 0, 0 }

func decline(errno syscall.Errno) handler {
	return func(*System, request) (int64, syscall.Errno) { return 0, errno }
}
