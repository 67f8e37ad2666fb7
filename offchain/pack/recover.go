package pack

import "errors"

// logTail is what a scan of the open chunk found.
type logTail struct {
	head     commit
	end      int64 // offset after the last record to keep
	fileEnd  int64 // offset at which the file ends
	unproven bool  // head is whole, but nothing shows that it was synced
}

// scanTail finds the latest commit in f, the open chunk of st, after st's head.
//
// A group is written only once the one before it is synced. So a commit that
// any record follows was acknowledged, and stands whatever damage lies before
// it. Only a commit at the very end can be torn, and only that one is verified
// in full.
func scanTail(f file, st *state) (logTail, error) {
	open := st.open()
	size, err := f.Size()
	proven := logTail{head: st.head, end: open.end, fileEnd: open.start + size}
	if err != nil {
		return proven, err
	}
	last := proven
	err = scanRecords(f, st.marker, open.size, size, func(pos int64, h header, _ []byte) error {
		if h.off != open.start+pos {
			return nil
		}
		last.unproven = false
		proven = last
		if h.kind != kindCommit && h.kind != kindSynced {
			return nil
		}
		body, err := readRecordAt(f, st.marker, pos, h.ref())
		var c commit
		if err == nil {
			c, err = decodeCommit(body)
		}
		if err == nil {
			last.head, last.end, last.unproven = c, h.ref().end(), h.kind == kindCommit
		} else if !errors.Is(err, ErrCorrupt) {
			return err
		}
		return nil
	})
	if err != nil || !last.unproven {
		return last, err
	}
	err = verifyRecords(f, st.marker, last.head.start-open.start, int64(last.head.id)-open.start)
	if errors.Is(err, ErrCorrupt) {
		return proven, nil
	}
	return last, err
}

// verifyRecords checks that [from, to) of f is nothing but intact records.
func verifyRecords(f file, m marker, from, to int64) error {
	next := from
	err := scanRecords(f, m, from, to, func(pos int64, h header, _ []byte) error {
		if pos != next {
			return corruptf("no record at byte %d", next)
		}
		next += h.ref().size
		_, err := readRecordAt(f, m, pos, h.ref())
		return err
	})
	if err == nil && next != to {
		return corruptf("no record at byte %d", next)
	}
	return err
}
