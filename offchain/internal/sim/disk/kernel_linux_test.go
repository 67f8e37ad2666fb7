//go:build amd64 || arm64

package disk

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

const here = unix.AT_FDCWD

// relative is an argument that is a path within a target's folder.
type relative string

// target is a folder on a simulated disk or on a real one.
type target struct {
	folder string
	real   bool
}

// call makes a system call, whose arguments are ints, strings, paths and slices of bytes.
func (g target) call(trap uintptr, args ...any) (int, syscall.Errno) {
	var pinner runtime.Pinner
	defer pinner.Unpin()
	var a [6]uintptr
	for i, arg := range args {
		if p, ok := arg.(relative); ok {
			arg = g.folder + "/" + string(p)
		}
		if s, ok := arg.(string); ok {
			arg = []byte(s + "\x00")
		}
		if b, ok := arg.([]byte); ok {
			pinner.Pin(unsafe.SliceData(b))
			arg = int(uintptr(unsafe.Pointer(unsafe.SliceData(b))))
		}
		a[i] = uintptr(arg.(int))
	}
	if g.real {
		result, _, errno := unix.Syscall6(trap, a[0], a[1], a[2], a[3], a[4], a[5])
		return int(result), errno
	}
	result, errno, handled := offer(trap, a[0], a[1], a[2], a[3], a[4], a[5])
	if !handled {
		return -1, unix.ENOSYS
	}
	return int(result), errno
}

// stat describes the attributes on which all file systems agree.
func (g target) stat(at int, name any, flags int) string {
	buffer := make([]byte, unsafe.Sizeof(unix.Stat_t{}))
	if _, errno := g.call(unix.SYS_NEWFSTATAT, at, name, buffer, flags); errno != 0 {
		return errno.Error()
	}
	stat := (*unix.Stat_t)(unsafe.Pointer(&buffer[0]))
	if stat.Mode&unix.S_IFMT == unix.S_IFDIR {
		return fmt.Sprintf("%o", stat.Mode)
	}
	return fmt.Sprintf("%o, %d bytes, %d links", stat.Mode, stat.Size, stat.Nlink)
}

// list returns a folder's sorted names, each with its type, read through a buffer that holds only a few.
func (g target) list(name relative) (names []string, _ syscall.Errno) {
	fd, errno := g.call(unix.SYS_OPENAT, here, name, unix.O_DIRECTORY)
	if errno != 0 {
		return nil, errno
	}
	defer func() { _, _ = g.call(unix.SYS_CLOSE, fd) }()
	for buffer := make([]byte, 64); ; {
		n, errno := g.call(unix.SYS_GETDENTS64, fd, buffer, len(buffer))
		if n <= 0 {
			slices.Sort(names)
			return names, errno
		}
		for rest := buffer[:n]; len(rest) > 0; rest = rest[binary.LittleEndian.Uint16(rest[16:]):] {
			if name, _, _ := bytes.Cut(rest[19:], []byte{0}); name[0] != '.' {
				names = append(names, fmt.Sprintf("%s:%d", name, rest[18]))
			}
		}
	}
}

// actor makes random calls. Two with the same seed make the same calls for as long as they get the same answers.
type actor struct {
	target
	random *rand.Rand
	open   []int
	files  []int // those of open that are not folders
}

func (a *actor) path() relative {
	names := make([]string, 1+a.random.IntN(5)/2)
	for i := range names {
		names[i] = string(rune('a' + a.random.IntN(4)))
	}
	return relative(strings.Join(names, "/"))
}

func (a *actor) pick(choices ...int) int { return choices[a.random.IntN(len(choices))] }

func (a *actor) size() int { return a.random.IntN(3*pageSize) / a.pick(1, 1, 500) * a.pick(1, 1, 1, 4) }

func (a *actor) try(trap uintptr, args ...any) string {
	result, errno := a.call(trap, args...)
	return fmt.Sprintf("%s: %d, errno %d", calls[trap].name, result, errno)
}

func (a *actor) step() string {
	switch choice := a.random.IntN(10); {
	case choice < 2 || len(a.files) == 0 && choice < 5:
		return a.openOrClose()
	case choice < 6 || len(a.files) == 0:
		return a.onName()
	}
	return a.onFile(a.pick(a.files...))
}

func (a *actor) openOrClose() string {
	if len(a.open) > 6 {
		fd := a.pick(a.open...)
		a.open = slices.DeleteFunc(a.open, func(n int) bool { return n == fd })
		a.files = slices.DeleteFunc(a.files, func(n int) bool { return n == fd })
		return a.try(unix.SYS_CLOSE, fd)
	}
	flags := a.pick(unix.O_RDONLY, unix.O_WRONLY, unix.O_RDWR, unix.O_RDWR) | a.pick(0, 0, unix.O_APPEND) |
		a.pick(0, unix.O_DIRECTORY, unix.O_CREAT, unix.O_CREAT|unix.O_EXCL, unix.O_CREAT|unix.O_TRUNC) |
		a.pick(0, 0, unix.O_NOFOLLOW)
	fd, errno := a.call(unix.SYS_OPENAT, here, a.path(), flags, 0o600)
	if errno != 0 {
		return fmt.Sprintf("open %#o: %v", flags, errno)
	}
	a.open = append(a.open, fd)
	stat := a.stat(fd, "", unix.AT_EMPTY_PATH)
	if strings.Contains(stat, "bytes") {
		a.files = append(a.files, fd)
	}
	return "open: " + stat
}

