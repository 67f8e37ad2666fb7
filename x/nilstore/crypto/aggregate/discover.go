package aggregate

import (
	"io"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Discovery is what an aggregate's own bytes say about its files.
type Discovery struct {
	// IndexEntries is the size of the index, as in a Layout.
	IndexEntries uint64
	// Entries are those that match the bytes.
	Entries []Entry
	// Skipped counts those that are false or repeat a file.
	Skipped int
}

// Discover reads and checks the index of an aggregate whose Layout is not at hand, as only the chain has that.
// If indexEntries is 0, it also looks for an index that is larger than the standard one.
func Discover(deal io.ReaderAt, cid piece.CID, indexEntries uint64) (Discovery, error) {
	found, err := discoverIn(deal, cid, indexEntries)
	if err != nil || indexEntries != 0 {
		return found, err
	}
	fullest, err := fullestIndex(deal, cid)
	if err != nil || fullest == 0 {
		return found, err
	}
	larger, err := discoverIn(deal, cid, fullest)
	// A file can look like a larger index, so that one must hide nothing.
	if len(larger.Entries) > len(found.Entries) && containsAll(larger.Entries, found.Entries) {
		found = larger
	}
	return found, err
}

func discoverIn(deal io.ReaderAt, cid piece.CID, indexEntries uint64) (Discovery, error) {
	index, err := ReadIndex(deal, cid.Size, Layout{IndexEntries: indexEntries, Unaligned: true})
	if err != nil {
		return Discovery{}, err
	}
	checked, err := index.Check(deal)
	if err != nil {
		return Discovery{}, err
	}
	return Discovery{indexEntries, checked.Entries(), len(index.Entries()) - len(checked.Entries())}, nil
}

// fullestIndex returns the size of the smallest index with the most entries in it, or 0 for the standard size.
func fullestIndex(deal io.ReaderAt, cid piece.CID) (indexEntries uint64, _ error) {
	most := 0
	layout := Layout{Unaligned: true}
	for ; layout.Validate(cid) == nil; layout.IndexEntries = 2 * layout.Entries(PaddedSize(cid.Size)) {
		index, err := ReadIndex(deal, cid.Size, layout)
		if err != nil {
			return 0, err
		}
		if count := len(index.Entries()); count > most {
			indexEntries, most = layout.IndexEntries, count
		}
	}
	return indexEntries, nil
}

// containsAll reports whether every data segment of some is among all, at any offset.
func containsAll(all, some []Entry) bool {
	present := map[Entry]bool{}
	for _, entry := range all {
		present[Entry{Root: entry.Root, Size: entry.Size}] = true
	}
	for _, entry := range some {
		if !present[Entry{Root: entry.Root, Size: entry.Size}] {
			return false
		}
	}
	return true
}
