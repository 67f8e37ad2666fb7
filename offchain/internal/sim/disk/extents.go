package disk

import "slices"

// extent is the pages from one number up to, but without, another.
type extent struct{ from, to int64 }

// extents is a set of pages, as sorted extents that do not touch.
type extents []extent

func (e extents) count() (pages int64) {
	for _, x := range e {
		pages += x.to - x.from
	}
	return pages
}

// fit returns how far a range can be added without the set growing by more than room, and by how much it would grow.
func (e extents) fit(from, to, room int64) (end, added int64) {
	for _, x := range e {
		if x.to <= from {
			continue
		}
		gap := max(x.from-from, 0)
		if x.from >= to || added+gap > room {
			break
		}
		added += gap
		from = min(x.to, to)
	}
	last := min(to-from, room-added)
	return from + last, added + last
}

func (e extents) with(from, to int64) extents {
	first := 0
	for first < len(e) && e[first].to < from {
		first++
	}
	last := first
	for ; last < len(e) && e[last].from <= to; last++ {
		from, to = min(from, e[last].from), max(to, e[last].to)
	}
	return slices.Replace(e, first, last, extent{from, to})
}

// below drops the pages from end on.
func (e extents) below(end int64) extents {
	e = slices.DeleteFunc(e, func(x extent) bool { return x.from >= end })
	if len(e) > 0 {
		e[len(e)-1].to = min(e[len(e)-1].to, end)
	}
	return e
}
