package aggregate

import (
	"bytes"
	"io"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// setEntry writes an entry's leaves at a padded offset of a deal.
func setEntry(t testing.TB, deal []byte, offset uint64, entry [EntrySize]byte) {
	t.Helper()
	group := deal[Unpadded(offset):][:fr32.GroupBytes]
	leaves := make([]byte, fr32.GroupSize)
	fr32.Pack(leaves, group)
	copy(leaves[offset%fr32.GroupSize:], entry[:])
	require.NoError(t, fr32.Unpack(group, leaves))
}

// setIndex writes entries from the start of a deal's index.
func setIndex(t testing.TB, deal []byte, layout Layout, entries ...Entry) {
	t.Helper()
	s, err := layout.shapeOf(piece.CID{Size: uint64(len(deal))})
	require.NoError(t, err)
	for number, entry := range entries {
		setEntry(t, deal, s.entryOffset(uint64(number)), entry.Bytes())
	}
}

func readIndex(t testing.TB, deal []byte, layout Layout) (read, checked *Index) {
	t.Helper()
	read, err := ReadIndex(bytes.NewReader(deal), uint64(len(deal)), layout)
	require.NoError(t, err)
	checked, err = read.Check(bytes.NewReader(deal))
	require.NoError(t, err)
	return read, checked
}

func TestFalseEntriesCannotHideAFile(t *testing.T) {
	const size, indexStart = 8192, 8192 - 32*EntrySize
	layout := Layout{IndexEntries: 32}
	files := inputs(1000, 200)
	a, deal := build(t, files, Options{Size: size, Layout: layout})
	first, second := a.Entry(0), a.Entry(1)
	malformed := []Entry{
		{first.Root, 0, 0}, {first.Root, 0, 64}, {first.Root, 128, 1024}, {first.Root, 0, 768},
		{first.Root, indexStart, 1024}, {first.Root, 4096, 4096}, {first.Root, size, 1024}, {first.Root, 1 << 63, 1 << 63},
	}
	untrue := []Entry{{first.Root, 2048, 1024}, {piece.Node{1}, 0, 1024}, {piece.Node{2}, 0, 4096}, {first.Root, 0, 512}}
	setIndex(t, deal, layout, slices.Concat(malformed, untrue, []Entry{first, second, first})...)
	badChecksum := Entry{piece.Zero(2), 4096, 128}.Bytes()
	badChecksum[checksumAt] ^= 1
	setEntry(t, deal, size-EntrySize, badChecksum)

	read, checked := readIndex(t, deal, layout)
	require.Equal(t, append(untrue, first, second), read.Entries())
	require.Equal(t, []Entry{untrue[0], first}, read.Find(sum(t, files[0]).Name()))
	require.Equal(t, []Entry{first, second}, checked.Entries())
}

func TestTrueEntriesCannotHideAFile(t *testing.T) {
	layout := Layout{IndexEntries: 8}
	files := inputs(1016)
	a, deal := build(t, files, Options{Size: 8192, Layout: layout})
	file := a.Entry(0)
	part := Entry{sum(t, files[0][:127]).Root, 0, 128}
	around := Entry{piece.Lift(file.Root, 5, 6), 0, 2048}
	copy(deal[Unpadded(3072):], files[0])
	again := Entry{file.Root, 3072, 1024}
	// The four nodes under the file's root, as a file, have the same root.
	var level []byte
	for quarter := range slices.Chunk(files[0], 254) {
		level = appendNodes(level, []piece.Node{sum(t, quarter).Root})
	}
	require.NoError(t, fr32.Unpack(deal[Unpadded(2048):][:127], level))
	lower := Entry{file.Root, 2048, 128}
	setIndex(t, deal, layout, part, around, lower, file, again)

	_, checked := readIndex(t, deal, layout)
	require.Equal(t, []Entry{part, around, lower, file}, checked.Entries())
	cid := a.Segment(0).CID
	require.Equal(t, []Entry{file}, checked.Find(cid.Name()))
	v1, err := piece.ParseName(cid.V1())
	require.NoError(t, err)
	require.Equal(t, []Entry{file, lower}, checked.Find(v1))
}

func TestIndexInsideAFileIsOnlyData(t *testing.T) {
	_, inner := build(t, inputs(10, 20), Options{Size: 1024})
	a, deal := build(t, [][]byte{inner, []byte("neighbour")}, Options{Size: 2048})
	read, _ := readIndex(t, deal, Layout{})
	require.Equal(t, []Entry{a.Entry(0), a.Entry(1)}, read.Entries())
}

type countingReader struct {
	io.ReaderAt
	bytes int
}

func (r *countingReader) ReadAt(p []byte, offset int64) (int, error) {
	r.bytes += len(p)
	return r.ReaderAt.ReadAt(p, offset)
}

func TestCheckReadsOverlapsOnce(t *testing.T) {
	layout := Layout{IndexEntries: 1024, Unaligned: true}
	deal := make([]byte, Unpadded(2<<20))
	entries := make([]Entry, 1024)
	for i := range entries {
		entries[i] = Entry{piece.Node{byte(i), byte(i >> 8)}, uint64(i%8) << 16, 1 << (16 + i%5)}
	}
	setIndex(t, deal, layout, entries...)
	read, _ := readIndex(t, deal, layout)
	require.Len(t, read.Entries(), 1024)
	counter := &countingReader{ReaderAt: bytes.NewReader(deal)}
	checked, err := read.Check(counter)
	require.NoError(t, err)
	require.Empty(t, checked.Entries())
	require.LessOrEqual(t, counter.bytes, len(deal))

	_, err = read.Check(bytes.NewReader(deal[:1000]))
	require.ErrorIs(t, err, io.ErrUnexpectedEOF)
	_, err = ReadIndex(bytes.NewReader(deal[1:]), uint64(len(deal)), layout)
	require.ErrorIs(t, err, io.ErrUnexpectedEOF)
}

func TestShortest(t *testing.T) {
	long := append(inputs(140_000)[0], 1)
	files := [][]byte{nil, []byte("text"), long, []byte("ends in\x00\x00"), make([]byte, 200)}
	a, deal := build(t, files, Options{Size: 1 << 20})
	for i, size := range []int{0, 4, len(long), 7, 128} {
		cid, err := a.Entry(i).Shortest(bytes.NewReader(deal))
		require.NoError(t, err)
		require.Equal(t, sum(t, files[i][:size]), cid)
	}
}

// FuzzIndex puts entries with good checksums before a true one, and any bytes
// after it.
func FuzzIndex(f *testing.F) {
	layout := Layout{IndexEntries: 8, Unaligned: true}
	a, clean := build(f, inputs(700, 300), Options{Size: 4096, Layout: layout})
	neighbour := a.Entry(1).Bytes()
	f.Add(neighbour[:], clean[len(clean)-508:])
	f.Fuzz(func(t *testing.T, before, after []byte) {
		deal := slices.Clone(clean)
		copy(deal[len(deal)-254:], after)
		fields := make([]byte, 3*EntrySize)
		copy(fields, before)
		var entries []Entry
		for data := range slices.Chunk(fields, EntrySize) {
			entry, _ := parseEntry(data)
			entry.Root[piece.NodeSize-1] &= chunkMask
			entries = append(entries, entry)
		}
		setIndex(t, deal, layout, append(entries, a.Entry(0))...)
		_, checked := readIndex(t, deal, layout)
		require.NotEmpty(t, checked.Find(a.Segment(0).CID.Name()))
		for _, entry := range checked.Entries() {
			require.Equal(t, entry.Root, sum(t, deal[Unpadded(entry.Offset):][:Unpadded(entry.Size)]).Root)
		}
	})
}
