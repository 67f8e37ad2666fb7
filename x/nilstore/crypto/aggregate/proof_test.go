package aggregate

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

var extended = Layout{IndexEntries: 8, Unaligned: true}

func sample(t testing.TB, layout Layout) *Aggregate {
	t.Helper()
	a, _ := build(t, inputs(100, 700, 300, 5000), Options{Size: 32 << 10, Layout: layout, KeepOrder: true})
	return a
}

func TestEveryBitOfAProofCounts(t *testing.T) {
	for _, layout := range []Layout{{}, extended} {
		a := sample(t, layout)
		for _, files := range [][]int{{1}, {0, 2, 3}} {
			data := prove(t, a, files...)
			want, err := verify(data, a.CID(), layout)
			require.NoError(t, err)
			for bit := range 8 * len(data) {
				tampered := slices.Clone(data)
				tampered[bit/8] ^= 1 << (bit % 8)
				got, err := verify(tampered, a.CID(), layout)
				if err != nil {
					require.ErrorIs(t, err, ErrInvalidProof)
					continue
				}
				// Only a stated size can change, within its bounds, and the
				// proof is then about another CID.
				require.NotEqual(t, want, got)
				for i, file := range files {
					require.True(t, a.Entry(file).Holds(got[i].CID.Name()))
					require.Equal(t, want[i].Offset, got[i].Offset)
				}
			}
			for end := range data {
				_, err := verify(data[:end], a.CID(), layout)
				require.ErrorIs(t, err, ErrInvalidProof)
			}
			_, err = verify(append(data, make([]byte, piece.NodeSize)...), a.CID(), layout)
			require.ErrorContains(t, err, "too many nodes")
		}
	}
}

func TestStatedSizeIsBounded(t *testing.T) {
	a := sample(t, extended)
	for size, valid := range map[uint64]bool{508: false, 509: true, 762: true, 763: false} {
		proof, err := a.Prove(1)
		require.NoError(t, err)
		proof.members[0].fileSize = size
		_, err = proof.Verify(a.CID(), extended)
		require.Equal(t, valid, err == nil, "size %d: %v", size, err)
	}
}

func TestProofIsForOneDealAndLayout(t *testing.T) {
	a := sample(t, extended)
	data, deal := prove(t, a, 1), a.CID()
	for _, other := range []piece.CID{{Size: deal.Size}, {Root: deal.Root, Size: deal.Size * 2}, {Root: deal.Root, Size: deal.Size / 2}} {
		_, err := verify(data, other, extended)
		require.ErrorIs(t, err, ErrInvalidProof)
	}
	for _, other := range []Layout{{IndexEntries: 8}, {Unaligned: true}, {IndexEntries: 16, Unaligned: true}} {
		_, err := verify(data, deal, other)
		require.ErrorIs(t, err, ErrInvalidProof)
	}
	_, err := new(Proof).Verify(deal, extended)
	require.ErrorIs(t, err, ErrInvalidProof)
}

// The nodes of these proofs are all truly in the deal, in the wrong area.
func TestEntryAndDataKeepToTheirAreas(t *testing.T) {
	const size = 2048
	file := inputs(127)[0]
	cid := sum(t, file)
	for name, at := range map[string]struct{ data, entry uint64 }{
		"":                              {0, size - 256},
		"the entry is outside the":      {0, size - 256 - EntrySize},
		"does not end before the index": {size - 128, size - 256},
	} {
		deal := make([]byte, Unpadded(size))
		copy(deal[Unpadded(at.data):], file)
		setEntry(t, deal, at.entry, Entry{cid.Root, at.data, 128}.Bytes())
		inclusion := Inclusion{pathIn(t, deal, extent{at.data, 128}), pathIn(t, deal, extent{at.entry, EntrySize})}
		_, pathsErr := inclusion.Verify(cid, sum(t, deal), Layout{})

		number := uint32((at.entry - (size - 256)) / EntrySize)
		proof := &Proof{members: []member{{number, at.data, 128, cid.Size, []piece.Node{cid.Root}}}}
		claims := []claim{{extent: extent{at.data, 128}}, {extent: extent{at.entry, EntrySize}}}
		_, err := fold(extent{0, size}, claims, func(at extent) (piece.Node, error) {
			proof.siblings = append(proof.siblings, nodeIn(t, deal, at))
			return piece.Node{}, nil
		})
		require.NoError(t, err)
		_, proofErr := verify(proof.Bytes(), sum(t, deal), Layout{})
		if name == "" {
			require.NoError(t, pathsErr)
			require.NoError(t, proofErr)
		} else {
			require.ErrorContains(t, pathsErr, name)
			require.ErrorIs(t, proofErr, ErrInvalidProof)
		}
	}
}

