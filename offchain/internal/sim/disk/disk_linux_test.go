//go:build amd64 || arm64

package disk

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nilchain/nilchain/offchain/internal/sim/build"
)

// machine makes calls on one disk.
type machine struct {
	*Disk
	target
	t *testing.T
}

func boot(t *testing.T, seed uint64) machine {
	d := New(seeded(seed)).Mount("d", 1<<30)
	return machine{d, target{folder: d.Path()}, t}
}

func (m machine) must(trap uintptr, args ...any) int {
	m.t.Helper()
	result, errno := m.call(trap, args...)
	require.Zero(m.t, errno, "%s: %v", calls[trap].name, errno)
	return result
}

func (m machine) fails(want syscall.Errno, trap uintptr, args ...any) {
	m.t.Helper()
	_, errno := m.call(trap, args...)
	require.Equal(m.t, want, errno, calls[trap].name)
}

func (m machine) create(name relative) int {
	return m.must(unix.SYS_OPENAT, here, name, unix.O_RDWR|unix.O_CREAT, 0o600)
}

func (m machine) write(fd int, text string) int { return m.must(unix.SYS_WRITE, fd, text, len(text)) }

// save writes a file and syncs it, but not its folder.
func (m machine) save(name relative, text string) int {
	fd := m.create(name)
	m.write(fd, text)
	m.must(unix.SYS_FSYNC, fd)
	return fd
}

func (m machine) syncFolder(name relative) {
	m.must(unix.SYS_FSYNC, m.must(unix.SYS_OPENAT, here, name, unix.O_DIRECTORY))
}

func (m machine) rename(from, to relative) { m.must(unix.SYS_RENAMEAT, here, from, here, to) }

// files returns the content of each file, and "/" for each folder, by its path on the disk.
func (m machine) files() map[string]string {
	files := map[string]string{}
	m.root.walk("", func(name string, n *node) {
		data := make([]byte, n.content.size)
		n.content.read(data, 0)
		if n.isFolder() {
			data = []byte("/")
		}
		files[name] = string(data)
	})
	delete(files, "")
	return files
}

// outcomes returns the states in which losses of power leave what do has done.
func outcomes(t *testing.T, do func(machine)) (states []map[string]string) {
	seen := map[string]bool{}
	for seed := range uint64(200) {
		m := boot(t, seed)
		do(m)
		before := fmt.Sprint(m.files())
		m.Cut()
		lost := m.PowerOn()
		after := fmt.Sprint(m.files())
		require.True(t, lost > 0 || before == after, "a loss was not counted")
		require.Zero(t, m.PowerOn(), "what is left is durable")
		if !seen[after] {
			seen[after], states = true, append(states, m.files())
		}
	}
	return states
}

func TestUnsyncedWritesAreKeptDroppedOrTorn(t *testing.T) {
	synced, unsynced := strings.Repeat("s", 5000), strings.Repeat("u", 9000)
	var whole, none, short, holed bool
	for _, files := range outcomes(t, func(m machine) {
		fd := m.save("log", synced)
		m.syncFolder(".")
		m.write(fd, unsynced)
	}) {
		tail, ok := strings.CutPrefix(files["/log"], synced)
		require.True(t, ok, "synced data was lost")
		require.Empty(t, strings.Trim(tail, "u\x00"))
		whole, none = whole || tail == unsynced, none || tail == ""
		short, holed = short || tail != "" && len(tail) < len(unsynced), holed || strings.Contains(tail, "\x00u")
	}
	require.Equal(t, []bool{true, true, true, true}, []bool{whole, none, short, holed})
}

func TestOnlyAnUnsyncedRenameIsUndone(t *testing.T) {
	replace := func(m machine) {
		m.save("f", "old")
		m.syncFolder(".")
		m.save("next", "new")
		m.rename("next", "f")
	}
	require.ElementsMatch(t,
		[]map[string]string{{"/f": "old"}, {"/f": "old", "/next": "new"}, {"/f": "new"}}, outcomes(t, replace))
	require.Equal(t, []map[string]string{{"/f": "new"}}, outcomes(t, func(m machine) {
		replace(m)
		m.syncFolder(".")
	}))
}

