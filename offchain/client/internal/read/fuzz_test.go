package read

import (
	"bytes"
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// FuzzRoute only opens routes, and so asks none of their endpoints. One that opens has the file's piece root.
func FuzzRoute(f *testing.F) {
	data := []byte("a file")
	cid, err := piece.Sum(bytes.NewReader(data))
	require.NoError(f, err)
	var header mdu.Header
	require.NoError(f, new(mdu.MDU).EncodeData(data, &header.BlobRoots))
	seed, err := json.Marshal(route{Version: routeVersion, Deal: 1, Sources: make([]transfer.Source, mdu.Slots), Roots: []mdu.Roots{header.Roots()}})
	require.NoError(f, err)
	f.Add(seed)
	c := &Opener{NewFetcher: func(types.DealID, []transfer.Source) Fetcher { return nil }}
	f.Fuzz(func(t *testing.T, text []byte) {
		if file, err := c.OpenRoute(cid, text); err == nil || bytes.Equal(text, seed) {
			require.NoError(t, err)
			roots, err := file.replicas[0].roots(t.Context(), 0)
			require.NoError(t, err)
			require.Equal(t, header.Roots().Piece, roots.Piece)
		}
	})
}
