package mdu_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func TestOriginsTieMDUsToTheCID(t *testing.T) {
	m := new(mdu.MDU)
	for _, size := range []int{0, 100, mdu.BlobUserBytes + 1, mdu.UserBytes, mdu.UserBytes + 1, 4*mdu.UserBytes + 7} {
		data := make([]byte, size)
		_, _ = rand.NewChaCha8([32]byte{}).Read(data)
		var reported, roots []piece.Node
		cid, err := piece.SumParts(bytes.NewReader(data), func(root piece.Node) { reported = append(reported, root) })
		require.NoError(t, err)
		origins := make([]mdu.Origin, mdu.Count(cid.Size))
		for i := range origins {
			require.NoError(t, m.EncodeData(data[i*mdu.UserBytes:min((i+1)*mdu.UserBytes, size)], &origins[i].BlobRoots))
			roots = append(roots, mdu.PieceRoot(origins[i].BlobRoots))
		}
		require.Len(t, reported, max(size-1, 0)/mdu.BlobUserBytes+1)
		for i, root := range reported {
			require.Equal(t, origins[i/mdu.Blobs].BlobRoots[i%mdu.Blobs], root)
		}

		for i, origin := range origins {
			index := uint64(i)
			origin.Path = mdu.NewTree(roots).Path(index)
			good := origin.Bytes()
			got, err := mdu.CheckOrigin(cid, index, good)
			require.NoError(t, err)
			require.Equal(t, origin.BlobRoots, got)
			refused := func(index uint64, data []byte) {
				_, err := mdu.CheckOrigin(cid, index, data)
				require.ErrorIs(t, err, mdu.ErrWrongCID, "%d bytes, MDU %d", size, i)
			}
			refused(index^1, good)
			refused(index+8, good)
			refused(index, good[piece.NodeSize:])
			refused(index, append(slices.Clone(good), good[:piece.NodeSize]...))
			for at := 0; at < len(good); at += piece.NodeSize {
				changed := slices.Clone(good)
				changed[at] ^= 1
				refused(index, changed)
			}
		}
	}
}
