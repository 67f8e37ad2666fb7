package aggregate

import (
	"bytes"
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// plantedFile returns a deal with room for 64 entries, and one file in it.
func plantedFile(t *testing.T) (deal, file []byte, cid piece.CID, entry Entry) {
	deal, file = make([]byte, Unpadded(16<<10)), bytes.Repeat([]byte("file"), 100)
	cid, err := piece.Sum(bytes.NewReader(file))
	require.NoError(t, err)
	entry = Entry{Root: cid.Root, Offset: 1024, Size: 512}
	copy(deal[Unpadded(entry.Offset):], file)
	return deal, file, cid, entry
}

func TestExtractChecksTheClaim(t *testing.T) {
	deal, file, cid, entry := plantedFile(t)
	v1, err := piece.ParseName(cid.V1())
	require.NoError(t, err)
	for _, name := range []piece.Name{cid.Name(), v1} {
		for keep, want := range map[uint64][]byte{0: nil, 512: file} {
			got, data, err := entry.Extract(bytes.NewReader(deal), uint64(len(deal)), name, keep)
			require.NoError(t, err)
			require.Equal(t, cid, got)
			require.Equal(t, want, data)
			for _, lie := range []Entry{
				{cid.Root, 512, 512}, {cid.Root, 1025, 512}, {cid.Root, 1024, 256}, {cid.Root, 1024, 0}, {cid.Root, 1024, 1024},
				{cid.Root, 16 << 10, 512}, {cid.Root, 1 << 63, 512}, {cid.Root, 1024, 1 << 63}, {piece.Node{1}, 1024, 512},
			} {
				_, _, err := lie.Extract(bytes.NewReader(deal), uint64(len(deal)), name, keep)
				require.ErrorIs(t, err, ErrFalseEntry, "%+v", lie)
			}
		}
	}
	_, _, err = entry.Extract(bytes.NewReader(deal), uint64(len(deal)), piece.CID{Root: cid.Root, Size: cid.Size - 1}.Name(), 512)
	require.ErrorIs(t, err, ErrFalseEntry)
	_, _, err = entry.Extract(unreadable{}, uint64(len(deal)), cid.Name(), 512)
	require.ErrorIs(t, err, errUnreadable)
}

var errUnreadable = errors.New("unreadable")

type unreadable struct{}

func (unreadable) ReadAt([]byte, int64) (int, error) { return 0, errUnreadable }

func TestSettleReadsOnlyForRivals(t *testing.T) {
	deal, _, cid, entry := plantedFile(t)
	layout, lone := Layout{IndexEntries: 64}, Entry{piece.Node{1}, 0, 128}
	setIndex(t, deal, layout, lone, Entry{cid.Root, 0, 512}, Entry{cid.Root, 512, 512}, entry)

	start, err := ReadIndexStart(bytes.NewReader(deal), uint64(len(deal)), layout, 2)
	require.NoError(t, err)
	start, err = start.Settle(unreadable{})
	require.NoError(t, err)
	require.Len(t, start.Entries(), 2)

	whole, _ := readIndex(t, deal, layout)
	whole, err = whole.Settle(bytes.NewReader(deal))
	require.NoError(t, err)
	require.Equal(t, []Entry{lone, entry}, whole.Entries())
}