func (a *actor) onName() string {
	name := a.path()
	switch a.random.IntN(14) {
	case 0, 1:
		return a.try(unix.SYS_MKDIRAT, here, name+relative(strings.Repeat("/", a.pick(0, 1))), 0o700)
	case 2, 3, 4:
		return a.try(unix.SYS_UNLINKAT, here, name, a.pick(0, unix.AT_REMOVEDIR))
	case 5, 6, 7:
		return a.try(unix.SYS_RENAMEAT, here, name, here, a.path())
	case 8:
		return a.try(unix.SYS_LINKAT, here, name, here, a.path(), 0)
	case 9:
		return a.try(unix.SYS_SYMLINKAT, string(a.path()), here, name)
	case 10:
		buffer := make([]byte, 16)
		return a.try(unix.SYS_READLINKAT, here, name, buffer, len(buffer)) + string(buffer)
	case 11:
		return fmt.Sprint(a.list(name))
	case 12:
		if len(a.open) > 0 {
			return a.stat(a.pick(a.open...), string(name), 0)
		}
	}
	return a.stat(here, name+relative(strings.Repeat("/", a.pick(0, 1))), a.pick(0, unix.AT_SYMLINK_NOFOLLOW))
}

func (a *actor) onFile(fd int) string {
	data := bytes.Repeat([]byte{byte(1 + a.random.IntN(255))}, 1+a.size())
	switch a.random.IntN(12) {
	case 0, 1:
		return a.try(unix.SYS_WRITE, fd, data, len(data))
	case 2:
		return a.try(unix.SYS_PWRITE64, fd, data, len(data), a.size())
	case 3:
		return a.try(unix.SYS_READ, fd, data, len(data)) + string(data)
	case 4, 5:
		return a.try(unix.SYS_PREAD64, fd, data, len(data), a.size()) + string(data)
	case 6:
		return a.try(unix.SYS_LSEEK, fd, a.size()-100, a.random.IntN(3))
	case 7:
		return a.try(unix.SYS_FTRUNCATE, fd, a.size())
	case 8:
		return a.try(unix.SYS_FALLOCATE, fd, a.pick(0, unix.FALLOC_FL_KEEP_SIZE), a.size(), a.size())
	case 9:
		return a.try(unix.SYS_FLOCK, fd, unix.LOCK_NB|a.pick(unix.LOCK_SH, unix.LOCK_EX, unix.LOCK_UN))
	case 10:
		return a.try(unix.SYS_FSYNC, a.pick(a.open...))
	}
	return a.try(unix.SYS_FCHMOD, fd, a.pick(0o600, 0o640, 0o755)) + a.stat(fd, "", unix.AT_EMPTY_PATH)
}

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

func TestRandomCallsAgreeWithTheKernel(t *testing.T) {
	for seed := range uint64(30) {
		d := New(seeded(seed)).Mount("d", 1<<30)
		simulated := &actor{target: target{folder: d.Path()}, random: seeded(seed)}
		kernel := &actor{target: target{folder: t.TempDir(), real: true}, random: seeded(seed)}
		for step := range 1000 {
			require.Equal(t, kernel.step(), simulated.step(), "seed %d, step %d", seed, step)
		}
		for _, fd := range kernel.open {
			require.NoError(t, unix.Close(fd))
		}
		d.Resume()
		d.Wipe(".")
		require.Zero(t, d.Used(), "seed %d", seed)
	}
}

func TestOtherPathsAndDescriptorsAreLeftToTheKernel(t *testing.T) {
	New(seeded(0)).Mount("d", 1<<20)
	for _, name := range []string{"/simple", "/si", "/", "sim/d", ""} {
		_, errno := target{}.call(unix.SYS_FACCESSAT, here, name, 0)
		require.Equal(t, unix.ENOSYS, errno, name)
	}
	_, errno := target{}.call(unix.SYS_FSYNC, 1)
	require.Equal(t, unix.ENOSYS, errno)
}

func TestAnUnsupportedCallIsNamed(t *testing.T) {
	m := boot(t, 0)
	fd := m.create("f")
	for want, args := range map[string]struct {
		trap uintptr
		args []any
	}{
		"mknodat":                        {unix.SYS_MKNODAT, []any{here, relative("pipe")}},
		"mmap":                           {unix.SYS_MMAP, []any{0, pageSize, 0, 0, fd}},
		"fallocate with these arguments": {unix.SYS_FALLOCATE, []any{fd, unix.FALLOC_FL_PUNCH_HOLE}},
		fmt.Sprint("system call ", unix.SYS_FSETXATTR): {unix.SYS_FSETXATTR, []any{fd}},
	} {
		message := "disk: " + want + " is not supported on a simulated disk"
		require.PanicsWithValue(t, message, func() { _, _ = m.call(args.trap, args.args...) })
	}
}
