package folder

import (
	"crypto/sha256"
	"encoding/hex"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func sampleManifest() *Manifest {
	return &Manifest{deals: []piece.CID{{Root: piece.Node{7}, Size: 508}}, size: 5, entries: []Entry{
		{Path: "d", Kind: Dir},
		{Path: "d/e", Kind: File, CID: piece.CID{Root: piece.Zero(2)}},
		{Path: "l", Kind: Symlink, Target: "d"},
		{Path: "x", Kind: Executable, CID: piece.CID{Root: piece.Node{9}, Size: 5}, place: place{1, 127}},
	}}
}

// sealed makes a manifest of any body, so that it gets past the checksum.
func sealed(body []byte) []byte {
	data := append([]byte(magic), body...)
	checksum := sha256.Sum256(data)
	return append(data, checksum[:]...)
}

func bodyOf(m *Manifest) []byte {
	data := m.Bytes()
	return data[len(magic) : len(data)-sha256.Size]
}

func TestManifestEncoding(t *testing.T) {
	zeros := strings.Repeat("00", 31)
	body, err := hex.DecodeString("01" + "01000000" + "fc01000000000000" + "07" + zeros + "04000000" +
		"01" + "010064" +
		"02" + "0300642f65" + "0000000000000000" +
		"04" + "01006c" + "010064" +
		"03" + "010078" + "0500000000000000" + "09" + zeros + "01000000" + "7f00000000000000")
	require.NoError(t, err)
	require.Equal(t, sealed(body), sampleManifest().Bytes())
	m, err := ParseManifest(sealed(body))
	require.NoError(t, err)
	require.Equal(t, sampleManifest(), m)

	for end := 9; end < len(body); end++ {
		_, err := ParseManifest(sealed(body[:end]))
		require.ErrorIs(t, err, ErrInvalidManifest)
	}
	_, err = ParseManifest(sealed(append(slices.Clone(body), 0)))
	require.ErrorContains(t, err, "after its last entry")
	_, err = ParseManifest(sealed(append([]byte{2}, body[1:]...)))
	require.ErrorContains(t, err, "version is 2")
	_, err = ParseManifest(sealed(append([]byte{1, 255, 255, 255, 255}, body...)))
	require.ErrorContains(t, err, "the limit is")
}

func TestOrdinaryFilesAreNotManifests(t *testing.T) {
	data := sampleManifest().Bytes()
	for _, file := range [][]byte{nil, []byte(magic), data[1:], data[:len(data)-1], append(slices.Clone(data), 0)} {
		_, err := ParseManifest(file)
		require.ErrorIs(t, err, ErrNotManifest)
	}
}

func TestHostileManifests(t *testing.T) {
	file := func(path string, size uint64, at place) Entry {
		return Entry{Path: path, Kind: File, CID: piece.CID{Size: size}, place: at}
	}
	cases := map[string][]Entry{
		"repeated path":     {{Path: "a", Kind: Dir}, {Path: "a", Kind: File}},
		"unsorted":          {{Path: "b", Kind: Dir}, {Path: "a", Kind: Dir}},
		"under a link":      {{Path: "a", Kind: Symlink, Target: ".."}, {Path: "a/b", Kind: File}},
		"under a file":      {{Path: "a", Kind: File}, {Path: "a/b", Kind: File}},
		"link to nothing":   {{Path: "a", Kind: Symlink}},
		"unknown kind":      {{Path: "a", Kind: 9}},
		"unknown deal":      {file("a", 1, place{2, 0})},
		"past the deal":     {file("a", 9, place{1, 500})},
		"offset overflows":  {file("a", 9, place{homeDeal, 1<<64 - 1})},
		"overlap":           {file("a", 9, place{1, 0}), file("b", 9, place{1, 8})},
		"two CIDs, a place": {file("a", 9, place{1, 0}), file("b", 8, place{1, 0})},
		"total overflows":   {file("a", piece.MaxSize, place{}), file("b", piece.MaxSize, place{})},
	}
	for _, path := range []string{"", ".", "..", "/", "/a", "../a", "!/..", "!/../..", "!/", "!//a", "!/./a", "b/a", "a\x00", strings.Repeat("a", 4097)} {
		cases[path] = []Entry{{Path: "!", Kind: Dir}, {Path: path, Kind: File}}
	}
	for name, entries := range cases {
		_, err := ParseManifest((&Manifest{deals: sampleManifest().deals, entries: entries}).Bytes())
		require.ErrorIs(t, err, ErrInvalidManifest, name)
	}
}

func FuzzParseManifest(f *testing.F) {
	f.Add(bodyOf(sampleManifest()))
	f.Add(bodyOf(&Manifest{}))
	f.Fuzz(func(t *testing.T, body []byte) {
		m, err := ParseManifest(sealed(body))
		if err != nil {
			return
		}
		require.Equal(t, body, bodyOf(m))
		for _, e := range m.Entries() {
			require.True(t, filepath.IsLocal(e.Path) && filepath.Clean(e.Path) == e.Path, "%q", e.Path)
		}
	})
}
