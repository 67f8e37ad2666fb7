package keeper_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	storetypes "cosmossdk.io/store/types"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestWindowsLeadToTheCIDUntilTheDealIsPruned(t *testing.T) {
	const mdus = 2*mdu.GroupSize + 70
	n := newNetwork(t, 12, nil)
	for _, address := range n.providers {
		n.mustSend(&types.MsgUpdateProvider{Provider: address, Capacity: 4 << 30})
	}
	var (
		assembly mdu.Assembly
		roots    []types.MDURoots
	)
	for i := range mdus {
		r := mdu.Roots{Piece: piece.Node{1, byte(i), byte(i >> 8)}}
		assembly.Append(r.Piece)
		roots = append(roots, types.NewMDURoots(r))
	}
	f := &file{cid: piece.CID{Root: must(assembly.Root()), Size: mdus * mdu.UserBytes}}
	id := n.create(f, 10)
	for first := 0; first < mdus; first += 1000 {
		_, err := n.queries().Window(n.Context(), &types.QueryWindowRequest{DealId: uint64(id)})
		require.ErrorContains(t, err, "all the roots")
		n.mustSend(&types.MsgCommitMDU{Owner: n.owner.String(), DealId: id, FirstIndex: uint64(first), Roots: roots[first:min(first+1000, mdus)]})
	}
	groups := func() (count int) {
		it := storetypes.KVStorePrefixIterator(n.Context().KVStore(n.storeKey()), []byte{0x41})
		defer it.Close()
		for ; it.Valid(); it.Next() {
			count++
		}
		return count
	}
	for range 2 {
		for _, index := range []uint64{0, 1023, 1024, 2047, 2048, mdus - 1} {
			window := must(n.queries().Window(n.Context(), &types.QueryWindowRequest{DealId: uint64(id), Index: index}))
			var pieces, path []piece.Node
			for _, record := range window.Mdus {
				pieces = append(pieces, piece.Node(record.PieceRoot))
			}
			for _, node := range window.Path {
				path = append(path, piece.Node(node))
			}
			require.NoError(t, mdu.CheckWindow(f.cid, index, pieces, path))
			require.Len(t, window.Endpoints, 12)
		}
		require.Equal(t, 2, groups())
		n.reload(n.export())
	}
	_, err := n.queries().Window(n.Context(), &types.QueryWindowRequest{DealId: uint64(id), Index: mdus})
	require.ErrorContains(t, err, "has no MDU")

	n.mustSend(&types.MsgCancelDeal{Owner: n.owner.String(), DealId: id})
	n.liveUntil(func() bool { return len(n.export().Deals) == 0 })
	require.Zero(t, groups())
}

func TestCommitsKeepAPendingDealForAsLongAsItsTermPays(t *testing.T) {
	const epochs = 20
	n := newNetwork(t, 12, nil)
	id := n.create(zeros(1), epochs)
	limit := n.deal(id).GraceHeight + epochs*epochBlocks - 1
	for n.deal(id).Status == types.DealPending {
		n.mustSend(n.commitment(id, zeros(1)))
		require.Equal(t, min(n.Height()+40, limit), n.deal(id).ActivationDeadline)
		n.AdvanceBlocks(30)
	}
	require.GreaterOrEqual(t, n.Height(), limit)
	require.Equal(t, types.DealAbandoned, n.deal(id).Status)
	n.audit()
}

func TestHoldingsStartAtADeal(t *testing.T) {
	n := newNetwork(t, 12, nil)
	ids := []types.DealID{n.create(zeros(1), 5), n.create(zeros(2), 5), n.create(zeros(3), 5)}
	for _, filling := range []bool{false, true} {
		page := must(n.queries().Holdings(n.Context(), &types.QueryHoldingsRequest{Address: n.providers[3], Filling: filling, FirstDealId: uint64(ids[1])}))
		require.Len(t, page.Holdings, 2)
		require.Equal(t, ids[1], page.Holdings[0].DealId)
	}
}
