package folder

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sort"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	// archiveMagic ends an archive, after the manifest and its length. Its last byte is the version of that layout.
	archiveMagic = "\x89nilstore archive\r\n\x01"
	footerSize   = 8 + len(archiveMagic)
)

// Archive is a tree as one file, to be encrypted: a tar archive, followed by a manifest that says where
// in it each file lies, which tar overlooks. It reads the files as they are asked for, and is safe for
// concurrent use.
type Archive struct {
	Manifest *Manifest

	members []member
	// starts has the offset of each member's header, and then that of the tail.
	starts []int64
	tail   []byte
	// proofreader keeps a file from being stored with other bytes than its manifest names.
	proofreader proofreader
}

// member is an entry of the tar archive. Only a file has a source.
type member struct {
	entry  *Entry
	source *Source
}

// Archive lays the tree out. It reads nothing, and the same tree always gives the same bytes.
func (t *Tree) Archive() (*Archive, error) { return t.ArchiveOn(nil, Readers{}) }

func (t *Tree) layOut(readers Readers, earlier []earlierArchive) (*Archive, error) {
	entries, sources := slices.Clone(t.entries), t.sources
	var deals []piece.CID
	for _, archive := range earlier {
		deals = append(deals, archive.cid)
		for i, offset := range archive.offsets {
			entries[i].place = place{uint32(len(deals)), offset}
		}
	}
	var members []member
	for i := range entries {
		m := member{entry: &entries[i]}
		if m.entry.Kind.IsFile() {
			m.source, sources = &sources[0], sources[1:]
		}
		if m.entry.place.deal == homeDeal {
			members = append(members, m)
		}
	}
	// Tar takes a folder to be complete at the first entry outside it, and "a.b" sorts between "a" and "a/b".
	slices.SortFunc(members, func(a, b member) int { return compareInTree(a.entry.Path, b.entry.Path) })
	a := &Archive{starts: []int64{0}}
	err := a.add(members)
	if err != nil {
		return nil, err
	}
	if a.Manifest, err = newManifest(deals, entries); err != nil {
		return nil, err
	}
	a.Manifest.private = &privateHeader{readers, t.top}
	if err := a.add(a.Manifest.earlierLists()); err != nil {
		return nil, err
	}
	manifest := a.Manifest.Bytes()
	if len(manifest) > MaxManifestBytes {
		return nil, t.tooLong(uint64(len(manifest)))
	}
	length := binary.LittleEndian.AppendUint64(nil, uint64(len(manifest)))
	a.tail = slices.Concat(make([]byte, 2*tarBlock), manifest, length, []byte(archiveMagic))
	return a, nil
}

// compareInTree orders paths so that all that a folder holds comes right after it.
func compareInTree(a, b string) int {
	for i := range min(len(a), len(b)) {
		switch {
		case a[i] == b[i]:
		case a[i] == '/':
			return -1
		case b[i] == '/':
			return 1
		default:
			return int(a[i]) - int(b[i])
		}
	}
	return len(a) - len(b)
}

// add appends members, and notes their places in their entries.
func (a *Archive) add(members []member) error {
	for _, m := range members {
		header, err := tarHeader(m.entry)
		if err != nil {
			return fmt.Errorf("%q: %w", m.entry.Path, err)
		}
		start := a.starts[len(a.members)] + int64(len(header))
		if m.entry.stored() {
			m.entry.place = place{homeDeal, uint64(start)}
		}
		a.members, a.starts = append(a.members, m), append(a.starts, start+int64(padded(m.entry.CID.Size)))
	}
	return nil
}

// Size is the archive's length.
func (a *Archive) Size() int64 { return a.starts[len(a.members)] + int64(len(a.tail)) }

// ReadAt implements io.ReaderAt. A file that has changed since the scan gives ErrChanged.
func (a *Archive) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, fmt.Errorf("offset %d is negative", offset)
	}
	n, first := 0, sort.Search(len(a.members), func(i int) bool { return a.starts[i+1] > offset })
	for i := first; n < len(p) && i < len(a.members); i++ {
		at := offset + int64(n)
		part := p[n : n+int(min(int64(len(p)-n), a.starts[i+1]-at))]
		if err := a.read(a.members[i], part, at-a.starts[i]); err != nil {
			return n, err
		}
		n += len(part)
	}
	if n == len(p) {
		return n, nil
	}
	more, err := bytes.NewReader(a.tail).ReadAt(p[n:], offset+int64(n)-a.starts[len(a.members)])
	return n + more, err
}

// read fills p from a member's header, bytes and padding.
func (a *Archive) read(m member, p []byte, offset int64) error {
	header, err := tarHeader(m.entry)
	if err != nil {
		return err
	}
	clear(p)
	n := copy(p, header[min(offset, int64(len(header))):])
	within := max(offset-int64(len(header)), 0)
	if length := min(int64(len(p)-n), int64(m.entry.CID.Size)-within); length > 0 {
		p = p[n : n+int(length)]
		if _, err := m.source.ReadAt(p, within); err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		return a.proofreader.see(m.source, p, within)
	}
	return nil
}

// ReadArchiveManifest returns the manifest at the end of a file of that size, or nil if it is no archive.
func ReadArchiveManifest(size int64, read func(offset, length int64) ([]byte, error)) (*Manifest, error) {
	end := size - int64(footerSize)
	if end < 0 {
		return nil, nil
	}
	footer, err := read(end, int64(footerSize))
	if err != nil || !bytes.HasSuffix(footer, []byte(archiveMagic)) {
		return nil, err
	}
	length := binary.LittleEndian.Uint64(footer)
	if length > uint64(min(end, MaxManifestBytes)) {
		return nil, fmt.Errorf("%w: it claims %d bytes", ErrInvalidManifest, length)
	}
	data, err := read(end-int64(length), int64(length))
	if err != nil {
		return nil, err
	}
	m, err := parseManifest(data, privateVersion)
	if errors.Is(err, ErrNotManifest) || err == nil && len(m.deals) > 0 && !m.KeepsAttributes() {
		return nil, fmt.Errorf("%w: it is not an archive's", ErrInvalidManifest)
	}
	return m, err
}
