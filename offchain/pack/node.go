package pack

import (
	"bytes"
	"errors"
	"fmt"
	"sort"
	"sync"
)

// A node is split above maxEntries and joined to a neighbour below minEntries.
const (
	maxEntries = 64
	minEntries = maxEntries / 4
)

// entry is a value in a leaf. In an inner node it is a child and its least key.
type entry struct {
	key []byte
	ref
}

// node is a node of the map, immutable once written. Leaves need not all be at
// one depth: a repair puts leaves where a subtree was.
type node struct {
	kind    kind
	entries []entry
}

// find returns the last entry whose key is at most key, or -1.
func (n *node) find(key []byte) int {
	return sort.Search(len(n.entries), func(i int) bool { return bytes.Compare(n.entries[i].key, key) > 0 }) - 1
}

func (n *node) encode() []byte {
	body := appendInts(make([]byte, 0, 32*len(n.entries)), int64(len(n.entries)))
	for _, e := range n.entries {
		body = appendInts(appendBytes(body, e.key), e.off, e.size)
	}
	return body
}

// decodeNode returns a node whose keys point into body.
func decodeNode(h header, body []byte) (*node, error) {
	d := decoder{rest: body}
	n := &node{kind: h.kind, entries: make([]entry, d.count())}
	for i := range n.entries {
		e := entry{d.bytes(), ref{d.int(), d.int()}}
		// Pointing backwards rules out cycles.
		d.bad = d.bad || e.end() > h.off || e.size < headerSize || e.size > MaxBatchSize
		n.entries[i] = e
	}
	if d.bad || len(n.entries) == 0 || h.kind != kindLeaf && h.kind != kindInner {
		return nil, corruptf("the record at offset %d is not a node", h.off)
	}
	return n, nil
}

// readNode reads a node from disk.
func (s *Store) readNode(ctl *control, r ref) (*node, error) {
	var n *node
	h, body, err := s.files.record(ctl, r, make([]byte, r.size))
	if err == nil {
		n, err = decodeNode(h, body)
	}
	if errors.Is(err, ErrCorrupt) {
		return nil, fmt.Errorf("%w: %w", ErrMapDamaged, err)
	}
	return n, err
}

// node returns a node through the cache.
func (s *Store) node(ctl *control, r ref) (*node, error) {
	if n := s.nodes.get(r); n != nil {
		return n, nil
	}
	n, err := s.readNode(ctl, r)
	if err == nil {
		s.nodes.put(r, n)
	}
	return n, err
}

// nodeCache keeps recently used nodes in two generations: when the young one
// has taken half of the budget, the old one is dropped.
type nodeCache struct {
	budget int64

	mu         sync.Mutex
	young, old map[ref]*node
	used       int64
}

func cacheCost(r ref, n *node) int64 {
	const perEntry, perNode = 40, 96
	return r.size + perNode + perEntry*int64(len(n.entries))
}

func (c *nodeCache) get(r ref) *node {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.young[r]
	if n == nil {
		n = c.old[r]
		if n != nil {
			c.add(r, n)
		}
	}
	return n
}

func (c *nodeCache) put(r ref, n *node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.add(r, n)
}

func (c *nodeCache) add(r ref, n *node) {
	if c.young == nil || c.used > c.budget/2 {
		c.young, c.old, c.used = map[ref]*node{}, c.young, 0
	}
	c.young[r] = n
	c.used += cacheCost(r, n)
}

// drop forgets a node that a commit has replaced.
func (c *nodeCache) drop(r ref) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := c.young[r]; n != nil {
		c.used -= cacheCost(r, n)
	}
	delete(c.young, r)
	delete(c.old, r)
}

func (c *nodeCache) reset() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.young, c.old, c.used = nil, nil, 0
}
