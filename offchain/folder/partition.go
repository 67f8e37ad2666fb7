package folder

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	// LargeFileBytes is the size above which a file is always a deal of its
	// own. Rounding it up to whole MDUs then adds less than a quarter.
	LargeFileBytes = 4 * mdu.UserBytes

	// maxAggregateMDUs keeps a planned aggregate within 1 GiB.
	maxAggregateMDUs = 128
	// slackShare lets a plan waste one MDU in this many to save deals.
	slackShare = 16

	mduPadded uint64 = piece.NodeSize << mdu.Height
)

// Format says whether a plan may use the extensions to FRC-0058.
type Format uint8

const (
	// Extended uses unaligned data segments, and a larger index where needed.
	Extended Format = iota
	// Plain uses neither. Its index lists only 64 files for each MDU.
	Plain
)

// bin is the files of one deal. A file that is alone needs no aggregate.
type bin struct {
	files []int
	mdus  uint64
}

// packer shares files, given by their sizes, among deals.
type packer struct {
	format Format
	sizes  []uint64
}

func (p packer) options(mdus uint64, files int) aggregate.Options {
	o := aggregate.Options{Size: mdus * mduPadded}
	if p.format == Extended {
		o.Layout = aggregate.Layout{IndexEntries: aggregate.IndexEntriesFor(files, o.Size), Unaligned: true}
	}
	return o
}

// partition takes the power of two of MDUs that holds all the remaining files,
// unless that wastes too much; then it fills half as many and goes on.
func (p packer) partition() []bin {
	var bins []bin
	var rest []int
	for file, size := range p.sizes {
		if size > LargeFileBytes {
			bins = append(bins, bin{files: []int{file}})
		} else {
			rest = append(rest, file)
		}
	}
	slices.SortFunc(rest, func(a, b int) int { return cmp.Or(cmp.Compare(p.sizes[b], p.sizes[a]), a-b) })
	slack := p.mdusFor(rest) / slackShare
	for len(rest) > 0 {
		need := p.mdusFor(rest)
		mdus := min(uint64(1)<<bits.Len64(need-1), maxAggregateMDUs)
		if mdus > need+slack {
			taken, left := p.fill(rest, mdus/2)
			if len(taken) <= 1 || mdus/2+p.mdusFor(left) < mdus {
				mdus /= 2
			}
		}
		taken, left := p.fill(rest, mdus)
		if len(taken) == 0 || taken[0] != rest[0] {
			taken, left = rest[:1], rest[1:]
		}
		bins, rest = append(bins, bin{taken, mdus}), left
	}
	return bins
}

// mdusFor returns how many MDUs the files and their index take without gaps.
func (p packer) mdusFor(files []int) uint64 {
	layout := p.options(1, len(files)).Layout
	total := layout.IndexEntries * aggregate.EntrySize
	for _, file := range files {
		span, _ := layout.Span(p.sizes[file])
		total += span
	}
	entries := aggregate.Layout{}.Entries(mduPadded)
	mdus := divideUp(total, mduPadded-entries*aggregate.EntrySize)
	if p.format == Plain {
		return max(mdus, divideUp(uint64(len(files)), entries))
	}
	return mdus
}

// fill takes each file, largest first, that still fits in an aggregate. In that
// order they leave no gaps, so their spans simply add up.
func (p packer) fill(files []int, mdus uint64) (taken, left []int) {
	var used uint64
	for _, file := range files {
		o := p.options(mdus, len(taken)+1)
		span, _ := o.Layout.Span(p.sizes[file])
		entries := o.Layout.Entries(o.Size)
		if uint64(len(taken)) < entries && used+span+entries*aggregate.EntrySize <= o.Size {
			taken, used = append(taken, file), used+span
		} else {
			left = append(left, file)
		}
	}
	return taken, left
}

func divideUp(a, b uint64) uint64 { return (a + b - 1) / b }
