package pack

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sort"
)

// RepairStats describes a repair of the map.
type RepairStats struct {
	// Nodes is the number of damaged nodes that were replaced.
	Nodes int `json:"nodes"`
	// Objects is the number of keys under them that were found again in the log.
	Objects int `json:"objects"`
}

// Repair rebuilds damaged parts of the map from the keys that the log's records
// carry. A writer does this by itself when a read, commit or collection meets a
// damaged node, unless it has Options.ManualRepair.
//
// No intact value is lost. A key whose value's header is gone too is no longer
// found, or has an earlier value. A deleted key under a damaged node comes
// back if its value has outlived the record of its deletion.
func (s *Store) Repair(ctx context.Context) (stats RepairStats, err error) {
	err = s.inRepair(ctx, func(ctx context.Context) (err error) {
		stats, err = s.repair(ctx)
		return err
	})
	return stats, err
}

func (s *Store) inRepair(ctx context.Context, do func(context.Context) error) error {
	s.repairsDue.Add(1)
	defer s.repairsDue.Add(-1)
	return s.inUpkeep(ctx, do)
}

// repairSince repairs the map, unless another caller has done so after last.
func (s *Store) repairSince(ctx context.Context, last CommitID) error {
	return s.inRepair(ctx, func(ctx context.Context) error {
		if s.current.Load().head.repaired != last {
			return nil
		}
		_, err := s.repair(ctx)
		return err
	})
}

// repairing runs do, and once more after a repair if it meets a damaged node.
func (s *Store) repairing(ctx context.Context, do func() error) error {
	last := s.current.Load().head.repaired
	err := do()
	if s.opts.ManualRepair || !errors.Is(err, ErrMapDamaged) {
		return err
	}
	if repairErr := s.repairSince(ctx, last); repairErr != nil {
		return fmt.Errorf("%w; repair failed: %w", err, repairErr)
	}
	return do()
}

// errHealed means that a commit replaced a damaged node from a cached copy
// while the repair was scanning.
var errHealed = errors.New("the map changed under the repair")

// repair needs the upkeep lock. It takes the turn only to write its result.
func (s *Store) repair(ctx context.Context) (RepairStats, error) {
	for {
		s.nodes.reset()
		st := s.current.Load()
		lost := st.head.totals
		damaged, err := s.walk(ctx, st.control, st.head.root, func(r ref, n *node) error {
			lost.live -= r.size
			for i := 0; n.kind == kindLeaf && i < len(n.entries); i++ {
				lost.objects--
				lost.live -= n.entries[i].size
			}
			return nil
		})
		if len(damaged) == 0 {
			return RepairStats{}, err
		}
		found, err := s.salvage(ctx, st, damaged)
		if err != nil {
			return RepairStats{}, err
		}
		err = s.inTurn(func(w *writer) error { return w.graft(damaged, lost, found) })
		if errors.Is(err, errHealed) {
			continue
		}
		if err != nil {
			return RepairStats{}, err
		}
		found = slices.DeleteFunc(found, func(e entry) bool { return e.size == 0 })
		return RepairStats{Nodes: len(damaged), Objects: len(found)}, nil
	}
}

// salvage replays the log's headers for the keys under the damaged nodes, and
// returns them in order as changes to the map.
func (s *Store) salvage(ctx context.Context, st *state, damaged []subtree) ([]entry, error) {
	slices.SortFunc(damaged, func(a, b subtree) int { return bytes.Compare(a.lo, b.lo) })
	latest := map[string]ref{}
	for _, t := range damaged {
		latest[string(t.lo)] = ref{} // leads the edit to the node even if nothing is found
	}
	for _, c := range st.listed() {
		err := s.scanChunk(ctx, st.control, c, func(h header, key []byte) {
			i := sort.Search(len(damaged), func(i int) bool { return bytes.Compare(damaged[i].lo, key) > 0 }) - 1
			if i < 0 || h.off > damaged[i].off || damaged[i].hi != nil && bytes.Compare(key, damaged[i].hi) >= 0 {
				return
			}
			switch h.kind {
			case kindValue:
				latest[string(key)] = h.ref()
			case kindDelete:
				latest[string(key)] = ref{}
			}
		})
		if err != nil && !errors.Is(err, ErrCorrupt) {
			return nil, err
		}
	}
	found := make([]entry, 0, len(latest))
	for key, r := range latest {
		found = append(found, entry{[]byte(key), r})
	}
	slices.SortFunc(found, func(a, b entry) int { return bytes.Compare(a.key, b.key) })
	return found, nil
}

// scanChunk visits the intact headers of c in offset order.
func (s *Store) scanChunk(ctx context.Context, ctl *control, c chunk, visit func(header, []byte)) error {
	f, err := s.files.acquire(ctl, c)
	if err != nil {
		return err
	}
	defer f.release()
	size, err := f.Size()
	if err != nil {
		return err
	}
	size = min(size, c.fileSize())
	return scanRecords(f.file, ctl.marker, c.lead, size, func(pos int64, h header, key []byte) error {
		if at, ok := f.mapping.locate(h.ref()); ok && at == pos {
			visit(h, key)
		}
		return context.Cause(ctx)
	})
}

// graft commits found in place of the damaged nodes, which had reached lost.
func (w *writer) graft(damaged []subtree, lost totals, found []entry) error {
	st := w.current.Load()
	nodes := make(map[ref]bool, len(damaged))
	for _, t := range damaged {
		for r := st.head.root; r != t.ref; {
			if r.size == 0 {
				return errHealed
			}
			n, err := w.node(st.control, r)
			if err != nil {
				return err
			}
			if n.kind == kindLeaf {
				return errHealed
			}
			r = n.entries[max(n.find(t.lo), 0)].ref
		}
		nodes[t.ref] = true
	}
	return w.reserve.borrow(func() error {
		return w.commit(0, func(e *edit) []entry {
			e.lost = nodes
			e.objects -= lost.objects
			e.live -= lost.live
			return found
		})
	})
}
