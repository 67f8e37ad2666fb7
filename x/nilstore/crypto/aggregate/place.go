package aggregate

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"slices"
)

// ErrFull reports files that do not fit in the aggregate.
var ErrFull = errors.New("the files do not fit in the aggregate")

// Options says what aggregate to build.
type Options struct {
	// Size is the deal's padded size, a power of two.
	Size   uint64
	Layout Layout
	// KeepOrder places files in the order given, each at the next offset that
	// suits it. Otherwise they go by falling alignment, which leaves no gaps.
	KeepOrder bool
}

// IndexEntriesFor returns the least Layout.IndexEntries that lists so many
// files in a deal of the padded size: zero if the plain index does.
func IndexEntriesFor(files int, paddedSize uint64) uint64 {
	if uint64(files) <= (Layout{}).Entries(paddedSize) {
		return 0
	}
	return 1 << bits.Len(uint(files-1))
}

// Place returns the padded offsets that Build gives files of these sizes.
func Place(sizes []uint64, o Options) ([]uint64, error) {
	s, err := o.Layout.shape(o.Size)
	if err != nil {
		return nil, err
	}
	if uint64(len(sizes)) > s.entries() {
		return nil, fmt.Errorf("%w: there are %d, and its index lists %d", ErrFull, len(sizes), s.entries())
	}
	type item struct {
		file            int
		span, alignment uint64
	}
	items := make([]item, len(sizes))
	for file, size := range sizes {
		if size > s.size {
			return nil, fmt.Errorf("%w: one has %d bytes, more than all of it", ErrFull, size)
		}
		span, alignment := o.Layout.Span(size)
		items[file] = item{file, span, alignment}
	}
	if !o.KeepOrder {
		slices.SortFunc(items, func(a, b item) int {
			return cmp.Or(cmp.Compare(b.alignment, a.alignment), cmp.Compare(a.file, b.file))
		})
	}
	offsets := make([]uint64, len(sizes))
	var end uint64
	for _, it := range items {
		offsets[it.file] = (end + it.alignment - 1) &^ (it.alignment - 1)
		end = offsets[it.file] + it.span
		if end > s.indexStart {
			return nil, fmt.Errorf("%w: once padded they need more than the %d bytes before its index",
				ErrFull, s.indexStart)
		}
	}
	return offsets, nil
}
