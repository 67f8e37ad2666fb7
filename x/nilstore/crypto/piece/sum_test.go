package piece_test

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/vectors"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func TestVectors(t *testing.T) {
	for _, v := range vectors.Pieces(t) {
		cid, err := piece.Sum(bytes.NewReader(vectors.Input(v.Seed, v.Size)))
		require.NoError(t, err)
		require.Equal(t, v.CID, cid.String(), "size %d", v.Size)
		require.Equal(t, v.CIDV1, cid.V1())
		require.Equal(t, v.Root, cid.Root.String())
		require.Equal(t, v.PaddedSize, piece.NodeSize<<piece.Height(cid.Size))

		parsed, err := piece.ParseCID(v.CID)
		require.NoError(t, err)
		require.Equal(t, cid, parsed)
	}
}
