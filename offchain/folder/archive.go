package folder

import (
	"archive/tar"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sort"
	"time"
)

const (
	// archiveMagic ends an archive, after the manifest and its length. Its last byte is the version.
	archiveMagic = "\x89nilstore archive\r\n\x01"
	footerSize   = 8 + len(archiveMagic)
	tarBlock     = 512
)

// Archive is a tree as one file, to be encrypted: a tar archive, followed by a manifest that says where
// in it each file lies, which tar overlooks. It reads the files as they are asked for, and is safe for
// concurrent use.
type Archive struct {
	Manifest *Manifest

	// starts has the offset of each entry's header, and then that of the tail.
	starts  []int64
	sources []*Source
	tail    []byte
}

// Archive lays the tree out. It reads nothing, and the same tree always gives the same bytes.
func (t *Tree) Archive() (_ *Archive, err error) {
	entries, files := slices.Clone(t.entries), t.sources
	a := &Archive{starts: make([]int64, 1, len(entries)+1), sources: make([]*Source, len(entries))}
	for i := range entries {
		e := &entries[i]
		header, err := tarHeader(e)
		if err != nil {
			return nil, fmt.Errorf("%q: %w", e.Path, err)
		}
		if e.Kind.IsFile() {
			a.sources[i], files = &files[0], files[1:]
		}
		start := a.starts[i] + int64(len(header))
		if e.stored() {
			e.place = place{homeDeal, uint64(start)}
		}
		a.starts = append(a.starts, start+int64(divideUp(e.CID.Size, tarBlock)*tarBlock))
	}
	if a.Manifest, err = newManifest(nil, entries); err != nil {
		return nil, err
	}
	manifest := a.Manifest.Bytes()
	if len(manifest) > MaxManifestBytes {
		return nil, t.tooLong(uint64(len(manifest)))
	}
	a.tail = slices.Concat(make([]byte, 2*tarBlock), manifest, binary.LittleEndian.AppendUint64(nil, uint64(len(manifest))), []byte(archiveMagic))
	return a, nil
}

// tarHeader is in GNU's format, which takes any bytes in a path. A folder keeps no times, so all get one
// that tar finds plausible.
func tarHeader(e *Entry) ([]byte, error) {
	h := tar.Header{Format: tar.FormatGNU, Name: e.Path, Mode: 0o755, Size: int64(e.CID.Size), Linkname: e.Target, ModTime: time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)}
	switch e.Kind {
	case Dir:
		h.Typeflag, h.Name = tar.TypeDir, e.Path+"/"
	case Symlink:
		h.Typeflag = tar.TypeSymlink
	case File:
		h.Mode = 0o644
	}
	var header bytes.Buffer
	err := tar.NewWriter(&header).WriteHeader(&h)
	return header.Bytes(), err
}

// Size is the archive's length.
func (a *Archive) Size() int64 { return a.starts[len(a.sources)] + int64(len(a.tail)) }

// ReadAt implements io.ReaderAt. A file that has changed since the scan gives ErrChanged.
func (a *Archive) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, fmt.Errorf("offset %d is negative", offset)
	}
	n := 0
	for i := sort.Search(len(a.sources), func(i int) bool { return a.starts[i+1] > offset }); n < len(p) && i < len(a.sources); i++ {
		at := offset + int64(n)
		part := p[n : n+int(min(int64(len(p)-n), a.starts[i+1]-at))]
		if err := a.readEntry(i, part, at-a.starts[i]); err != nil {
			return n, err
		}
		n += len(part)
	}
	if n == len(p) {
		return n, nil
	}
	more, err := bytes.NewReader(a.tail).ReadAt(p[n:], offset+int64(n)-a.starts[len(a.sources)])
	return n + more, err
}

// readEntry fills p from an entry's header, bytes and padding.
func (a *Archive) readEntry(i int, p []byte, offset int64) error {
	e := &a.Manifest.entries[i]
	header, err := tarHeader(e)
	if err != nil {
		return err
	}
	clear(p)
	n := copy(p, header[min(offset, int64(len(header))):])
	within := max(offset-int64(len(header)), 0)
	if length := min(int64(len(p)-n), int64(e.CID.Size)-within); length > 0 {
		if _, err := a.sources[i].ReadAt(p[n:n+int(length)], within); err != nil && !errors.Is(err, io.EOF) {
			return err
		}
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
	m, err := ParseManifest(data)
	if errors.Is(err, ErrNotManifest) || err == nil && len(m.deals) > 0 {
		return nil, fmt.Errorf("%w: it is not an archive's", ErrInvalidManifest)
	}
	return m, err
}
