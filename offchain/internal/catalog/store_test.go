package catalog

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestStoreRemembersAndForgets(t *testing.T) {
	dir, cid := t.TempDir(), piece.CID{Root: piece.Node{7}, Size: 200}
	var s *store
	reopen := func(chainID string, want ...types.DealID) {
		if s != nil {
			require.NoError(t, s.Close())
		}
		opened, listed, err := openStore(dir, chainID)
		require.NoError(t, err)
		require.ElementsMatch(t, want, listed)
		s = opened
	}
	requirePlaces := func(want ...transfer.Place) {
		places, err := s.places(cid.Name())
		require.NoError(t, err)
		require.Equal(t, append([]transfer.Place{}, want...), places)
	}
	reopen("one")
	defer func() { s.Close() }()
	const far = aggregate.MaxSize - 512
	require.NoError(t, s.list(300, []aggregate.Entry{{Root: cid.Root, Offset: far, Size: 256}, {Root: piece.Node{8}, Size: 256}}))
	require.NoError(t, s.list(2, []aggregate.Entry{{Root: cid.Root, Offset: 256, Size: 256}, {Root: cid.Root, Size: 128}}))
	require.NoError(t, s.list(5, nil))

	reopen("one", 2, 5, 300)
	requirePlaces(transfer.Place{Deal: 2, Offset: 256, Size: 256}, transfer.Place{Deal: 300, Offset: far, Size: 256})
	for _, id := range []types.DealID{2, 5, 6} {
		require.NoError(t, s.forget(id))
	}
	requirePlaces(transfer.Place{Deal: 300, Offset: far, Size: 256})
	keys, err := s.Keys(nil, nil, 0)
	require.NoError(t, err)
	require.Len(t, keys, 4, "the owner, one deal and its two places")

	reopen("another")
	requirePlaces()
}
