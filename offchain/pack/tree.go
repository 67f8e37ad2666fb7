package pack

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
)

// errStop ends a traversal early.
var errStop = errors.New("stop")

// lookup returns the record of key's value under root.
func (s *Store) lookup(ctl *control, root ref, key []byte) (ref, error) {
	for r := root; r != (ref{}); {
		n, err := s.node(ctl, r)
		if err != nil {
			return ref{}, err
		}
		i := n.find(key)
		if i < 0 || n.kind == kindLeaf && !bytes.Equal(n.entries[i].key, key) {
			break
		}
		r = n.entries[i].ref
		if n.kind == kindLeaf {
			return r, nil
		}
	}
	return ref{}, ErrNotFound
}

// subtree is a node and the keys it covers: from lo up to but excluding hi,
// where a nil hi is no bound.
type subtree struct {
	ref
	lo, hi []byte
}

func (t subtree) child(n *node, i int) subtree {
	child := subtree{n.entries[i].ref, n.entries[i].key, t.hi}
	if i+1 < len(n.entries) {
		child.hi = n.entries[i+1].key
	}
	return child
}

// ascend visits t's values in key order, starting at from. If load returns no
// node and no error, that subtree is skipped.
func ascend(t subtree, from []byte, load func(subtree) (*node, error), visit func(entry) error) error {
	if t.size == 0 {
		return nil
	}
	n, err := load(t)
	if n == nil {
		return err
	}
	for i := max(n.find(from), 0); i < len(n.entries) && err == nil; i++ {
		if n.kind == kindInner {
			if child := t.child(n, i); child.hi == nil || bytes.Compare(child.hi, from) > 0 {
				err = ascend(child, from, load, visit)
			}
		} else if bytes.Compare(n.entries[i].key, from) >= 0 {
			err = visit(n.entries[i])
		}
	}
	return err
}

// walk reads every node under root from disk, each level in offset order, and
// no value. It calls visit for each intact node and returns the damaged ones.
func (s *Store) walk(ctx context.Context, ctl *control, root ref, visit func(ref, *node) error) ([]subtree, error) {
	var level, damaged []subtree
	if root.size > 0 {
		level = []subtree{{ref: root}}
	}
	for len(level) > 0 {
		slices.SortFunc(level, func(a, b subtree) int { return cmp.Compare(a.off, b.off) })
		var next []subtree
		for _, t := range level {
			if ctx.Err() != nil {
				return nil, context.Cause(ctx)
			}
			n, err := s.readNode(ctl, t.ref)
			if errors.Is(err, ErrMapDamaged) {
				damaged = append(damaged, t)
				continue
			}
			if err == nil {
				err = visit(t.ref, n)
			}
			if err != nil {
				return nil, err
			}
			for i := 0; n.kind == kindInner && i < len(n.entries); i++ {
				next = append(next, t.child(n, i))
			}
		}
		level = next
	}
	return damaged, nil
}
