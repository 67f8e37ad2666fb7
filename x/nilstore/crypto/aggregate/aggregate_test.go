package aggregate

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/vectors"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func inputs(sizes ...int) [][]byte {
	files := make([][]byte, len(sizes))
	for i, size := range sizes {
		files[i] = vectors.Input(fmt.Sprint("file ", i), size)
	}
	return files
}

func sum(t testing.TB, data []byte) piece.CID {
	t.Helper()
	cid, err := piece.Sum(bytes.NewReader(data))
	require.NoError(t, err)
	return cid
}

// build returns the aggregate of the files and the deal's bytes.
func build(t testing.TB, files [][]byte, o Options) (*Aggregate, []byte) {
	t.Helper()
	digests := make([]Digest, len(files))
	for i, file := range files {
		var err error
		digests[i], err = Sum(bytes.NewReader(file), uint64(len(file)))
		require.NoError(t, err)
	}
	a, err := Build(digests, o)
	require.NoError(t, err)
	deal, err := io.ReadAll(readerOf(a, files))
	require.NoError(t, err)
	return a, deal
}

func readerOf(a *Aggregate, files [][]byte) *io.SectionReader {
	return a.Reader(func(file int, p []byte, offset uint64) error {
		_, err := bytes.NewReader(files[file]).ReadAt(p, int64(offset))
		return err
	})
}

func verify(data []byte, deal piece.CID, layout Layout) ([]Segment, error) {
	proof, err := ParseProof(data)
	if err != nil {
		return nil, err
	}
	return proof.Verify(deal, layout)
}

func prove(t testing.TB, a *Aggregate, files ...int) []byte {
	t.Helper()
	proof, err := a.Prove(files...)
	require.NoError(t, err)
	return proof.Bytes()
}

// The vector was computed by @web3-storage/data-segment 5.3.0.
func TestMatchesFRC0058Vector(t *testing.T) {
	var want struct {
		PaddedSize uint64 `json:"padded_size"`
		CID        piece.CID
		Segments   []struct {
			Inclusion
			CID        piece.CID
			Offset     uint64
			IndexEntry string `json:"index_entry"`
			Seed       string
			Size       int
		}
	}
	text, err := os.ReadFile("testdata/aggregate.json")
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(text, &want))
	require.Len(t, want.Segments, 5)
	var files [][]byte
	var cidsAlone []Digest
	for _, s := range want.Segments {
		files = append(files, vectors.Input(s.Seed, s.Size))
		cidsAlone = append(cidsAlone, Digest{CID: s.CID})
	}
	options := Options{Size: want.PaddedSize, KeepOrder: true}
	a, deal := build(t, files, options)
	require.Equal(t, want.CID, a.CID())
	require.Equal(t, want.CID, sum(t, deal))
	fromCIDs, err := Build(cidsAlone, options)
	require.NoError(t, err)
	require.Equal(t, want.CID, fromCIDs.CID())

	for i, s := range want.Segments {
		place := Segment{s.CID, s.Offset}
		require.Equal(t, place, a.Segment(i))
		entry := a.Entry(i).Bytes()
		require.Equal(t, s.IndexEntry, hex.EncodeToString(entry[:]))
		inclusion, err := a.Inclusion(i)
		require.NoError(t, err)
		require.Equal(t, s.Inclusion, inclusion)
		got, err := s.Verify(s.CID, want.CID, Layout{})
		require.NoError(t, err)
		require.Equal(t, place, got)
		segments, err := verify(prove(t, a, i), want.CID, Layout{})
		require.NoError(t, err)
		require.Equal(t, []Segment{place}, segments)
	}
}

func TestEveryLayoutAgreesWithItsBytes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 24 {
		sizes := []int{0, 127, 128, 254, 255, 2032, 2033, 260096 + round%3 - 1}
		for range 20 {
			sizes = append(sizes, 1+random.IntN(1<<random.IntN(16)))
		}
		random.Shuffle(len(sizes), func(i, j int) { sizes[i], sizes[j] = sizes[j], sizes[i] })
		o := Options{Size: 4 << 20, KeepOrder: round&1 != 0, Layout: Layout{Unaligned: round&2 != 0}}
		if round&4 != 0 {
			o.Layout.IndexEntries = 8192
		}
		files := inputs(sizes...)
		a, deal := build(t, files, o)
		require.Equal(t, sum(t, deal), a.CID())

		index, err := ReadIndex(bytes.NewReader(deal), a.CID().Size, o.Layout)
		require.NoError(t, err)
		index, err = index.Check(bytes.NewReader(deal))
		require.NoError(t, err)
		var some []int
		var places []Segment
		for i, file := range files {
			s := a.Segment(i)
			require.Equal(t, sum(t, file), s.CID)
			require.True(t, bytes.HasPrefix(deal[Unpadded(s.Offset):], file))
			require.NotEmpty(t, index.Find(s.CID.Name()))
			if i == 0 || random.IntN(2) == 0 {
				some, places = append(some, i), append(places, s)
			}
		}
		segments, err := verify(prove(t, a, some...), a.CID(), o.Layout)
		require.NoError(t, err)
		require.ElementsMatch(t, places, segments)
	}
}

