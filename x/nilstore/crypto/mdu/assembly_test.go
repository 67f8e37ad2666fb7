package mdu_test

import (
	"bytes"
	"math"
	"math/bits"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/vectors"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func assemble(roots ...piece.Node) mdu.Assembly {
	var a mdu.Assembly
	for _, root := range roots {
		a.Append(root)
	}
	return a
}

func TestAssemblyMakesUpEachVector(t *testing.T) {
	m := new(mdu.MDU)
	for _, v := range vectors.Pieces(t) {
		cid, err := piece.ParseCID(v.CID)
		require.NoError(t, err)
		data := vectors.Input(v.Seed, v.Size)
		var roots []piece.Node
		for index := range int(mdu.Count(cid.Size)) {
			require.NoError(t, m.Encode(&counter{}, data[index*mdu.UserBytes:min((index+1)*mdu.UserBytes, len(data))]))
			roots = append(roots, m.Header.Roots().Piece)
		}
		require.NoError(t, assemble(roots...).Check(cid), "size %d", v.Size)

		wrong := [][]piece.Node{roots[1:], append(slices.Clone(roots), piece.Zero(mdu.Height))}
		for i := range roots {
			changed := slices.Clone(roots)
			changed[i][5] ^= 1
			wrong = append(wrong, changed)
		}
		if len(roots) > 1 {
			wrong = append(wrong, append(slices.Clone(roots[1:]), roots[0]))
		}
		for _, roots := range wrong {
			require.ErrorIs(t, assemble(roots...).Check(cid), mdu.ErrWrongCID)
		}
	}
}

func TestASmallFileCannotHideDataInItsMDU(t *testing.T) {
	data := make([]byte, 1000)
	data[0], data[999] = 1, 1
	cid, err := piece.Sum(bytes.NewReader(data[:100]))
	require.NoError(t, err)
	m := new(mdu.MDU)
	require.NoError(t, m.Encode(&counter{}, data))
	require.ErrorIs(t, assemble(m.Header.Roots().Piece).Check(cid), mdu.ErrWrongCID)
}

func TestAssemblyStaysLogarithmic(t *testing.T) {
	var a mdu.Assembly
	for range 5000 {
		a.Append(piece.Zero(mdu.Height))
		require.Len(t, a.Frontier, bits.OnesCount64(a.Count))
		size := a.Count * mdu.UserBytes
		require.NoError(t, a.Check(piece.CID{Root: piece.Zero(piece.Height(size)), Size: size}))
	}
}

func TestMalformedAssembliesAreErrors(t *testing.T) {
	for _, size := range []uint64{0, 3 * mdu.UserBytes, piece.MaxSize, math.MaxUint64} {
		for _, count := range []uint64{0, mdu.Count(size), math.MaxUint64} {
			for nodes := range 66 {
				a := mdu.Assembly{Count: count, Frontier: make([]piece.Node, nodes)}
				require.ErrorIs(t, a.Check(piece.CID{Root: piece.Node{1}, Size: size}), mdu.ErrWrongCID)
				require.NotPanics(t, func() { a.Append(piece.Node{}) })
			}
		}
	}
}
