// Package folder stores a directory as deals: it scans the directory, packs its
// files and a manifest into aggregates, and restores it from them. The
// manifest's CID names the folder. A Receipt shows that one file is in a deal.
package folder

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	// MaxEntries is the most files, folders and links in a folder.
	MaxEntries = 2_000_000
	// MaxPathBytes is the longest path within a folder, and link target.
	MaxPathBytes = 4096
	// MaxManifestBytes is the length of the longest manifest.
	MaxManifestBytes = 256 << 20
)

// Kind is what an entry is. Its values are part of the manifest's format.
type Kind uint8

// The kinds of entry.
const (
	Dir Kind = iota + 1
	File
	Executable
	Symlink
)

// IsFile reports whether entries of this kind have a CID.
func (k Kind) IsFile() bool { return k == File || k == Executable }

// Entry is a file, folder or link within a folder.
type Entry struct {
	// Path is relative, with "/" between names. It need not be UTF-8.
	Path string
	Kind Kind
	// CID names a file's bytes.
	CID piece.CID
	// Target is what a link points to.
	Target string
	// Attributes are zero in a manifest that keeps none.
	Attributes

	place place // of a file that is not empty
}

// stored reports whether the entry has bytes in a deal.
func (e *Entry) stored() bool { return e.Kind.IsFile() && e.CID.Size > 0 }

// place is where a file's bytes start.
type place struct {
	deal   uint32 // homeDeal, or 1 + an index of Manifest.deals
	offset uint64 // unpadded
}

// homeDeal stands for the deal that holds the manifest, whose CID depends on
// the manifest and so cannot be in it.
const homeDeal = 0

func (p place) compare(other place) int {
	return cmp.Or(cmp.Compare(p.deal, other.deal), cmp.Compare(p.offset, other.offset))
}

// Manifest lists a folder and says where each file lies. It comes from
// Tree.Plan or ParseManifest, and is always valid.
type Manifest struct {
	deals   []piece.CID
	entries []Entry
	size    uint64
	// private is nil for a public folder, and for an archive whose manifest has version 1.
	private *privateHeader
}

// Readers stands for those who can decrypt an archive. Archives with the same value can rest on each other.
type Readers [32]byte

type privateHeader struct {
	readers Readers
	top     Attributes
}

// KeepsAttributes reports whether the entries have their modes and times.
func (m *Manifest) KeepsAttributes() bool { return m.private != nil }

// Readers returns what Tree.ArchiveOn was given, or zero.
func (m *Manifest) Readers() Readers {
	if m.private == nil {
		return Readers{}
	}
	return m.private.readers
}

// Entries returns the entries in the byte order of their paths. The caller must
// not change them.
func (m *Manifest) Entries() []Entry { return m.entries }

// Deals returns the folder's deals other than the one that holds the manifest.
// The caller must not change them.
func (m *Manifest) Deals() []piece.CID { return m.deals }

// Size returns the bytes that a restore writes, duplicates included. A short
// manifest can ask for very many.
func (m *Manifest) Size() uint64 { return m.size }

// Locate returns the deal that holds a file of the manifest, and the file's
// offset in its bytes; home is the deal that the manifest was read from. It
// reports false for an entry with no bytes.
func (m *Manifest) Locate(e Entry, home piece.CID) (deal piece.CID, offset uint64, ok bool) {
	if !e.stored() || int(e.place.deal) > len(m.deals) {
		return piece.CID{}, 0, false
	}
	if e.place.deal == homeDeal {
		return home, e.place.offset, true
	}
	return m.deals[e.place.deal-1], e.place.offset, true
}

// newManifest checks that the entries make a tree which stays under its root,
// and that their files can be read in one pass over each deal.
func newManifest(deals []piece.CID, entries []Entry) (*Manifest, error) {
	m := &Manifest{deals: deals, entries: entries}
	dirs := map[string]bool{}
	for i := range entries {
		e := &entries[i]
		if i > 0 && e.Path <= entries[i-1].Path {
			return nil, fmt.Errorf("%q is repeated or out of order", e.Path)
		}
		if err := m.checkEntry(e, dirs); err != nil {
			return nil, fmt.Errorf("%q: %w", e.Path, err)
		}
		if e.Kind == Dir {
			dirs[e.Path] = true
		}
		m.size += e.CID.Size
		if m.size > piece.MaxSize {
			return nil, errors.New("its files are too large in all")
		}
	}
	files := m.byPlace()
	for i := 1; i < len(files); i++ {
		a, b := files[i-1], files[i]
		duplicate := a.place == b.place && a.CID == b.CID
		if !duplicate && a.place.deal == b.place.deal && b.place.offset < a.place.offset+a.CID.Size {
			return nil, fmt.Errorf("%q and %q overlap in their deal", a.Path, b.Path)
		}
	}
	return m, nil
}

func (m *Manifest) checkEntry(e *Entry, dirs map[string]bool) error {
	slash := strings.LastIndexByte(e.Path, '/')
	switch name := e.Path[slash+1:]; {
	case !validText(e.Path) || name == "" || name == "." || name == "..":
		return errors.New("it is not a plain relative path")
	case slash >= 0 && !dirs[e.Path[:slash]]:
		return errors.New("its parent is not a folder of the manifest")
	case e.Kind == Symlink && !validText(e.Target):
		return errors.New("its target is not a path")
	case !e.stored():
		return nil
	}
	deal, offset, ok := m.Locate(*e, piece.CID{Size: piece.MaxSize})
	if !ok || e.CID.Size > deal.Size || offset > deal.Size-e.CID.Size {
		return errors.New("it lies outside the folder's deals")
	}
	return nil
}

func validText(path string) bool {
	return path != "" && len(path) <= MaxPathBytes && strings.IndexByte(path, 0) < 0
}

// byPlace returns the files that are not empty, by deal and offset.
func (m *Manifest) byPlace() []*Entry {
	var files []*Entry
	for i := range m.entries {
		if m.entries[i].stored() {
			files = append(files, &m.entries[i])
		}
	}
	slices.SortFunc(files, func(a, b *Entry) int { return a.place.compare(b.place) })
	return files
}

// Lookup returns the entry at a path. It follows no link.
func (m *Manifest) Lookup(path string) (Entry, bool) {
	if i, found := m.search(path); found {
		return m.entries[i], true
	}
	return Entry{}, false
}

// Children lists what is directly in a folder of the manifest; "" is the top.
func (m *Manifest) Children(dir string) iter.Seq[Entry] {
	if dir != "" {
		dir += "/"
	}
	return func(yield func(Entry) bool) {
		for i, _ := m.search(dir); i < len(m.entries); {
			name, inside := strings.CutPrefix(m.entries[i].Path, dir)
			child, _, deeper := strings.Cut(name, "/")
			switch {
			case inside && deeper:
				// "0" is the byte after "/", so this skips all that the child holds.
				i, _ = m.search(dir + child + "0")
			case inside && yield(m.entries[i]):
				i++
			default:
				return
			}
		}
	}
}

func (m *Manifest) search(path string) (int, bool) {
	return slices.BinarySearchFunc(m.entries, path, func(e Entry, path string) int {
		return strings.Compare(e.Path, path)
	})
}