func nodeIn(t *testing.T, deal []byte, at extent) piece.Node {
	t.Helper()
	leaves, err := new(block).load(bytes.NewReader(deal), extent{0, PaddedSize(uint64(len(deal)))})
	require.NoError(t, err)
	return piece.Reduce(leaves[at.offset:at.end()])
}

func pathIn(t *testing.T, deal []byte, at extent) Path {
	t.Helper()
	path := Path{Index: at.offset / at.size}
	for size := at.size; size < uint64(len(deal)); size *= 2 {
		path.Siblings = append(path.Siblings, nodeIn(t, deal, extent{(at.offset/size ^ 1) * size, size}))
	}
	return path
}

// A claim that lay under another would never reach the root.
func TestNestedClaimIsRefused(t *testing.T) {
	a := sample(t, Layout{})
	proof, err := a.Prove(1, 2)
	require.NoError(t, err)
	proof.members[1].offset = proof.members[0].offset
	_, err = proof.Verify(a.CID(), Layout{})
	require.ErrorContains(t, err, "overlap")
}

func TestTamperedInclusion(t *testing.T) {
	a := sample(t, Layout{})
	for name, tamper := range map[string]func(in *Inclusion, file, deal *piece.CID){
		"subtree index":    func(in *Inclusion, _, _ *piece.CID) { in.Subtree.Index++ },
		"subtree overflow": func(in *Inclusion, _, _ *piece.CID) { in.Subtree.Index += 1 << 60 },
		"subtree node":     func(in *Inclusion, _, _ *piece.CID) { in.Subtree.Siblings[1][0] ^= 1 },
		"subtree length":   func(in *Inclusion, _, _ *piece.CID) { in.Subtree.Siblings = in.Subtree.Siblings[1:] },
		"entry index":      func(in *Inclusion, _, _ *piece.CID) { in.Entry.Index++ },
		"entry overflow":   func(in *Inclusion, _, _ *piece.CID) { in.Entry.Index += 1 << 60 },
		"entry node":       func(in *Inclusion, _, _ *piece.CID) { in.Entry.Siblings[1][0] ^= 1 },
		"entry length":     func(in *Inclusion, _, _ *piece.CID) { in.Entry.Siblings = nil },
		"file root":        func(_ *Inclusion, file, _ *piece.CID) { file.Root[0] ^= 1 },
		"file height":      func(_ *Inclusion, file, _ *piece.CID) { file.Size /= 2 },
		"huge file":        func(_ *Inclusion, file, _ *piece.CID) { file.Size = 1<<64 - 1 },
		"deal root":        func(_ *Inclusion, _, deal *piece.CID) { deal.Root[0] ^= 1 },
		"deal size":        func(_ *Inclusion, _, deal *piece.CID) { deal.Size *= 2 },
	} {
		in, err := a.Inclusion(1)
		require.NoError(t, err)
		file, deal := a.Segment(1).CID, a.CID()
		tamper(&in, &file, &deal)
		_, err = in.Verify(file, deal, Layout{})
		require.ErrorIs(t, err, ErrInvalidProof, name)
		_, err = in.Proof(file, deal, Layout{})
		require.ErrorIs(t, err, ErrInvalidProof, name)
	}
}

func manyFiles(t *testing.T, count, size int, o Options) (*Aggregate, []int) {
	t.Helper()
	digests, files := make([]Digest, count), make([]int, count)
	data := make([]byte, size)
	for i := range digests {
		binary.LittleEndian.PutUint32(data, uint32(i))
		var err error
		digests[i], err = Sum(bytes.NewReader(data), uint64(size))
		require.NoError(t, err)
		files[i] = i
	}
	a, err := Build(digests, o)
	require.NoError(t, err)
	return a, files
}

