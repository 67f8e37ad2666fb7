package chain_test

import (
	"fmt"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtconfig "github.com/cometbft/cometbft/config"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	"github.com/stretchr/testify/require"

	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func sentPacket(channel string, sequence int) abci.Event {
	return abci.Event{Type: "send_packet", Attributes: []abci.EventAttribute{
		{Key: "packet_src_channel", Value: channel, Index: true},
		{Key: "packet_src_port", Value: "transfer", Index: true},
		{Key: "packet_sequence", Value: fmt.Sprint(sequence), Index: true},
	}}
}

func TestPacketIsFoundOnABusyChannel(t *testing.T) {
	t.Parallel()
	const txs, packetsPerTx = 101, 1000
	c := chaintest.Start(t, chaintest.Config{Comet: func(c *cmtconfig.Config) { c.TxIndex.Indexer = "kv" }})
	env, err := c.Node().ConfigureRPC()
	require.NoError(t, err)
	// The node indexes no transaction of its own meanwhile.
	for i := range txs {
		events := []abci.Event{sentPacket("channel-1", (txs-1-i)*packetsPerTx)}
		for j := range packetsPerTx {
			events = append(events, sentPacket("channel-0", i*packetsPerTx+j))
		}
		result := abci.TxResult{Height: 1, Index: uint32(i), Tx: fmt.Append(nil, i), Result: abci.ExecTxResult{Events: events}}
		require.NoError(t, env.TxIndexer.Index(&result))
	}
	rpc, err := rpchttp.New(c.RPC, "/websocket")
	require.NoError(t, err)
	search := func(channel, rest string) (indexes []uint32, _ error) {
		const wide = "send_packet.packet_src_channel = '%s' AND send_packet.packet_src_port = 'transfer'"
		found, err := rpc.TxSearch(t.Context(), fmt.Sprintf(wide, channel)+rest, false, nil, nil, "asc")
		if err != nil {
			return nil, err
		}
		for _, tx := range found.Txs {
			indexes = append(indexes, tx.Index)
		}
		return indexes, nil
	}
	const sequence = " AND send_packet.packet_sequence = "
	for _, c := range []struct {
		channel, rest string
		want          []uint32
	}{
		{"channel-0", sequence + "'100999'", []uint32{100}},
		{"channel-0", sequence + "'3000'", []uint32{3}},
		{"channel-1", sequence + "'3000'", []uint32{97}},
		{"channel-1", sequence + "'3001'", nil},
		{"channel-0", sequence + "3000 AND tx.height <= 1", []uint32{3}},
		{"channel-0", sequence + "3000 AND tx.height > 1", nil},
		{"channel-2", "", nil},
	} {
		got, err := search(c.channel, c.rest)
		require.NoError(t, err)
		require.Equal(t, c.want, got, "%s%s", c.channel, c.rest)
	}
	_, err = search("channel-0", "")
	require.ErrorContains(t, err, "make it narrower")
}

func TestSearchesFindOnlyBlocksThatAreKept(t *testing.T) {
	t.Parallel()
	c := chaintest.Start(t, chaintest.Config{Comet: func(c *cmtconfig.Config) { c.TxIndex.Indexer = "kv" }})
	sender, coins := c.Accounts[0], sdk.NewCoins(sdk.NewInt64Coin(types.Denom, 1))
	send := banktypes.NewMsgSend(sender.AccAddress(), sender.AccAddress(), coins)
	for range 3 {
		_, err := c.Signer(sender).Send(t.Context(), send)
		require.NoError(t, err)
	}
	rpc, err := rpchttp.New(c.RPC, "/websocket")
	require.NoError(t, err)
	bySender := fmt.Sprintf("message.sender = '%s'", sender.Address)
	require.Eventually(t, func() bool {
		found, err := rpc.TxSearch(t.Context(), bySender, false, nil, nil, "asc")
		return err == nil && found.TotalCount == 3
	}, time.Minute, 10*time.Millisecond, "all are indexed")
	before, err := rpc.TxSearch(t.Context(), bySender, false, nil, nil, "asc")
	require.NoError(t, err)

	oldest := before.Txs[1].Height
	_, _, err = c.Node().BlockStore().PruneBlocks(oldest, c.Node().Consensus.GetState())
	require.NoError(t, err)
	for _, text := range []string{bySender, bySender + " AND message.module = 'bank'"} {
		after, err := rpc.TxSearch(t.Context(), text, false, nil, nil, "asc")
		require.NoError(t, err)
		require.Equal(t, 2, after.TotalCount, text)
		require.Equal(t, before.Txs[1:], after.Txs, text)
	}
	_, err = rpc.Tx(t.Context(), before.Txs[0].Hash, false)
	require.ErrorContains(t, err, "not found")
	blocks, err := rpc.BlockSearch(t.Context(), fmt.Sprint("block.height <= ", oldest), nil, nil, "asc")
	require.NoError(t, err)
	require.Equal(t, 1, blocks.TotalCount)
}
