package provider

import (
	"context"
	"encoding/hex"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func atHeight(t *testing.T, height int64) context.Context { return chain.AtHeight(t.Context(), height) }

// paged has holdings listed one to a page, and gives pages after the first to later.
func paged(later fault) fault {
	return func(c *call, forward func() string) string {
		var request types.QueryHoldingsRequest
		if !c.queries("Holdings") || request.Unmarshal(c.data()) != nil {
			return forward()
		}
		request.Pagination.Limit = 1
		data, _ := request.Marshal()
		if c.Params["data"] = hex.EncodeToString(data); len(request.Pagination.Key) > 0 {
			return later(c, forward)
		}
		return forward()
	}
}

func TestOnlyASoundAnswerDeletes(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, 12, noProofs)
	node, before := firstNode(net), net.height()
	proxy := node.behindProxy(faithful)
	node.open()
	kept := []slotID{node.activate(10), node.activate(10)}
	deal := net.deal(net.createDeal(10, 2))
	gone := slotID{deal.Id, uint32(slices.IndexFunc(deal.Slots, func(s types.Slot) bool { return s.Provider == node.account.Address }))}
	node.upload(shardID{gone, 0})
	net.cancel(gone.deal)

	// The height at which data was accepted outlives a restart.
	p := node.open()
	for name, c := range map[string]struct {
		fault fault
		want  string
	}{
		"a page fails":     {paged(func(*call, func() string) string { return "" }), "cannot reach the node"},
		"pages disagree":   {paged(func(c *call, forward func() string) string { c.Params["height"] = "1"; return forward() }), "does not hang together"},
		"node behind":      {stuckAt(before), "data was accepted at"},
		"node catching up": {rewriting(`"catching_up": ?false`, `"catching_up":true`), "catching up"},
		"another chain":    {rewriting(`"network": ?"[^"]*"`, `"network":"other"`), `now on chain "other"`},
		"empty answer":     {rewriting(`"value": ?"[^"]*"`, `"value":""`), ""},
	} {
		proxy.set(c.fault)
		require.ErrorContains(t, p.sweep(t.Context()), c.want, name)
		require.True(t, node.intact(shardID{gone, 0}), name)
	}

	proxy.set(paged(faithful))
	require.NoError(t, p.sweep(t.Context()))
	left, err := p.store.slots([]byte(shardPrefix))
	require.NoError(t, err)
	require.Equal(t, kept, left)
	for _, id := range kept {
		require.True(t, node.intact(shardID{id, 0}) && node.intact(shardID{id, 1}))
	}
}

func newStore(t *testing.T) *store {
	disk, err := openPack(t.TempDir(), DefaultConfig())
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, disk.Close()) })
	s, err := openStore(disk, "first", "", "alice")
	require.NoError(t, err)
	return s
}

func TestSlotAcceptedDuringASweepStays(t *testing.T) {
	s, id := newStore(t), shardID{slotID{7, 255}, 3}
	require.NoError(t, s.put(id, []byte("old"), 10))
	require.EqualValues(t, 10, s.beginSweep())
	require.NoError(t, s.claim(id.slotID, 20))
	dropped, err := s.drop(id.slotID)
	require.NoError(t, err)
	require.Zero(t, dropped)

	require.EqualValues(t, 20, s.beginSweep())
	dropped, err = s.drop(id.slotID)
	require.NoError(t, err)
	require.Equal(t, 1, dropped)
}

func TestStoreOfAnotherProviderOrChainIsRefused(t *testing.T) {
	s := newStore(t)
	require.NoError(t, s.put(shardID{}, []byte("shard"), 10))
	_, err := openStore(s.objects, "first", "", "bob")
	require.ErrorContains(t, err, "belongs to provider alice")
	_, err = openStore(s.objects, "second", "", "alice")
	require.ErrorContains(t, err, `belongs to chain "first"`)

	continued, err := openStore(s.objects, "second", "first", "alice")
	require.NoError(t, err)
	require.Zero(t, continued.beginSweep(), "heights start again")
	_, err = openStore(s.objects, "second", "", "alice")
	require.NoError(t, err)
}
