package mdu_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// windowOf returns the CID of count made-up MDUs, and the window that has one of them.
func windowOf(t *testing.T, count, index uint64) (cid piece.CID, roots, path []piece.Node) {
	var (
		all, groups []piece.Node
		assembly    mdu.Assembly
	)
	for i := range count {
		all = append(all, piece.Node{1, byte(i), byte(i >> 8)})
		if root, whole := assembly.GroupEndedBy(all[i]); whole {
			require.Equal(t, mdu.GroupRoot(all[i+1-mdu.GroupSize:]), root)
			groups = append(groups, root)
		}
		assembly.Append(all[i])
	}
	if rest := count % mdu.GroupSize; rest > 0 {
		groups = append(groups, mdu.GroupRoot(all[count-rest:]))
	}
	root, err := assembly.Root()
	require.NoError(t, err)
	part := func(size uint64) []piece.Node { return all[index/size*size : min(index/size*size+size, count)] }
	return piece.CID{Root: root, Size: count * mdu.UserBytes}, part(mdu.WindowSize), mdu.WindowPath(count, index, part(mdu.GroupSize), groups)
}

func TestWindowsOfEveryShapeAndEachTampering(t *testing.T) {
	for _, count := range []uint64{1, 2, 3, 63, 64, 65, 129, 1023, 1024, 1025, 2048, 3000, 4097} {
		for _, index := range []uint64{0, count / 2, count - 1} {
			cid, roots, path := windowOf(t, count, index)
			require.NoError(t, mdu.CheckWindow(cid, index, roots, path), "MDU %d of %d", index, count)
			refused := func(cid piece.CID, index uint64, roots, path []piece.Node) {
				require.ErrorIs(t, mdu.CheckWindow(cid, index, roots, path), mdu.ErrWrongCID, "MDU %d of %d", index, count)
			}
			for _, nodes := range [][]piece.Node{roots, path} {
				for i := range nodes {
					nodes[i][9] ^= 1
					refused(cid, index, roots, path)
					nodes[i][9] ^= 1
				}
			}
			refused(cid, index^mdu.WindowSize, roots, path)
			refused(cid, count, roots, path)
			refused(cid, index, roots[1:], path)
			refused(cid, index, append(slices.Clone(roots), piece.Zero(mdu.Height)), path)
			refused(cid, index, roots, append(slices.Clone(path), piece.Node{}))
			refused(piece.CID{Size: cid.Size}, index, roots, path)
			refused(piece.CID{Root: cid.Root, Size: 1<<64 - 1}, index, roots, path)
		}
	}
}

func TestLastWindowShowsASizeThatCutsDataOff(t *testing.T) {
	cid, roots, path := windowOf(t, 256, 191)
	cid.Size = 192 * mdu.UserBytes
	require.ErrorContains(t, mdu.CheckWindow(cid, 191, roots, path), "beyond its size")
}
