package disk

import (
	"syscall"
	"time"
)

// node is a file, a folder or a symbolic link.
type node struct {
	attributes
	disk        *Disk
	links       int
	descriptors []*descriptor

	content content // of a file
	target  string  // of a symbolic link

	// These are of a folder.
	parent   *node
	name     string
	entries  map[string]*node
	unsynced map[string]*change // the last unsynced change to each name
}

// attributes are what stat reports besides sizes and links. Times are in nanoseconds since 1970.
type attributes struct {
	inode                       uint64
	mode, owner, group          uint32
	accessed, modified, changed int64
}

// The process owns what it creates, since programs check that.
var processUser, processGroup = uint32(syscall.Geteuid()), uint32(syscall.Getegid())

func (d *Disk) newNode(mode uint32) *node {
	d.lastInode++
	n := &node{disk: d, attributes: attributes{inode: d.lastInode, mode: mode, owner: processUser, group: processGroup}}
	n.touch()
	n.accessed = n.modified
	if n.isFolder() {
		n.entries, n.unsynced = map[string]*node{}, map[string]*change{}
	}
	return n
}

func (n *node) isFolder() bool  { return n.mode&syscall.S_IFMT == syscall.S_IFDIR }
func (n *node) isSymlink() bool { return n.mode&syscall.S_IFMT == syscall.S_IFLNK }

func (n *node) touch() {
	n.modified = time.Now().UnixNano()
	n.changed = n.modified
}

// within reports whether the folder n is the given one or lies below it.
func (n *node) within(folder *node) bool {
	for n != nil && n != folder {
		n = n.parent
	}
	return n != nil
}

// set makes a name in the folder n stand for child, or for nothing, without a record in the journal.
func (n *node) set(name string, child *node) {
	old := n.entries[name]
	if child == nil {
		delete(n.entries, name)
	} else {
		n.entries[name] = child
		child.links++
		child.parent, child.name = n, name
	}
	if old != nil {
		old.links--
		old.collect()
	}
	n.touch()
}

// collect frees the space of a file that nothing refers to. Its synced content stays, as a loss of power may undo
// the removal.
func (n *node) collect() {
	if n.links == 0 && len(n.descriptors) == 0 {
		n.disk.usedPages -= n.content.allocated.count()
		n.content.revert()
	}
}

// walk visits n and then all that is below it, in order of name.
func (n *node) walk(path string, visit func(path string, n *node)) {
	visit(path, n)
	if len(n.entries) == 0 {
		return
	}
	for _, name := range sortedKeys(n.entries) {
		n.entries[name].walk(path+"/"+name, visit)
	}
}

// empty removes all that is below n.
func (n *node) empty() {
	for _, name := range sortedKeys(n.entries) {
		n.entries[name].empty()
		n.disk.journal.apply(edit{folder: n, name: name})
	}
}

// sync makes a file's content, or a folder's entries, durable.
func (n *node) sync() {
	n.content.sync()
	for _, c := range n.unsynced {
		c.commit()
	}
}

// write stores as much of data as there is room for.
func (n *node) write(data []byte, offset int64) (int, syscall.Errno) {
	if errno := n.disk.nextFailure(); errno != 0 {
		return 0, errno
	}
	from := offset / pageSize
	to, added := n.content.allocated.fit(from, pagesFor(offset+int64(len(data))), n.disk.freePages())
	if to == from {
		return 0, syscall.ENOSPC
	}
	if added > 0 {
		n.content.allocate(from, to)
		n.disk.usedPages += added
	}
	data = data[:min(int64(len(data)), to*pageSize-offset)]
	n.content.write(data, offset)
	n.touch()
	return len(data), 0
}

// allocate reserves room for all of a range of bytes, or for none of it.
func (n *node) allocate(offset, end int64) syscall.Errno {
	to, added := n.content.allocated.fit(offset/pageSize, pagesFor(end), n.disk.freePages())
	if to < pagesFor(end) {
		return syscall.ENOSPC
	}
	n.content.allocate(offset/pageSize, to)
	n.disk.usedPages += added
	return 0
}

func (n *node) truncate(size int64) {
	before := n.content.allocated.count()
	n.content.truncate(size)
	n.disk.usedPages += n.content.allocated.count() - before
	n.touch()
}
