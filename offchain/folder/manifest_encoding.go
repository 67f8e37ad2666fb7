package folder

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	magic = "\x89nilstore folder\r\n\x00"
	// Only an archive's manifest may have privateVersion, which adds the readers and the attributes.
	publicVersion, privateVersion = 1, 2

	// SniffBytes is how much of a file MayBeManifest needs.
	SniffBytes = len(magic)

	// frameSize covers the magic, the version, two counts and the checksum.
	frameSize = len(magic) + 1 + 4 + 4 + sha256.Size
	cidSize   = 8 + piece.NodeSize
	placeSize = 4 + 8
)

var (
	// ErrNotManifest reports an ordinary file: one without a manifest's first
	// bytes and closing checksum.
	ErrNotManifest = errors.New("not a folder manifest")
	// ErrInvalidManifest reports a manifest that breaks the format's rules.
	ErrInvalidManifest = errors.New("invalid folder manifest")
)

// MayBeManifest reports whether a file is worth reading whole for
// ParseManifest, given its size and at least its first SniffBytes.
func MayBeManifest(start []byte, size uint64) bool {
	return size >= uint64(frameSize) && size <= MaxManifestBytes && bytes.HasPrefix(start, []byte(magic))
}

// encodedSize is the length of a public entry. It does not depend on where files lie,
// so a manifest can be given its own place before it is written.
func (e *Entry) encodedSize() int {
	size := 1 + 2 + len(e.Path)
	switch {
	case e.Kind == Symlink:
		return size + 2 + len(e.Target)
	case e.stored():
		return size + cidSize + placeSize
	case e.Kind.IsFile():
		return size + 8
	}
	return size
}

// Bytes returns the manifest's one encoding.
func (m *Manifest) Bytes() []byte {
	le := binary.LittleEndian
	data := append([]byte(magic), publicVersion)
	if m.private != nil {
		data[len(magic)] = privateVersion
		data = appendAttributes(append(data, m.private.readers[:]...), m.private.top)
	}
	data = le.AppendUint32(data, uint32(len(m.deals)))
	for _, deal := range m.deals {
		data = appendCID(data, deal)
	}
	data = le.AppendUint32(data, uint32(len(m.entries)))
	for _, e := range m.entries {
		data = appendText(append(data, byte(e.Kind)), e.Path)
		if m.private != nil {
			data = appendAttributes(data, e.Attributes)
		}
		if e.Kind == Symlink {
			data = appendText(data, e.Target)
		}
		if e.Kind.IsFile() {
			data = appendCID(data, e.CID)
		}
		if e.stored() {
			data = le.AppendUint64(le.AppendUint32(data, e.place.deal), e.place.offset)
		}
	}
	checksum := sha256.Sum256(data)
	return append(data, checksum[:]...)
}

func appendAttributes(data []byte, a Attributes) []byte {
	le := binary.LittleEndian
	data = le.AppendUint64(le.AppendUint16(data, a.UnixMode()), uint64(a.Modified.Unix()))
	return le.AppendUint32(data, uint32(a.Modified.Nanosecond()))
}

func appendText(data []byte, text string) []byte {
	return append(binary.LittleEndian.AppendUint16(data, uint16(len(text))), text...)
}

func appendCID(data []byte, cid piece.CID) []byte {
	data = binary.LittleEndian.AppendUint64(data, cid.Size)
	if cid.Size == 0 {
		return data
	}
	return append(data, cid.Root[:]...)
}

// ParseManifest reads what Bytes writes for a public folder. Its error is ErrNotManifest or wraps
// ErrInvalidManifest.
func ParseManifest(data []byte) (*Manifest, error) { return parseManifest(data, publicVersion) }

func parseManifest(data []byte, newest uint64) (*Manifest, error) {
	end := len(data) - sha256.Size
	if !MayBeManifest(data, uint64(len(data))) || sha256.Sum256(data[:end]) != [sha256.Size]byte(data[end:]) {
		return nil, ErrNotManifest
	}
	m, err := parseBody(data[len(magic):end], newest)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalidManifest, err)
	}
	return m, nil
}

