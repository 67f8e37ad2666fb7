package mdu_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/vectors"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func TestVectors(t *testing.T) {
	m, c := new(mdu.MDU), kzg.NewCommitter()
	for _, v := range vectors.MDUs(t) {
		data := vectors.Input(v.Seed, v.Size)
		require.NoError(t, m.Encode(c, data))
		for i, commitment := range m.Header.Commitments {
			require.Equal(t, v.Commitments[i], "0x"+commitment.String())
		}
		for slot := range mdu.Slot(mdu.Slots) {
			require.Equal(t, v.ShardSHA256[slot], fmt.Sprintf("%x", sha256.Sum256(m.Shards[slot].Bytes())))
			derived, err := m.Header.Commitment(0, slot)
			require.NoError(t, err)
			require.Equal(t, v.Row0Commitments[slot], "0x"+derived.String())
			require.NoError(t, m.Header.CheckShard(c, slot, &m.Shards[slot]))
		}
		got := make([]byte, mdu.BlobUserBytes)
		require.NoError(t, m.Header.ReadBlob(0, m.Blob(0), got))
		require.True(t, bytes.HasPrefix(data, got))
		cid, err := piece.Sum(bytes.NewReader(data))
		require.NoError(t, err)
		var a mdu.Assembly
		a.Append(m.Header.Roots().Piece)
		require.NoError(t, a.Check(cid))
	}
}
