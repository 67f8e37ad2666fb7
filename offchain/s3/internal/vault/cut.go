package vault

import (
	"cmp"
	"iter"
	"maps"
	"math"
	"slices"
)

// A cut is a change up to which a round seals, when it cannot pay for all. What it seals is the store exactly as
// it was after that change. So the index keeps the values that unsealed changes have overwritten.

// version is a value that a record had from one change until just before another. A nil value is a removal.
type version struct {
	key         string
	value       []byte
	from, until uint64
}

const never = math.MaxUint64

// timeless reports whether a record is about volumes. Those are always sealed as they are now.
func timeless(key string) bool { return key[0] == byte(volumes) || key[0] == byte(loose) }

// versions yields all that were made after a change. A removal may have been undone by another version.
func versions(tx *Tx, after uint64) iter.Seq[version] {
	return func(yield func(version) bool) {
		for entry := range tx.scan(logPrefix, number(after+1)) {
			v := version{key: entry[seqSize:], from: numberIn(entry), until: never}
			if value, seq, _ := tx.record(v.key); seq == v.from {
				v.value = value
			}
			if !yield(v) {
				return
			}
		}
		for entry, data := range tx.scan(formerPrefix, number(after+1)) {
			if !yield(version{entry[seqSize:], data[seqSize:], numberIn(entry), numberIn(string(data[:seqSize]))}) {
				return
			}
		}
	}
}

// lastPlaces returns where each extent that has changed since a seal is now, or was when it was deleted.
func lastPlaces(tx *Tx, after uint64) map[ExtentID]place {
	places, latest := map[ExtentID]place{}, map[ExtentID]uint64{}
	for v := range versions(tx, after) {
		id := ExtentID(v.key[1:])
		if v.key[0] == byte(extents) && v.value != nil && v.from > latest[id] {
			places[id], latest[id] = decode[extent](tx, v.key, v.value).place, v.from
		}
	}
	return places
}

// cut is a change that a round can stop at.
type cut struct {
	through uint64
	// queued counts the queue's extents that are older, and indexBytes is at least the size of its run.
	queued     int
	indexBytes int64
}

// effect is what one change means for the cuts from it on.
type effect struct {
	byUser     bool
	indexBytes int64
	// missing is the change in the number of extents that were in use then, and whose bytes are gone now.
	missing int
}

// cuts lists those of a round, in order. There is none at which an extent was in use that has been deleted
// without being sealed.
func (r *round) cuts() (cuts []cut) {
	effects, born := r.effects()
	var (
		next    cut
		missing int
	)
	for _, seq := range slices.Sorted(maps.Keys(effects)) {
		e := effects[seq]
		next.through = seq
		next.indexBytes += e.indexBytes
		missing += e.missing
		for next.queued < len(r.queue) && born[r.queue[next.queued].ID] <= seq {
			next.queued++
		}
		if e.byUser && missing == 0 && seq >= r.tally.FirstCut && seq < r.tally.Written {
			cuts = append(cuts, next)
		}
	}
	return cuts
}

// effects goes through the unsealed changes. It also returns the first that has each extent.
func (r *round) effects() (_ map[uint64]effect, born map[ExtentID]uint64) {
	effects, born := map[uint64]effect{}, map[ExtentID]uint64{}
	places := lastPlaces(r.tx, r.sealed.Through)
	for v := range versions(r.tx, r.sealed.Through) {
		if timeless(v.key) {
			v.from = 0
		}
		e, id := effects[v.from], ExtentID(v.key[1:])
		e.indexBytes += recordSize(v.key, v.value)
		e.byUser = e.byUser || !timeless(v.key) && v.key[0] != byte(extents)
		if v.key[0] == byte(extents) && v.value != nil {
			born[id] = min(cmp.Or(born[id], never), v.from)
			if !r.hasBytes(id, places[id]) {
				end := effects[v.until]
				e.missing, end.missing = e.missing+1, end.missing-1
				effects[v.until] = end
			}
		}
		effects[v.from] = e
	}
	return effects, born
}

// hasBytes reports whether an extent can still be read from its last place.
func (r *round) hasBytes(id ExtentID, last place) (found bool) {
	if last.Volume == spooled {
		_, found = extents.Get(r.tx, string(id))
	} else {
		_, found = volumes.Get(r.tx, last.Volume.key())
	}
	return found
}

// stopAt leaves the changes after a cut for later.
func (r *round) stopAt(c cut) { r.through, r.queue = c.through, r.queue[:c.queued] }

// recordsAtCut is records for a round that stops at a cut. Removals come first, so that a later version prevails.
func (r *round) recordsAtCut(yield func(string, []byte) bool) {
	inRun := func(v version) bool { return timeless(v.key) || v.from <= r.through && r.through < v.until }
	for v := range versions(r.tx, r.sealed.Through) {
		// The first run has nothing before it to remove.
		if v.value == nil && inRun(v) && len(r.sealed.Runs) > 0 && !yield(v.key, nil) {
			return
		}
	}
	places := lastPlaces(r.tx, r.sealed.Through)
	for v := range versions(r.tx, r.sealed.Through) {
		if v.value == nil || !inRun(v) {
			continue
		}
		if v.key[0] == byte(extents) {
			id, x := ExtentID(v.key[1:]), decode[extent](r.tx, v.key, v.value)
			x.place = cmp.Or(r.placed[id], places[id])
			v.value = encode(r.tx, x)
		}
		if !yield(v.key, v.value) {
			return
		}
	}
}
