package pack

import (
	"bytes"
	"errors"
	"slices"
	"sort"
)

// edit makes the next version of the map, appending the nodes that change.
type edit struct {
	store *Store
	ctl   *control
	out   *appender
	lost  map[ref]bool // damaged nodes to treat as empty

	totals
	written  map[ref]*node
	replaced []ref
}

// apply returns the root after changes, which are sorted and distinct. A change
// with a zero ref removes its key.
func (e *edit) apply(root ref, changes []entry) (ref, error) {
	n, err := e.change(root, changes)
	if n == nil {
		return root, err
	}
	for n.kind == kindLeaf && len(n.entries) > 0 || len(n.entries) > 1 {
		n = &node{kindInner, e.write(nil, n)}
	}
	if len(n.entries) == 0 {
		return ref{}, nil
	}
	// Removals can leave a chain of inner nodes with one child each.
	for root = n.entries[0].ref; ; root = n.entries[0].ref {
		n = e.written[root]
		if n == nil || n.kind == kindLeaf || len(n.entries) > 1 {
			return root, nil
		}
		e.free(root)
	}
}

// change returns the new contents of the node at r, unwritten and of any
// length, or nil if they stay the same.
func (e *edit) change(r ref, changes []entry) (*node, error) {
	if e.lost[r] {
		n, _ := e.changeLeaf(nil, changes)
		return n, nil
	}
	old := &node{kind: kindLeaf}
	var err error
	if r.size > 0 {
		if old, err = e.store.node(e.ctl, r); err != nil {
			return nil, err
		}
	}
	var n *node
	var changed bool
	if old.kind == kindLeaf {
		n, changed = e.changeLeaf(old.entries, changes)
	} else {
		n, changed, err = e.changeInner(old.entries, changes)
	}
	if !changed {
		return nil, err
	}
	e.free(r)
	return n, nil
}

func (e *edit) changeLeaf(old, changes []entry) (n *node, changed bool) {
	entries := make([]entry, 0, len(old)+len(changes))
	for _, c := range changes {
		i, found := slices.BinarySearchFunc(old, c.key, func(e entry, k []byte) int { return bytes.Compare(e.key, k) })
		entries, old = append(entries, old[:i]...), old[i:]
		if found {
			e.objects--
			e.live -= old[0].size
			old = old[1:]
		}
		switch {
		case c.size > 0:
			e.objects++
			e.live += c.size
			entries = append(entries, c)
		case found:
			e.out.add(kindDelete, c.key, nil, nil)
		default:
			continue
		}
		changed = true
	}
	return &node{kindLeaf, append(entries, old...)}, changed
}

// branch is a child of the node being changed; node is set if it must be written.
type branch struct {
	entry
	node *node
}

func (e *edit) changeInner(old, changes []entry) (n *node, changed bool, err error) {
	branches := make([]branch, 0, len(old))
	for i, child := range old {
		mine := len(changes)
		if i+1 < len(old) {
			mine = sort.Search(mine, func(j int) bool { return bytes.Compare(changes[j].key, old[i+1].key) >= 0 })
		}
		b := branch{entry: child}
		if mine > 0 {
			if b.node, err = e.change(child.ref, changes[:mine]); err != nil {
				return nil, false, err
			}
			changes, changed = changes[mine:], changed || b.node != nil
		}
		if b.node == nil || len(b.node.entries) > 0 {
			branches = append(branches, b)
		}
	}
	if branches, err = e.joinSmall(branches); err != nil {
		return nil, false, err
	}
	entries := make([]entry, 0, len(branches)+1)
	for _, b := range branches {
		if b.node == nil {
			entries = append(entries, b.entry)
		} else {
			entries = e.write(entries, b.node)
		}
	}
	return &node{kindInner, entries}, changed, nil
}

// joinSmall joins each changed child that has become small to a neighbour.
func (e *edit) joinSmall(branches []branch) ([]branch, error) {
	for i := 0; i < len(branches) && len(branches) > 1; i++ {
		small := branches[i].node
		if small == nil || len(small.entries) >= minEntries {
			continue
		}
		j := i + 1
		if j == len(branches) {
			j = i - 1
		}
		other := branches[j].node
		if other == nil {
			var err error
			if other, err = e.store.node(e.ctl, branches[j].ref); errors.Is(err, ErrMapDamaged) {
				continue // this change does not need it
			} else if err != nil {
				return nil, err
			}
		}
		if other.kind != small.kind {
			continue
		}
		if branches[j].node == nil {
			e.free(branches[j].ref)
		}
		if j < i {
			i, small, other = j, other, small
		}
		branches[i].node = &node{small.kind, slices.Concat(small.entries, other.entries)}
		branches = slices.Delete(branches, i+1, i+2)
		i--
	}
	return branches, nil
}

// write appends n to the log, split evenly if it is too long, and adds the
// entries that its parent needs to parent.
func (e *edit) write(parent []entry, n *node) []entry {
	rest := n.entries
	for parts := (len(rest) + maxEntries - 1) / maxEntries; parts > 0; parts-- {
		part := node{n.kind, rest[:len(rest)/parts]}
		rest = rest[len(part.entries):]
		body := part.encode()
		r := e.out.add(n.kind, nil, body, blockSums(body))
		e.live += r.size
		parent = append(parent, entry{part.entries[0].key, r})
		// A decoded copy, so that the cache does not pin batches and older nodes.
		if own, err := decodeNode(header{off: r.off, kind: n.kind}, body); err == nil {
			e.written[r] = own
		}
	}
	return parent
}

func (e *edit) free(r ref) {
	e.live -= r.size
	e.replaced = append(e.replaced, r)
}
