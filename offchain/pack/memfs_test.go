package pack

import (
	"bytes"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
)

const (
	memDir     = "/home/store"
	sectorSize = 512
)

// memFS is a disk in memory that can fill up, fail any call and lose power. It
// promises no more than POSIX does: unsynced changes reach the disk in any
// order, and a failed sync discards them for good while they stay readable.
type memFS struct {
	// before runs ahead of each call, and fails it by returning an error.
	before func(call, path string) error

	mu       sync.Mutex
	capacity int64 // zero is unlimited
	used     int64
	peak     int64
	read     int64
	handles  int
	names    map[string]*inode
	durable  map[string]*inode
	renames  []nameChange // not yet synced
	locked   map[string]bool
}

type nameChange struct {
	from, to string // either may be empty
	inode    *inode
}

type inode struct {
	dir          bool
	data, synced []byte
	pending      []dataChange
	discarded    bool  // a sync has failed, so data is not just synced with pending applied
	blank        int64 // bytes of a file that is only ever allocated
	users        int   // names and handles
}

func (n *inode) usage() int64 { return roundUp(int64(len(n.data))+n.blank, pageSize) }

// dataChange is a write, or a truncation to pos if data is nil.
type dataChange struct {
	pos  int64
	data []byte
}

// apply changes no byte that p has, so a file's copies share their bytes. All but one of them must be clipped.
func (c dataChange) apply(p []byte) []byte {
	size := int64(len(p))
	switch {
	case c.pos >= size:
		return append(append(p, make([]byte, c.pos-size)...), c.data...)
	case c.data == nil:
		return slices.Clip(p[:c.pos])
	default:
		return slices.Concat(p[:c.pos], c.data, p[min(c.pos+int64(len(c.data)), size):])
	}
}

func (c nameChange) apply(names map[string]*inode) {
	if names[c.from] == c.inode {
		delete(names, c.from)
	}
	if c.to != "" {
		names[c.to] = c.inode
	}
}

func newMemFS() *memFS {
	root := map[string]*inode{"/": {dir: true, users: 1}}
	return &memFS{names: root, durable: maps.Clone(root), locked: map[string]bool{}}
}

// enter starts a call. The caller unlocks even if there is an error.
func (m *memFS) enter(call, path string) (err error) {
	if m.before != nil {
		err = m.before(call, path)
	}
	m.mu.Lock()
	return err
}

func (m *memFS) rename(c nameChange) {
	if old := m.names[c.to]; old != nil {
		m.drop(old)
	}
	c.apply(m.names)
	m.renames = append(m.renames, c)
}

func (m *memFS) drop(n *inode) {
	if n.users--; n.users == 0 {
		m.used -= n.usage()
	}
}

func (m *memFS) create(path string, dir bool) error {
	if m.names[filepath.Dir(path)] == nil {
		return fs.ErrNotExist
	}
	m.rename(nameChange{to: path, inode: &inode{dir: dir, users: 1}})
	return nil
}

func (m *memFS) change(n *inode, c dataChange) {
	m.used -= n.usage()
	n.data, n.pending = c.apply(n.data), append(n.pending, c)
	m.used += n.usage()
	m.peak = max(m.peak, m.used)
}

func (m *memFS) Open(path string, flag int) (file, error) {
	err := m.enter("open", path)
	defer m.mu.Unlock()
	if err == nil && m.names[path] == nil {
		if err = fs.ErrNotExist; flag&os.O_CREATE != 0 {
			err = m.create(path, false)
		}
	}
	if err != nil {
		return nil, err
	}
	n := m.names[path]
	if flag&os.O_TRUNC != 0 {
		m.change(n, dataChange{})
	}
	n.users++
	m.handles++
	return &memFile{m, n, path}, nil
}

func (m *memFS) Mkdir(path string) error {
	err := m.enter("mkdir", path)
	defer m.mu.Unlock()
	if err != nil {
		return err
	}
	if m.names[path] != nil {
		return fs.ErrExist
	}
	return m.create(path, true)
}

