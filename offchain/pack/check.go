package pack

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
)

// Damage is one finding of Check. Key is set for a value, File for a file, and
// neither for a node of the map.
type Damage struct {
	// Key has a damaged value. Putting it again heals it.
	Key []byte
	// From and To bound the keys under a damaged node: From is among them and To
	// is not. Nil is no bound. Repair rebuilds the node.
	From, To []byte
	// File is a damaged file of the archive.
	File string
	// Err says what is wrong, and matches ErrCorrupt.
	Err error
}

// CheckStats counts what Check read.
type CheckStats struct {
	Objects int64 `json:"objects"`
	Bytes   int64 `json:"bytes"`
	Damaged int64 `json:"damaged"`
}

// Check reads the whole map and every value from disk in key order, then the
// archive, and calls report, which may be nil, for each piece of damage. It
// changes nothing, and report may use the store. Keys committed meanwhile may be
// missed. Damage is not an error.
func (s *Store) Check(ctx context.Context, report func(Damage)) (CheckStats, error) {
	c := checker{store: s, report: report}
	for {
		var err error
		if c.st, err = s.latest(); err != nil {
			return c.stats, err
		}
		err = ascend(subtree{ref: c.st.head.root}, c.next, c.node, func(e entry) error { return c.value(ctx, e) })
		if errors.Is(err, errStop) {
			continue
		}
		if err == nil {
			err = c.archive(ctx)
		}
		return c.stats, err
	}
}

type checker struct {
	store  *Store
	report func(Damage)
	st     *state
	next   []byte // where to go on after a switch
	buf    []byte
	stats  CheckStats
}

// judge reports d if its error is corruption. It returns errStop if the check
// must move to newer files to tell.
func (c *checker) judge(d Damage) error {
	if !errors.Is(d.Err, ErrCorrupt) {
		return d.Err
	}
	if again, err := c.store.superseded(c.st); err != nil {
		return err
	} else if again && d.File == "" {
		return errStop
	}
	c.stats.Damaged++
	if c.report != nil {
		c.report(d)
	}
	return nil
}

func (c *checker) node(t subtree) (*node, error) {
	n, err := c.store.readNode(c.st.control, t.ref)
	if err == nil {
		return n, nil
	}
	if err = c.judge(Damage{From: bytes.Clone(t.lo), To: bytes.Clone(t.hi), Err: err}); err == nil && t.hi != nil {
		c.next = t.hi
	}
	return nil, err
}

func (c *checker) value(ctx context.Context, e entry) error {
	if err := cmp.Or(context.Cause(ctx), context.Cause(c.store.life)); err != nil {
		return err
	}
	c.buf = slices.Grow(c.buf[:0], int(e.size))[:e.size]
	if _, _, err := c.store.files.record(c.st.control, e.ref, c.buf); err != nil {
		if err := c.judge(Damage{Key: bytes.Clone(e.key), Err: err}); err != nil {
			return err
		}
	}
	c.stats.Objects++
	c.stats.Bytes += valueHeader(e.ref, len(e.key)).bodyLen
	c.next = successor(e.key)
	return nil
}

func (c *checker) archive(ctx context.Context) error {
	ctl := c.st.control
	for _, ch := range ctl.archive {
		if err := context.Cause(ctx); err != nil {
			return err
		}
		h, err := c.store.files.acquire(ctl, ch)
		if err == nil {
			err = verifyArchived(h.file, ctl.marker, ch)
			h.release()
		}
		if err := c.judge(Damage{File: c.store.files.path(ctl, ch), Err: err}); err != nil {
			return err
		}
	}
	return nil
}

// verifyArchived checks every record of ch. Notes of a sync are not needed and
// are never synced themselves, so a gap of their size is not damage.
func verifyArchived(f file, m marker, ch chunk) error {
	next := ch.lead
	gap := func(pos int64) error {
		if pos != next && pos != next+commitSize {
			return corruptf("no record at byte %d", next)
		}
		return nil
	}
	err := scanRecords(f, m, ch.lead, ch.fileSize(), func(pos int64, h header, _ []byte) error {
		if err := gap(pos); err != nil {
			return err
		}
		next = pos + h.ref().size
		if h.kind == kindSynced {
			return nil
		}
		_, err := readRecordAt(f, m, pos, h.ref())
		return err
	})
	if err != nil {
		return err
	}
	return gap(ch.fileSize())
}