func TestARenameDoesNotSyncTheFile(t *testing.T) {
	require.Contains(t, outcomes(t, func(m machine) {
		m.write(m.create("next"), "new")
		m.rename("next", "f")
		m.syncFolder(".")
	}), map[string]string{"/f": ""})
}

func TestAnUnsyncedRemovalMayBeUndone(t *testing.T) {
	require.ElementsMatch(t, []map[string]string{{}, {"/f": "old"}}, outcomes(t, func(m machine) {
		m.must(unix.SYS_CLOSE, m.save("f", "old"))
		m.syncFolder(".")
		m.must(unix.SYS_UNLINKAT, here, relative("f"), 0)
		require.Zero(t, m.Used())
	}))
}

func TestASyncedFileHasOneNameHoweverThingsMove(t *testing.T) {
	for seed := range uint64(300) {
		m := boot(t, seed)
		for _, name := range []relative{"a", "a/a", "b"} {
			m.must(unix.SYS_MKDIRAT, here, name, 0o700)
		}
		m.save("a/a/b", "precious")
		m.Sync()
		a := actor{random: seeded(seed)}
		for range 100 {
			_, _ = m.call(unix.SYS_MKDIRAT, here, a.path(), 0o700)
			_, _ = m.call(unix.SYS_RENAMEAT, here, a.path(), here, a.path())
			_, _ = m.call(unix.SYS_UNLINKAT, here, a.path(), unix.AT_REMOVEDIR)
			if fd, errno := m.call(unix.SYS_OPENAT, here, a.path(), 0); errno == 0 && a.random.IntN(8) == 0 {
				m.must(unix.SYS_FSYNC, fd)
			}
		}
		m.PowerOn()
		require.Equal(t, 1, strings.Count(fmt.Sprint(m.files()), "precious"), "seed %d", seed)
	}
}

func TestALossOfPowerFollowsFromTheSeed(t *testing.T) {
	run := func(seed uint64) (states []any) {
		m := boot(t, seed)
		random := seeded(seed)
		for range 4 {
			a := actor{target: m.target, random: random}
			for range 400 {
				a.step()
			}
			states = append(states, m.PowerOn(), m.Corrupt(func(string) bool { return true }), m.files(), m.Used())
		}
		m.Wipe(m.Path())
		require.Zero(t, m.Used(), "seed %d", seed)
		return states
	}
	for seed := range uint64(20) {
		require.Equal(t, run(seed), run(seed))
	}
}

func TestACutFailsEveryCallAndResumeLosesNothing(t *testing.T) {
	m := boot(t, 0)
	other := m.system.Mount("other", 1<<20)
	fd, second := m.create("f"), m.create("f")
	m.write(fd, "unsynced")
	m.must(unix.SYS_FLOCK, fd, unix.LOCK_EX)
	m.Cut()
	m.fails(unix.EIO, unix.SYS_WRITE, fd, "x", 1)
	m.fails(unix.EIO, unix.SYS_UNLINKAT, here, relative("f"), 0)
	m.must(unix.SYS_CLOSE, second)
	m.must(unix.SYS_MKDIRAT, here, other.Path()+"/a", 0o700)
	m.Resume()
	m.fails(unix.EIO, unix.SYS_WRITE, fd, "x", 1)
	m.must(unix.SYS_FLOCK, m.create("f"), unix.LOCK_EX|unix.LOCK_NB)
	m.must(unix.SYS_CLOSE, fd)
	m.fails(unix.EXDEV, unix.SYS_RENAMEAT, here, relative("f"), here, other.Path()+"/f")
	require.Equal(t, map[string]string{"/f": "unsynced"}, m.files())
}

