package disk

import "slices"

// lockMode is the lock that a descriptor holds on its file.
type lockMode int

const (
	unlocked lockMode = iota
	shared
	exclusive
)

// descriptor is an open file or folder.
type descriptor struct {
	node    *node
	flags   int
	offset  int64    // in a file's bytes, or in listing
	listing []string // a folder's names when it was first read
	lock    lockMode
}

func (s *System) open(n *node, flags int) uintptr {
	f := &descriptor{node: n, flags: flags}
	n.descriptors = append(n.descriptors, f)
	number := s.nextDescriptor
	s.nextDescriptor++
	s.descriptors[number] = f
	return number
}

// release closes a descriptor, unless a cut has done so.
func (s *System) release(number uintptr) {
	f := s.descriptors[number]
	if f == nil {
		return
	}
	delete(s.descriptors, number)
	f.node.descriptors = slices.DeleteFunc(f.node.descriptors, func(other *descriptor) bool { return other == f })
	f.node.collect()
}

// tryLock gives up the descriptor's lock, as flock does, and takes the new one if no other descriptor is in the way.
func (f *descriptor) tryLock(mode lockMode) bool {
	f.lock = unlocked
	for _, other := range f.node.descriptors {
		if mode != unlocked && other.lock != unlocked && (mode == exclusive || other.lock == exclusive) {
			return false
		}
	}
	f.lock = mode
	return true
}
