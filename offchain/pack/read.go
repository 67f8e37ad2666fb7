package pack

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync"
)

// Snapshot reads the store as it was at one commit. It holds nothing back from
// collection: once that commit is dropped, reads return ErrCollected.
type Snapshot struct {
	store  *Store
	commit *commit // nil for whichever is latest
}

// Head returns the latest commit.
func (s *Store) Head() (CommitID, error) {
	st, err := s.latest()
	if err != nil {
		return 0, err
	}
	return st.head.id, nil
}

// At returns the store as it was at a commit. In archive mode every commit
// since that mode began stays readable.
func (s *Store) At(id CommitID) (*Snapshot, error) {
	var c commit
	err := Snapshot{store: s}.read(func(st *state, _ ref) (err error) {
		c, err = s.readCommit(st, id)
		return err
	})
	if err != nil {
		return nil, err
	}
	return &Snapshot{s, &c}, nil
}

func (s *Store) readCommit(st *state, id CommitID) (commit, error) {
	switch {
	case id == st.head.id:
		return st.head, nil
	case id < 0 || id > st.head.id:
		return commit{}, fmt.Errorf("commit %d: %w", id, ErrNotFound)
	case id < st.oldest:
		return commit{}, fmt.Errorf("commit %d: %w", id, ErrCollected)
	case id == 0:
		return commit{}, nil
	}
	h, body, err := s.files.record(st.control, ref{int64(id), commitSize}, make([]byte, commitSize))
	if errors.Is(err, ErrCorrupt) || err == nil && h.kind != kindCommit {
		// A wrong ID and a damaged record look the same.
		return commit{}, fmt.Errorf("commit %d: %w, or its %w", id, ErrNotFound, ErrCorrupt)
	}
	if err != nil {
		return commit{}, err
	}
	return decodeCommit(body)
}

// Parent returns the commit before this one.
func (v Snapshot) Parent() CommitID {
	if v.commit == nil {
		return 0
	}
	return v.commit.parent
}

// read runs do on the newest files, again if a switch gets in its way, and
// once more after repairing the map if it can.
func (v Snapshot) read(do func(st *state, root ref) error) error {
	s := v.store
	for repaired := false; ; {
		st, err := s.latest()
		if err != nil {
			return err
		}
		c := &st.head
		if v.commit != nil {
			c = v.commit
			if c.id < st.oldest {
				return fmt.Errorf("commit %d: %w", c.id, ErrCollected)
			}
		}
		if err = do(st, c.root); !errors.Is(err, ErrCorrupt) {
			return err
		}
		if again, err := s.superseded(st); err != nil {
			return err
		} else if again {
			continue
		}
		if repaired || v.commit != nil || s.writer == nil || s.opts.ManualRepair || !errors.Is(err, ErrMapDamaged) {
			return err
		}
		if repairErr := s.repairSince(s.life, st.head.repaired); repairErr != nil {
			return fmt.Errorf("%w; repair failed: %w", err, repairErr)
		}
		repaired = true
	}
}

// readValue runs do on the record of key's value.
func (v Snapshot) readValue(key []byte, do func(*control, header) error) error {
	return v.read(func(st *state, root ref) error {
		r, err := v.store.lookup(st.control, root, key)
		if err != nil {
			return err
		}
		return do(st.control, valueHeader(r, len(key)))
	})
}

// Get returns key's value, verified, in a slice that the caller owns.
func (s *Store) Get(key []byte) ([]byte, error) { return Snapshot{store: s}.Get(key) }

// Get is Store.Get at this commit.
func (v Snapshot) Get(key []byte) ([]byte, error) {
	var value []byte
	err := v.readValue(key, func(ctl *control, h header) (err error) {
		_, value, err = v.store.files.record(ctl, h.ref(), make([]byte, h.ref().size))
		return err
	})
	if err != nil {
		return nil, err
	}
	return value, nil
}

// Size returns the length of key's value without reading it.
func (s *Store) Size(key []byte) (int64, error) { return Snapshot{store: s}.Size(key) }

// Size is Store.Size at this commit.
func (v Snapshot) Size(key []byte) (size int64, err error) {
	err = v.readValue(key, func(_ *control, h header) error {
		size = h.bodyLen
		return nil
	})
	return size, err
}

