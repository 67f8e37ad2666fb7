package provider

import (
	"bytes"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestDemandsAreAnsweredAtNoCost(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, 12, func(p *types.Params) { noProofs(p); p.DemandBlocks = 100 })
	id := disks.NewSlot(net.storeFile(0, 1, 2, 3, 4, 5, 6, 7, 8, 9), 9)
	node := net.holder(id)
	node.corrupt(testFile().mdus[0].Shards[9][2][:])
	keyBalance := func() math.Int {
		balance, err := net.Client.Balance(t.Context(), node.account.Worker.Address)
		require.NoError(t, err)
		return balance
	}
	before := keyBalance()
	for i, sender := range net.Accounts[:2] {
		net.send(sender, &types.MsgDemandBlob{Sender: sender.Address, DealId: id.Deal, Slot: id.Index, Mdu: uint64(i), Row: 1})
	}
	node.stop()
	node.start()
	eventually(t, "both are answered, one from a healed shard", func() bool { return node.metric("demands_answered_total") == 2 })
	require.True(t, node.whole(id))
	require.Equal(t, before, keyBalance(), "the bonds pay the fees, and no more")
	require.Zero(t, net.deal(id.Deal).Suspect())
}

func TestProviderThatMeetsAMismatchVoidsTheDeal(t *testing.T) {
	t.Parallel()
	// Blob 1 is committed to as other bytes than its root names.
	data := bytes.Repeat([]byte{7}, 2*mdu.BlobUserBytes)
	cid, err := piece.Sum(bytes.NewReader(data))
	require.NoError(t, err)
	named, forged := new(mdu.MDU), new(mdu.MDU)
	require.NoError(t, named.Encode(msm.New(), data))
	data[mdu.BlobUserBytes] = 8
	require.NoError(t, forged.Encode(msm.New(), data))
	forged.Header.BlobRoots = named.Header.BlobRoots
	header, err := forged.Header.MarshalBinary()
	require.NoError(t, err)

	net := newNetwork(t, 12, noProofs)
	owner := net.Accounts[0]
	for _, node := range net.nodes {
		node.config.RepairDelay = 0
		node.start()
	}
	// In the second deal, the owner withholds the bad shard, and its provider has to rebuild it.
	for _, slots := range [][]uint32{{1}, {0, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11}} {
		var created types.MsgCreateDealResponse
		order := &types.MsgCreateDeal{Owner: owner.Address, Cid: cid.String(), Epochs: 100, MaxPrice: types.Coin(math.NewInt(1 << 40))}
		require.NoError(t, net.send(owner, order).Response(0, &created))
		height := net.send(owner, &types.MsgCommitMDU{Owner: owner.Address, DealId: created.DealId, Roots: []types.MDURoots{types.NewMDURoots(forged.Header.Roots())}}).Height
		assigned := net.deal(created.DealId).Slots
		for _, slot := range slots {
			upload := slices.Concat(header, forged.Shards[slot].Bytes())
			net.nodes[assigned[slot].Provider].put(disks.NewSlot(created.DealId, slot).Shard(0), height, bytes.NewReader(upload))
		}
		eventually(t, "the deal is void", func() bool { return net.deal(created.DealId).Status == types.DealVoid })
	}
}
