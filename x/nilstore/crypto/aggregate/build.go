package aggregate

import (
	"cmp"
	"fmt"
	"slices"
	"sort"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// keptFrom is how many data segments or entries lie under a node that is worth
// keeping. A proof computes lower ones again.
const keptFrom = 8

// Aggregate is a deal made of files, of which it holds only the digests. Files
// are numbered as they were given to Build. It is safe for concurrent use.
type Aggregate struct {
	cid     piece.CID
	layout  Layout
	shape   shape
	placed  []placed // by offset, which is the order of the index
	numbers []uint32 // each file's entry number
	kept    map[extent]piece.Node
}

// placed is a file at its place in the deal.
type placed struct {
	Entry
	file     int
	fileSize uint64
	subtrees []piece.Node // equal ones that make up the span
}

// Build places the files and computes the deal's CID, reading no data. Its
// error wraps ErrFull if they do not fit.
func Build(files []Digest, o Options) (*Aggregate, error) {
	s, err := o.Layout.shape(o.Size)
	if err != nil {
		return nil, err
	}
	sizes := make([]uint64, len(files))
	for i := range files {
		sizes[i] = files[i].CID.Size
	}
	offsets, err := Place(sizes, o)
	if err != nil {
		return nil, err
	}
	a := &Aggregate{
		layout: o.Layout, shape: s, kept: map[extent]piece.Node{},
		placed: make([]placed, len(files)), numbers: make([]uint32, len(files)),
	}
	for i, file := range files {
		span, alignment := o.Layout.Span(file.CID.Size)
		subtrees := file.Subtrees
		if span == alignment {
			subtrees = []piece.Node{file.CID.Root}
		} else if uint64(len(subtrees)) != span/alignment || rootOver(subtrees, alignment) != file.CID.Root {
			return nil, fmt.Errorf("file %d: an unaligned layout needs the subtrees of %s", i, file.CID)
		}
		a.placed[i] = placed{Entry{file.CID.Root, offsets[i], span}, i, file.CID.Size, subtrees}
	}
	slices.SortFunc(a.placed, func(x, y placed) int { return cmp.Compare(x.Offset, y.Offset) })
	for number := range a.placed {
		a.numbers[a.placed[number].file] = uint32(number)
	}
	a.cid = piece.CID{Root: a.node(extent{0, s.size}), Size: Unpadded(s.size)}
	return a, nil
}

// CID returns the deal's CID.
func (a *Aggregate) CID() piece.CID { return a.cid }

// Layout returns the layout to record with the deal.
func (a *Aggregate) Layout() Layout { return a.layout }

// Len returns the number of files.
func (a *Aggregate) Len() int { return len(a.placed) }

// Segment returns where a file, below Len, lies.
func (a *Aggregate) Segment(file int) Segment {
	p := &a.placed[a.numbers[file]]
	return Segment{CID: piece.CID{Root: p.Root, Size: p.fileSize}, Offset: p.Offset}
}

// Entry returns the index entry of a file, below Len.
func (a *Aggregate) Entry(file int) Entry { return a.placed[a.numbers[file]].Entry }

// node returns a node of the deal's tree, no lower than the builder knows. Its
// first call, for the root, is the only one that adds to a.kept.
func (a *Aggregate) node(at extent) piece.Node { return a.nodeOver(at, a.placed) }

// nodeOver is node, given a run of a.placed with all those that lie under it.
func (a *Aggregate) nodeOver(at extent, near []placed) piece.Node {
	near = overlapping(near, at)
	listed := a.listedIn(at)
	switch {
	case len(near)+len(listed) == 0:
		return piece.Zero(heightOf(at.size))
	case len(listed) == 1 && at.size == EntrySize:
		return listed[0].node()
	case len(near) == 1 && at.size*uint64(len(near[0].subtrees)) == near[0].Size:
		return near[0].subtrees[(at.offset-near[0].Offset)/at.size]
	}
	keep := len(near)+len(listed) >= keptFrom
	if keep {
		if node, ok := a.kept[at]; ok {
			return node
		}
	}
	left, right := at.halves()
	node := piece.Join(a.nodeOver(left, near), a.nodeOver(right, near))
	if keep {
		a.kept[at] = node
	}
	return node
}

// overlapping returns the files with a part of their span in a padded range.
func overlapping(files []placed, at extent) []placed {
	files = files[sort.Search(len(files), func(i int) bool { return files[i].Offset+files[i].Size > at.offset }):]
	return files[:sort.Search(len(files), func(i int) bool { return files[i].Offset >= at.end() })]
}

// listedIn returns the files whose entries are in a padded range.
func (a *Aggregate) listedIn(at extent) []placed {
	number := func(offset uint64) uint64 {
		return min((max(offset, a.shape.indexStart)-a.shape.indexStart)/EntrySize, uint64(len(a.placed)))
	}
	return a.placed[number(at.offset):number(at.end())]
}