func (m *memFS) List(dir string) (names []string, err error) {
	err = m.enter("list", dir)
	defer m.mu.Unlock()
	if err == nil && m.names[dir] == nil {
		err = fs.ErrNotExist
	}
	if err != nil {
		return nil, err
	}
	for path := range m.names {
		if filepath.Dir(path) == dir {
			names = append(names, filepath.Base(path))
		}
	}
	slices.Sort(names)
	return names, nil
}

func (m *memFS) Rename(from, to string) error { return m.move("rename", from, to) }
func (m *memFS) Remove(path string) error     { return m.move("remove", path, "") }

func (m *memFS) move(call, from, to string) error {
	err := m.enter(call, from)
	defer m.mu.Unlock()
	n := m.names[from]
	if err == nil && n == nil {
		err = fs.ErrNotExist
	}
	if err != nil {
		return err
	}
	if m.rename(nameChange{from, to, n}); to == "" {
		m.drop(n)
	}
	return nil
}

func (m *memFS) SyncDir(dir string) error {
	err := m.enter("syncdir", dir)
	defer m.mu.Unlock()
	m.renames = slices.DeleteFunc(m.renames, func(c nameChange) bool {
		here := err == nil && (filepath.Dir(c.from) == dir || filepath.Dir(c.to) == dir)
		if here {
			c.apply(m.durable)
		}
		return here
	})
	return err
}

type closerFunc func() error

func (f closerFunc) Close() error { return f() }

func (m *memFS) Lock(path string) (io.Closer, error) {
	err := m.enter("lock", path)
	defer m.mu.Unlock()
	if err == nil && m.locked[path] {
		err = ErrLocked
	}
	if err != nil {
		return nil, err
	}
	m.locked[path] = true
	return closerFunc(func() error {
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.locked, path)
		return nil
	}), nil
}

type memFile struct {
	fs    *memFS
	inode *inode
	path  string
}

func (f *memFile) ReadAt(p []byte, pos int64) (int, error) {
	err := f.fs.enter("read", f.path)
	defer f.fs.mu.Unlock()
	if err != nil {
		return 0, err
	}
	f.fs.read += int64(len(p))
	return bytes.NewReader(f.inode.data).ReadAt(p, pos)
}

// WriteAt writes what fits, and half if it is told to fail.
func (f *memFile) WriteAt(p []byte, pos int64) (int, error) {
	m := f.fs
	err := m.enter("write", f.path)
	defer m.mu.Unlock()
	if err != nil {
		p = p[:len(p)/2]
	}
	room := max(0, m.capacity-m.used) + roundUp(int64(len(f.inode.data)), pageSize) - pos
	if m.capacity > 0 && int64(len(p)) > room {
		p, err = p[:max(room, 0)], syscall.ENOSPC
	}
	if len(p) > 0 {
		m.change(f.inode, dataChange{pos, bytes.Clone(p)})
	}
	return len(p), err
}

// Allocate, like fallocate, keeps what it got before the disk filled.
func (f *memFile) Allocate(_, to int64) error {
	m := f.fs
	err := m.enter("allocate", f.path)
	defer m.mu.Unlock()
	if err != nil {
		return err
	}
	if most := f.inode.usage() + max(0, m.capacity-m.used); m.capacity > 0 && to > most {
		to, err = most, syscall.ENOSPC
	}
	m.setBlank(f.inode, to)
	return err
}

func (m *memFS) setBlank(n *inode, size int64) {
	m.used -= n.usage()
	n.blank = size
	m.used += n.usage()
	m.peak = max(m.peak, m.used)
}

func (f *memFile) Truncate(size int64) error {
	err := f.fs.enter("truncate", f.path)
	defer f.fs.mu.Unlock()
	if err == nil && f.inode.blank > 0 {
		f.fs.setBlank(f.inode, size)
	} else if err == nil {
		f.fs.change(f.inode, dataChange{pos: size})
	}
	return err
}

