package disk

import (
	"math/rand/v2"
	"slices"
)

const (
	pageSize   = 4096
	sectorSize = 512 // what a loss of power does not tear
)

type page [pageSize]byte

func pagesFor(size int64) int64 { return (size + pageSize - 1) / pageSize }

// content is a file's bytes. Only pages that have been written take memory. They all start below the size, and are
// zero beyond it.
type content struct {
	size      int64
	pages     map[int64]*page
	allocated extents   // the pages that count as used
	synced    *snapshot // nil if nothing has changed since the last sync
}

// snapshot is how content differed at its last sync.
type snapshot struct {
	size      int64
	pages     map[int64]*page // those that have changed since, with nil for a hole
	allocated extents
}

// change must come before every change to the content.
func (c *content) change() {
	if c.synced == nil {
		c.synced = &snapshot{size: c.size, pages: map[int64]*page{}, allocated: slices.Clone(c.allocated)}
	}
	if c.pages == nil {
		c.pages = map[int64]*page{}
	}
}

// writable returns a page that the snapshot does not share.
func (c *content) writable(number int64) *page {
	current := c.pages[number]
	_, saved := c.synced.pages[number]
	if saved && current != nil {
		return current
	}
	fresh := new(page)
	if !saved {
		c.synced.pages[number] = current
	}
	if current != nil {
		*fresh = *current
	}
	c.pages[number] = fresh
	return fresh
}

func (c *content) read(buffer []byte, offset int64) int {
	buffer = buffer[:max(min(int64(len(buffer)), c.size-offset), 0)]
	for rest := buffer; len(rest) > 0; {
		part := rest[:min(int64(len(rest)), pageSize-offset%pageSize)]
		if p := c.pages[offset/pageSize]; p != nil {
			copy(part, p[offset%pageSize:])
		} else {
			clear(part)
		}
		rest, offset = rest[len(part):], offset+int64(len(part))
	}
	return len(buffer)
}

func (c *content) write(data []byte, offset int64) {
	c.change()
	for len(data) > 0 {
		n := copy(c.writable(offset / pageSize)[offset%pageSize:], data)
		data, offset = data[n:], offset+int64(n)
	}
	c.size = max(c.size, offset)
}

func (c *content) allocate(from, to int64) {
	c.change()
	c.allocated = c.allocated.with(from, to)
}

func (c *content) truncate(size int64) {
	c.change()
	if size <= c.size {
		c.allocated = c.allocated.below(pagesFor(size))
	}
	if size < c.size {
		c.discardFrom(size)
	}
	c.size = size
}

func (c *content) discardFrom(offset int64) {
	for number, p := range c.pages {
		if number < pagesFor(offset) {
			continue
		}
		if _, saved := c.synced.pages[number]; !saved {
			c.synced.pages[number] = p
		}
		delete(c.pages, number)
	}
	if c.pages[offset/pageSize] != nil {
		clear(c.writable(offset / pageSize)[offset%pageSize:])
	}
}

func (c *content) sync() { c.synced = nil }

// revert goes back to the last sync.
func (c *content) revert() {
	if c.synced == nil {
		return
	}
	for number, p := range c.synced.pages {
		if p == nil {
			delete(c.pages, number)
		} else {
			c.pages[number] = p
		}
	}
	c.size, c.allocated, c.synced = c.synced.size, c.synced.allocated, nil
}

// crash keeps, drops or tears the unsynced changes, and reports whether it did other than keep them.
func (c *content) crash(random *rand.Rand) bool {
	if c.synced == nil {
		return false
	}
	fate := drawFate(random)
	switch fate {
	case dropped:
		c.revert()
	case torn:
		c.tear(random)
	case kept:
	}
	c.sync()
	return fate != kept
}

// tear may undo part of the file's growth, and puts some sectors back as they were at the last sync.
func (c *content) tear(random *rand.Rand) {
	size := c.size
	if size > c.synced.size && random.IntN(2) == 0 {
		size = c.synced.size + random.Int64N(size-c.synced.size)
	}
	odds := []int{2, 16, 256}[random.IntN(3)]
	for _, number := range sortedKeys(c.synced.pages) {
		old := c.synced.pages[number]
		if old == nil {
			old = new(page)
		}
		for at := int64(0); at < pageSize && number*pageSize+at < size; at += sectorSize {
			if random.IntN(odds) == 0 {
				copy(c.writable(number)[at:at+sectorSize], old[at:])
				c.allocate(number, number+1)
			}
		}
	}
	c.discardFrom(size)
	if size < c.size {
		c.truncate(size)
	}
}

// corrupt flips a few adjacent bytes of a written page, and of its synced version.
func (c *content) corrupt(random *rand.Rand) {
	number := sortedKeys(c.pages)[random.IntN(len(c.pages))]
	length := min(c.size-number*pageSize, pageSize)
	from := random.Int64N(length)
	for at := range min(1+random.Int64N(16), length-from) {
		mask := byte(1 + random.IntN(255))
		c.pages[number][from+at] ^= mask
		if old := c.synced; old != nil && old.pages[number] != nil && number*pageSize+from+at < old.size {
			old.pages[number][from+at] ^= mask
		}
	}
}