func TestBatchOfNeighboursSavesNinetyPercent(t *testing.T) {
	a, files := manyFiles(t, 1024, 4000, Options{Size: 128 << 20})
	files = files[13:1013]
	separate := 0
	for _, file := range files {
		separate += len(prove(t, a, file))
	}
	batch := prove(t, a, files...)
	segments, err := verify(batch, a.CID(), Layout{})
	require.NoError(t, err)
	require.Len(t, segments, 1000)
	t.Logf("%d bytes in place of %d", len(batch), separate)
	require.LessOrEqual(t, 10*len(batch), separate)
}

func TestProofLimits(t *testing.T) {
	layout := Layout{IndexEntries: 8192, Unaligned: true}
	a, files := manyFiles(t, MaxSegments+1, 800, Options{Size: 8 << 20, Layout: layout})
	for _, some := range [][]int{nil, {-1}, {len(files)}, files, files[:MaxSegments]} {
		_, err := a.Prove(some...)
		require.Error(t, err)
	}
	var all []Segment
	for batch := range slices.Chunk(files, 512) {
		segments, err := verify(prove(t, a, batch...), a.CID(), layout)
		require.NoError(t, err)
		all = append(all, segments...)
	}
	for _, file := range files {
		require.Equal(t, a.Segment(file), all[file])
	}
	_, err := ParseProof(make([]byte, MaxProofBytes+1))
	require.ErrorContains(t, err, "the limit is")
	_, err = ParseProof(binary.LittleEndian.AppendUint16([]byte{proofVersion}, MaxSegments+1))
	require.ErrorContains(t, err, "4097 data segments")
}

func TestHashesBoundsTheWork(t *testing.T) {
	for count := 1; count <= MaxSubtrees; count++ {
		// A checksum and a join for the entry, then the file's and the deal's trees.
		calls := 2
		for width := count; width > 1; calls += width {
			width = (width + 1) / 2
		}
		proof := &Proof{members: []member{{subtrees: make([]piece.Node, count)}}, siblings: make([]piece.Node, 9)}
		calls += count + 9
		require.GreaterOrEqual(t, proof.Hashes(), uint64(calls))
		require.LessOrEqual(t, proof.Hashes(), uint64(2*calls))
	}
}

func FuzzParseProof(f *testing.F) {
	a := sample(f, extended)
	f.Add(prove(f, a, 0))
	f.Add(prove(f, a, 1, 3))
	f.Fuzz(func(t *testing.T, data []byte) {
		proof, err := ParseProof(data)
		if err != nil {
			return
		}
		require.Equal(t, data, proof.Bytes())
		segments, _ := proof.Verify(a.CID(), extended)
		for _, s := range segments {
			require.True(t, slices.ContainsFunc(a.placed, func(p placed) bool {
				return p.Offset == s.Offset && p.Holds(s.CID.Name())
			}))
		}
	})
}

func TestProofAndInclusionTurnIntoEachOther(t *testing.T) {
	for _, layout := range []Layout{{}, {IndexEntries: 8}} {
		a := sample(t, layout)
		all, err := a.Prove(0, 1, 2, 3)
		require.NoError(t, err)
		for file := range a.Len() {
			cid := a.Segment(file).CID
			want, err := a.Inclusion(file)
			require.NoError(t, err)
			got, err := all.Inclusion(cid, a.CID(), layout)
			require.NoError(t, err)
			require.Equal(t, want, got)
			back, err := got.Proof(cid, a.CID(), layout)
			require.NoError(t, err)
			require.Equal(t, prove(t, a, file), back.Bytes())
		}
		_, err = all.Inclusion(a.CID(), a.CID(), layout)
		require.ErrorContains(t, err, "not about")
		all.siblings = all.siblings[1:]
		_, err = all.Inclusion(a.Segment(0).CID, a.CID(), layout)
		require.ErrorIs(t, err, ErrInvalidProof)
	}
	a := sample(t, extended)
	unaligned, err := a.Prove(3)
	require.NoError(t, err)
	_, err = unaligned.Inclusion(a.Segment(3).CID, a.CID(), extended)
	require.ErrorContains(t, err, "unaligned")
}