func parseBody(body []byte, newest uint64) (*Manifest, error) {
	d := decoder{data: body}
	version := d.number(1)
	if version < publicVersion || version > newest {
		return nil, fmt.Errorf("its version is %d, and this program reads up to %d", version, newest)
	}
	var private *privateHeader
	if version == privateVersion {
		private = new(privateHeader)
		copy(private.readers[:], d.take(len(private.readers)))
		private.top = d.attributes(Dir)
	}
	var deals []piece.CID
	for count := d.count(); count > 0 && d.err == nil; count-- {
		deals = append(deals, d.cid())
	}
	var entries []Entry
	for count := d.count(); count > 0 && d.err == nil; count-- {
		entries = append(entries, d.entry(private != nil))
	}
	if len(d.data) > 0 {
		d.fail("it has bytes after its last entry")
	}
	if d.err != nil {
		return nil, d.err
	}
	m, err := newManifest(deals, entries)
	if err != nil {
		return nil, err
	}
	m.private = private
	return m, nil
}

// decoder keeps its first error, and returns zeros after it.
type decoder struct {
	data []byte
	err  error
}

func (d *decoder) fail(format string, args ...any) {
	if d.err == nil {
		d.data, d.err = nil, fmt.Errorf(format, args...)
	}
}

func (d *decoder) take(n int) []byte {
	if n > len(d.data) {
		d.fail("it is cut short")
		return nil
	}
	taken := d.data[:n]
	d.data = d.data[n:]
	return taken
}

// number reads a little-endian integer of up to 8 bytes.
func (d *decoder) number(width int) uint64 {
	var wide [8]byte
	copy(wide[:], d.take(width))
	return binary.LittleEndian.Uint64(wide[:])
}

func (d *decoder) count() uint64 {
	count := d.number(4)
	if count > MaxEntries {
		d.fail("it lists %d items, and the limit is %d", count, MaxEntries)
	}
	return count
}

func (d *decoder) text() string { return string(d.take(int(d.number(2)))) }

func (d *decoder) cid() piece.CID {
	cid := piece.CID{Root: piece.Zero(piece.Height(0)), Size: d.number(8)}
	if cid.Size > 0 {
		copy(cid.Root[:], d.take(piece.NodeSize))
	}
	if cid.Size > piece.MaxSize || cid.Root[piece.NodeSize-1]>>6 != 0 {
		d.fail("it has a malformed CID")
	}
	return cid
}

func (d *decoder) attributes(kind Kind) Attributes {
	bits, seconds, nanoseconds := uint16(d.number(2)), int64(d.number(8)), int64(d.number(4))
	a := Attributes{modeFromUnix(bits), time.Unix(seconds, nanoseconds)}
	switch {
	case a.UnixMode() != bits, kind != Dir && a.Mode&fs.ModeSetgid != 0, kind.IsFile() && kindOf(a.Mode) != kind:
		d.fail("it has the mode %o for an entry of kind %d", bits, kind)
	case nanoseconds >= int64(time.Second):
		d.fail("it has a malformed time")
	}
	return a
}

func (d *decoder) entry(withAttributes bool) Entry {
	e := Entry{Kind: Kind(d.number(1)), Path: d.text()}
	if withAttributes {
		e.Attributes = d.attributes(e.Kind)
	}
	switch e.Kind {
	case Dir:
	case Symlink:
		e.Target = d.text()
	case File, Executable:
		e.CID = d.cid()
		if e.stored() {
			e.place = place{deal: uint32(d.number(4)), offset: d.number(8)}
		}
	default:
		d.fail("%q is of unknown kind %d", e.Path, e.Kind)
	}
	return e
}

// PeekDeals returns the further deals that a manifest names, from its start alone, or nothing if r has
// other bytes.
func PeekDeals(r io.Reader) (deals []piece.CID, _ error) {
	head := make([]byte, len(magic)+1+4)
	_, err := io.ReadFull(r, head)
	d := decoder{data: head[len(magic)+1:]}
	for count := d.count(); err == nil && d.err == nil && count > 0 && bytes.HasPrefix(head, []byte(magic)); count-- {
		d.data = make([]byte, cidSize)
		if _, err = io.ReadFull(r, d.data); err == nil {
			deals = append(deals, d.cid())
		}
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, nil
	}
	return deals, err
}

// MinManifestBytes is the length of the shortest manifest with that many files that are not empty.
func MinManifestBytes(files int) uint64 { return uint64(frameSize + files*(1+2+1+cidSize+placeSize)) }
