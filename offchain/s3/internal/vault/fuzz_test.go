package vault_test

import (
	"bytes"
	"log/slog"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/vaulttest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// FuzzVolume overwrites a part of a head volume. Rebuilding and reading may then fail, but give nothing wrong.
func FuzzVolume(f *testing.F) {
	sealed := newStore(f, new(vaulttest.Network))
	sealed.put("a", 10)
	sealed.put("b", 200)
	require.NoError(f, sealed.Flush(f.Context()))
	head, err := sealed.network.Head(f.Context())
	require.NoError(f, err)
	volumes, _ := sealed.network.Volumes()
	for _, fromEnd := range []uint16{0, 3, 20, 100, 400} {
		f.Add(fromEnd, []byte{0xff}[:min(fromEnd, 1)], false)
	}
	f.Fuzz(func(t *testing.T, fromEnd uint16, patch []byte, cut bool) {
		data, network := bytes.Clone(volumes[head.CID]), new(vaulttest.Network)
		start := len(data) - 1 - int(fromEnd)%len(data)
		if end := start + copy(data[start:], patch); cut {
			data = data[:end]
		}
		cid, err := piece.Sum(bytes.NewReader(data))
		require.NoError(t, err)
		require.NoError(t, network.Store(t.Context(), vault.ForWrites, cid, bytes.NewReader(data)))
		require.NoError(t, network.MoveHead(t.Context(), vault.Head{}, cid.String()))
		v, err := vault.Open(dir, secret, network, vaulttest.Config(), slog.New(slog.DiscardHandler))
		require.NoError(t, err)
		defer v.Close()
		intact := cid.String() == head.CID
		if err := v.Rebuild(t.Context()); err != nil {
			require.False(t, intact, err)
			return
		}
		for name, want := range sealed.want {
			if got, err := (&store{Vault: v, t: t}).read(name); err == nil || intact {
				require.Equal(t, want, got)
			}
		}
	})
}
