// Package disk is the simulator's disks: a file system in memory behind the Linux system calls, so that code which
// uses package os or x/sys/unix works unchanged on paths under /sim.
//
// A patched package syscall offers every call to this package first (hook_linux.go). Calls on other paths and
// descriptors go on to the kernel, and an unsupported call on a simulated one panics. With a stock Go, and on anything
// but Linux on amd64 and arm64, no call arrives.
//
// A file remembers the synced version of each page that has changed (content.go), and a disk remembers the unsynced
// changes to its folders (journal.go). PowerOn undoes a seeded part of both. It promises no more than POSIX does:
// syncing a file or a folder does not sync its name in the folder above. Modes, owners and times are durable at once,
// and permissions are not enforced.
//
// Nothing here locks or blocks. Only one goroutine may run at a time, and it must not be preempted.
package disk

import (
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"syscall"
)

const (
	// mountPoint is the folder that holds the disks.
	mountPoint = "/sim"
	// firstDescriptor is far above the kernel's descriptors and the program's static addresses.
	firstDescriptor = 1 << 30
	// firstDevice keeps the disks' device numbers apart from the host's.
	firstDevice = 0x51d0000
)

// System is a set of disks and the descriptors that are open on them.
type System struct {
	random *rand.Rand
	top    *node // the mount point, which is read-only
	// Numbers are never reused, so a dead process cannot reach a later one's file.
	descriptors    map[uintptr]*descriptor
	nextDescriptor uintptr
}

// New returns a system without disks, and directs the process's calls on /sim to it from now on.
func New(random *rand.Rand) *System {
	s := &System{random: random, descriptors: map[uintptr]*descriptor{}, nextDescriptor: firstDescriptor}
	s.top = (&Disk{system: s, device: firstDevice}).newNode(syscall.S_IFDIR | 0o555)
	s.top.links = 1
	install(s)
	return s
}

// Mount adds an empty disk at /sim/name. It panics if the name is taken or is not one element of a path.
func (s *System) Mount(name string, capacity int64) *Disk {
	if s.top.entries[name] != nil || path.Base(path.Join("/", name)) != name || name == "/" {
		panic("disk: cannot mount at " + mountPoint + "/" + name)
	}
	d := &Disk{system: s, device: firstDevice + 1 + uint64(len(s.top.entries)), capacity: capacity}
	d.root = d.newNode(syscall.S_IFDIR | 0o755)
	s.top.set(name, d.root)
	return d
}

// Disk is one file system.
type Disk struct {
	system    *System
	root      *node
	device    uint64
	lastInode uint64
	capacity  int64
	usedPages int64
	journal   journal
	cut       bool
	failures  int
	failure   syscall.Errno
}

// Path returns the folder at which the disk is mounted.
func (d *Disk) Path() string { return mountPoint + "/" + d.root.name }

// Used returns the bytes that files take, in whole pages of 4 KiB. Holes and folders take none.
func (d *Disk) Used() int64 { return d.usedPages * pageSize }

// SetCapacity changes the disk's size, which may be less than is used. A write stops at the first page for which
// there is no room, and fails with ENOSPC if it has written nothing.
func (d *Disk) SetCapacity(n int64) { d.capacity = n }

// FailNext makes the next n writes or syncs fail with errno and change nothing.
func (d *Disk) FailNext(n int, errno syscall.Errno) { d.failures, d.failure = n, errno }

// Cut makes every call on the disk but close fail with EIO, until PowerOn or Resume.
func (d *Disk) Cut() { d.cut = true }

// Resume ends a cut with nothing lost, as after a process is killed. Locks are dropped, and the old descriptors fail
// with EIO until they are closed.
func (d *Disk) Resume() {
	d.cut = false
	for number, f := range d.system.descriptors {
		if f.node.disk == d {
			d.system.release(number)
		}
	}
}

// PowerOn is Resume after a loss of power. Each file's unsynced writes are kept, dropped or torn, and each unsynced
// creation, rename or removal is kept or undone. It returns how many files and such changes suffered. What is left
// is durable.
func (d *Disk) PowerOn() (lost int) {
	d.Resume()
	lost = d.journal.crash(d.system.random)
	d.root.walk("", func(_ string, n *node) { n.links = 0 })
	d.usedPages = 0
	d.root.walk("", func(_ string, n *node) {
		n.links++
		if n.links > 1 {
			return
		}
		if n.content.crash(d.system.random) {
			lost++
		}
		d.usedPages += n.content.allocated.count()
		for name, child := range n.entries {
			child.parent, child.name = n, name
		}
	})
	return lost
}

// Sync makes everything on the disk durable.
func (d *Disk) Sync() {
	d.journal.commitFirst(len(d.journal.changes))
	d.root.walk("", func(_ string, n *node) { n.content.sync() })
}

// Wipe durably removes all that is in a folder, and leaves the folder. The path is absolute or relative to the disk,
// and its links are not followed. It works during a cut, and does nothing if there is no such folder.
func (d *Disk) Wipe(folder string) {
	n := d.root
	for name := range strings.SplitSeq(strings.TrimPrefix(path.Clean(folder)+"/", d.Path()+"/"), "/") {
		if name == "" || name == "." {
			continue
		}
		n = n.entries[name]
		if n == nil {
			return
		}
	}
	n.empty()
	n.sync()
}

// Corrupt durably flips up to 16 adjacent bytes in one of the files that have been written to and whose absolute path
// matches. It reports whether there was such a file.
func (d *Disk) Corrupt(match func(path string) bool) bool {
	var files []*node
	d.root.walk(d.Path(), func(name string, n *node) {
		if len(n.content.pages) > 0 && match(name) {
			files = append(files, n)
		}
	})
	if len(files) == 0 {
		return false
	}
	files[d.system.random.IntN(len(files))].content.corrupt(d.system.random)
	return true
}

func (d *Disk) freePages() int64 { return max(d.capacity/pageSize-d.usedPages, 0) }

// nextFailure uses up one of the failures that FailNext asked for, or returns 0.
func (d *Disk) nextFailure() syscall.Errno {
	if d.failures <= 0 {
		return 0
	}
	d.failures--
	return d.failure
}

func sortedKeys[K string | int64, V any](m map[K]V) []K { return slices.Sorted(maps.Keys(m)) }