func (f *memFile) Sync() error {
	err := f.fs.enter("sync", f.path)
	defer f.fs.mu.Unlock()
	n := f.inode
	switch {
	case err != nil:
		n.discarded = true
	case n.discarded:
		for _, c := range n.pending {
			n.synced = c.apply(n.synced)
		}
	default:
		n.synced = slices.Clip(n.data)
	}
	n.pending = nil
	return err
}

func (f *memFile) Size() (int64, error) {
	err := f.fs.enter("size", f.path)
	defer f.fs.mu.Unlock()
	return int64(len(f.inode.data)) + f.inode.blank, err
}

func (f *memFile) Deleted() bool {
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	return f.fs.names[f.path] != f.inode
}

func (f *memFile) Close() error {
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	f.fs.drop(f.inode)
	f.fs.handles--
	return nil
}

// outage is what becomes of unsynced changes when the writer stops dead.
type outage int

const (
	dropAll  outage = iota // the power fails and all are lost
	tearLast               // all arrive, but for part of each file's last write
	scatter                // any sectors and name changes arrive
	killed                 // only the process dies: all are still pending
	outages
)

// after returns the disk as the next process would find it.
func (m *memFS) after(o outage, rng *rand.Rand) *memFS {
	m.mu.Lock()
	defer m.mu.Unlock()
	next := &memFS{capacity: m.capacity, locked: map[string]bool{}}
	copies := map[*inode]*inode{}
	copyOf := func(n *inode) *inode {
		if copies[n] == nil {
			copies[n] = n.after(o, rng)
		}
		return copies[n]
	}
	copyAll := func(names map[string]*inode) map[string]*inode {
		all := map[string]*inode{}
		for _, path := range slices.Sorted(maps.Keys(names)) {
			all[path] = copyOf(names[path])
		}
		return all
	}
	next.durable = copyAll(m.durable)
	for _, c := range m.renames {
		if c.inode = copyOf(c.inode); o == killed {
			next.renames = append(next.renames, c)
		} else if o == tearLast || o == scatter && rng.IntN(2) == 0 {
			c.apply(next.durable)
		}
	}
	if next.names = maps.Clone(next.durable); o == killed {
		next.names = copyAll(m.names)
	}
	for _, path := range slices.Sorted(maps.Keys(next.names)) {
		if next.names[filepath.Dir(path)] == nil {
			delete(next.names, path)
			continue
		}
		next.names[path].users++
		next.used += next.names[path].usage()
	}
	return next
}

func (n *inode) after(o outage, rng *rand.Rand) *inode {
	disk := slices.Clip(n.synced)
	if o == killed {
		return &inode{dir: n.dir, blank: n.blank, data: slices.Clip(n.data), synced: disk, discarded: n.discarded, pending: slices.Clone(n.pending)}
	}
	for i, c := range n.pending {
		switch {
		case o == tearLast:
			if i == len(n.pending)-1 && c.data != nil {
				c.data = c.data[:rng.IntN(len(c.data))]
			}
			disk = c.apply(disk)
		case o == scatter && c.data == nil && rng.IntN(2) == 0:
			disk = c.apply(disk)
		case o == scatter:
			for len(c.data) > 0 {
				size := min(int64(len(c.data)), sectorSize-c.pos%sectorSize)
				if rng.IntN(5) > 0 {
					disk = dataChange{c.pos, c.data[:size]}.apply(disk)
				}
				c.pos, c.data = c.pos+size, c.data[size:]
			}
		}
	}
	return &inode{dir: n.dir, blank: n.blank, data: disk, synced: slices.Clip(disk)}
}

// fill leaves the disk exactly free bytes of room.
func (m *memFS) fill(free int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.capacity = m.used + free
}

// edit changes a file behind the store's back.
func (m *memFS) edit(name string, change func(p []byte) []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n := m.names[filepath.Join(memDir, name)]
	m.change(n, dataChange{0, change(bytes.Clone(n.data))})
	m.change(n, dataChange{pos: int64(len(n.pending[len(n.pending)-1].data))})
	n.synced, n.pending = bytes.Clone(n.data), nil
}