func TestReaderAtAnyOffset(t *testing.T) {
	files := inputs(300, 1, 700, 127, 5)
	a, deal := build(t, files, Options{Size: 4096, Layout: Layout{IndexEntries: 8, Unaligned: true}})
	require.NoError(t, iotest.TestReader(readerOf(a, files), deal))
	files[2] = files[2][:699]
	_, err := io.ReadAll(readerOf(a, files))
	require.ErrorIs(t, err, io.ErrUnexpectedEOF)
}

func TestSumRefusesShortInput(t *testing.T) {
	for _, size := range []uint64{1, 1000, 1 << 20} {
		_, err := Sum(bytes.NewReader(make([]byte, size-1)), size)
		require.ErrorIs(t, err, io.ErrUnexpectedEOF)
	}
}

func TestBuildRefusals(t *testing.T) {
	_, err := Place([]uint64{127, 254}, Options{Size: 512})
	require.ErrorIs(t, err, ErrFull)
	_, err = Place(make([]uint64, 5), Options{Size: 4096})
	require.ErrorIs(t, err, ErrFull)
	_, err = Place([]uint64{1<<64 - 1}, Options{Size: 4096})
	require.ErrorIs(t, err, ErrFull)
	_, err = Place([]uint64{1, 1016, 1}, Options{Size: 2048, KeepOrder: true})
	require.ErrorIs(t, err, ErrFull)
	offsets, err := Place([]uint64{1, 1016, 1}, Options{Size: 2048})
	require.NoError(t, err)
	require.Equal(t, []uint64{1024, 0, 1152}, offsets)
	_, err = Build([]Digest{{CID: sum(t, inputs(300)[0])}}, Options{Size: 4096, Layout: Layout{Unaligned: true}})
	require.ErrorContains(t, err, "needs the subtrees")
}

func TestLayoutValidate(t *testing.T) {
	deal := piece.CID{Size: Unpadded(8 << 20)}
	for _, entries := range []uint64{0, 64, 128, 65536} {
		require.NoError(t, Layout{IndexEntries: entries}.Validate(deal))
	}
	for _, entries := range []uint64{1, 32, 100, 131072, 1 << 58, 1 << 63} {
		require.ErrorIs(t, Layout{IndexEntries: entries}.Validate(deal), ErrInvalidLayout)
	}
	for _, size := range []uint64{0, 127, 254, deal.Size - 1, 8 << 20, Unpadded(2 * MaxSize), 1<<64 - 1} {
		require.ErrorIs(t, Layout{}.Validate(piece.CID{Size: size}), ErrInvalidLayout)
	}
}

// BenchmarkBuildScaling reports the time for each of 100,000 files over that
// for each of 10,000, to build an aggregate and prove all its files.
func BenchmarkBuildScaling(b *testing.B) {
	digests := make([]Digest, 100_000)
	files := make([]int, len(digests))
	data := vectors.Input("scaling", len(digests)+4096)
	for i := range digests {
		var err error
		digests[i], err = Sum(bytes.NewReader(data[i:]), uint64(1+i%4096))
		require.NoError(b, err)
		files[i] = i
	}
	perFile := func(count int) float64 {
		start := b.Elapsed()
		a, err := Build(digests[:count], Options{Size: 256 << 20, Layout: Layout{IndexEntries: 1 << 17, Unaligned: true}})
		require.NoError(b, err)
		for batch := range slices.Chunk(files[:count], 512) {
			_, err = a.Prove(batch...)
			require.NoError(b, err)
		}
		return float64(b.Elapsed()-start) / float64(count)
	}
	var few, many float64
	for b.Loop() {
		few += perFile(10_000)
		many += perFile(100_000)
	}
	b.ReportMetric(many/few, "100k/10k-per-file")
}