// Has reports whether key is in the map. It does not read the value, which may
// be damaged.
func (s *Store) Has(key []byte) (bool, error) { return Snapshot{store: s}.Has(key) }

// Has is Store.Has at this commit.
func (v Snapshot) Has(key []byte) (bool, error) {
	_, err := v.Size(key)
	if errors.Is(err, ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// ReadAt fills p from key's value at off, as io.ReaderAt does: it returns io.EOF
// if the value ends first. It reads and verifies only the 16 KiB blocks that p
// touches. In a writer it does not allocate once the key's nodes are cached.
func (s *Store) ReadAt(key, p []byte, off int64) (int, error) {
	return Snapshot{store: s}.ReadAt(key, p, off)
}

// ReadAt is Store.ReadAt at this commit.
func (v Snapshot) ReadAt(key, p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, fmt.Errorf("negative offset %d", off)
	}
	var n int64
	err := v.readValue(key, func(ctl *control, h header) error {
		n = max(0, min(int64(len(p)), h.bodyLen-off))
		return v.store.readRange(ctl, h, p[:n], off)
	})
	if err != nil {
		return 0, err
	}
	if int(n) < len(p) {
		return int(n), io.EOF
	}
	return int(n), nil
}

// rangeScratch holds the checksums of one step of a ranged read, and a block
// that the range covers only in part.
type rangeScratch struct {
	sums  [rangeBlocks * sumSize]byte
	block [blockSize]byte
}

const rangeBlocks = 256

var rangeScratches = sync.Pool{New: func() any { return new(rangeScratch) }}

// readRange fills p from off in the body of h. Whole blocks go straight into p.
func (s *Store) readRange(ctl *control, h header, p []byte, off int64) error {
	scratch, _ := rangeScratches.Get().(*rangeScratch)
	defer rangeScratches.Put(scratch)
	for len(p) > 0 {
		first, skip := off/blockSize, off%blockSize
		whole := min(int64(len(p))/blockSize, rangeBlocks) * blockSize
		direct := skip == 0 && whole > 0
		blocks := p[:whole]
		if !direct {
			blocks = scratch.block[:min(blockSize, h.bodyLen-first*blockSize)]
		}
		sums := scratch.sums[:sumSize*blocksIn(int64(len(blocks)))]
		if err := s.files.read(ctl, sums, h.off+h.sumsAt()+first*sumSize); err != nil {
			return err
		}
		if err := s.files.read(ctl, blocks, h.off+h.bodyAt()+first*blockSize); err != nil {
			return err
		}
		if err := ctl.marker.verifyBlocks(h.off, blocks, sums); err != nil {
			return err
		}
		n := len(blocks)
		if !direct {
			n = copy(p, blocks[skip:])
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

// Keys returns, in order, the keys that start with prefix and are greater than
// after: at most limit of them, or all if limit is not positive.
func (s *Store) Keys(prefix, after []byte, limit int) ([][]byte, error) {
	return Snapshot{store: s}.Keys(prefix, after, limit)
}

// Keys is Store.Keys at this commit.
func (v Snapshot) Keys(prefix, after []byte, limit int) ([][]byte, error) {
	from := prefix
	if bytes.Compare(after, prefix) >= 0 {
		from = successor(after)
	}
	beyond := func(key []byte) bool { return bytes.Compare(key, prefix) > 0 && !bytes.HasPrefix(key, prefix) }
	var keys [][]byte
	err := v.read(func(st *state, root ref) error {
		keys = nil
		return ascend(subtree{ref: root}, from, func(t subtree) (*node, error) {
			if beyond(t.lo) {
				return nil, errStop
			}
			return v.store.node(st.control, t.ref)
		}, func(e entry) error {
			if beyond(e.key) {
				return errStop
			}
			if keys = append(keys, bytes.Clone(e.key)); len(keys) == limit {
				return errStop
			}
			return nil
		})
	})
	if err != nil && !errors.Is(err, errStop) {
		return nil, err
	}
	return keys, nil
}

// successor returns the least key greater than key.
func successor(key []byte) []byte { return append(bytes.Clone(key), 0) }