func TestAFullDiskWritesWhatFits(t *testing.T) {
	m := boot(t, 0)
	m.SetCapacity(3 * pageSize)
	fd := m.create("f")
	m.fails(unix.ENOSPC, unix.SYS_FALLOCATE, fd, 0, 0, 4*pageSize)
	m.must(unix.SYS_FALLOCATE, fd, 0, pageSize, pageSize)
	require.Equal(t, 3*pageSize, m.write(fd, strings.Repeat("x", 5*pageSize)))
	m.fails(unix.ENOSPC, unix.SYS_WRITE, fd, "x", 1)
	m.SetCapacity(0)
	m.must(unix.SYS_PWRITE64, fd, "y", 1, 7)
	m.must(unix.SYS_UNLINKAT, here, relative("f"), 0)
	require.EqualValues(t, 3*pageSize, m.Used(), "the file is still open")
	m.must(unix.SYS_CLOSE, fd)
	require.Zero(t, m.Used())
}

func TestHolesAndPreallocationTakeNoMemory(t *testing.T) {
	m := boot(t, 0)
	m.SetCapacity(1 << 41)
	fd := m.create("f")
	m.must(unix.SYS_FALLOCATE, fd, 0, 0, 1<<40)
	m.must(unix.SYS_PWRITE64, fd, "x", 1, 1<<43)
	require.EqualValues(t, 1<<40+pageSize, m.Used())
	require.Len(t, m.root.entries["f"].content.pages, 1)
}

func TestFailNextFailsWritesAndSyncs(t *testing.T) {
	m := boot(t, 0)
	fd := m.create("f")
	m.FailNext(2, unix.EDQUOT)
	m.fails(unix.EDQUOT, unix.SYS_WRITE, fd, "x", 1)
	m.must(unix.SYS_READ, fd, make([]byte, 1), 1)
	m.fails(unix.EDQUOT, unix.SYS_FSYNC, fd)
	m.write(fd, "y")
	require.Equal(t, map[string]string{"/f": "y"}, m.files())
}

func TestWipeAndCorruptAreDurableAndSpareTheRest(t *testing.T) {
	text := strings.Repeat("x", 5000)
	for _, files := range outcomes(t, func(m machine) {
		m.must(unix.SYS_MKDIRAT, here, relative("dir"), 0o700)
		for _, name := range []relative{"dir/f", "hit", "spared"} {
			m.save(name, text)
		}
		m.Sync()
		m.Wipe("dir")
		require.False(t, m.Corrupt(func(name string) bool { return name == "/sim/d/dir/f" }))
		require.True(t, m.Corrupt(func(name string) bool { return name == "/sim/d/hit" }))
	}) {
		require.Len(t, files["/hit"], len(text))
		require.NotEqual(t, text, files["/hit"])
		require.Equal(t, map[string]string{"/dir": "/", "/hit": files["/hit"], "/spared": text}, files)
	}
}

func TestAProgramUsesTheDisksThroughPackageOS(t *testing.T) {
	tree, err := build.Find(t.Context())
	require.NoError(t, err)
	binary, err := tree.Binary(t.Context(), "probe", "./"+build.Dir+"/disk/testdata/probe")
	require.NoError(t, err)
	out, err := exec.CommandContext(t.Context(), binary, t.TempDir()).CombinedOutput()
	require.NoError(t, err, "%s", out)
	require.Equal(t, "ok", string(bytes.TrimSpace(out)))
}

func BenchmarkSaveAFile(b *testing.B) {
	g := target{folder: New(seeded(0)).Mount("d", 1<<30).Path()}
	data := make([]byte, 16<<10)
	for b.Loop() {
		fd, _ := g.call(unix.SYS_OPENAT, here, "/sim/d/next", unix.O_WRONLY|unix.O_CREAT, 0o600)
		_, _ = g.call(unix.SYS_WRITE, fd, data, len(data))
		_, _ = g.call(unix.SYS_FSYNC, fd)
		_, _ = g.call(unix.SYS_CLOSE, fd)
		_, _ = g.call(unix.SYS_RENAMEAT, here, "/sim/d/next", here, "/sim/d/f")
	}
}
