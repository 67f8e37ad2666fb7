package provider

import (
	"context"
	"encoding/hex"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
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
	kept := []disks.Slot{node.activate(10), node.activate(10)}
	deal := net.deal(net.createDeal(10, 2))
	gone := disks.NewSlot(deal.Id, uint32(slices.IndexFunc(deal.Slots, func(s types.Slot) bool { return s.Provider == node.account.Address })))
	node.upload(gone.Shard(0))
	net.cancel(gone.Deal)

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
		_, err := p.reclaimer.reclaim(t.Context(), 0, reclaimSlots)
		require.ErrorContains(t, err, c.want, name)
		require.True(t, node.intact(gone.Shard(0)), name)
	}

	proxy.set(paged(faithful))
	// Each round takes two slots, and goes on from the second.
	var rounds []types.DealID
	for next := types.DealID(0); len(rounds) == 0 || next != 0; rounds = append(rounds, next) {
		var err error
		next, err = p.reclaimer.reclaim(t.Context(), next, 2)
		require.NoError(t, err)
		require.Equal(t, len(rounds) == 0, node.intact(gone.Shard(0)))
	}
	require.Equal(t, []types.DealID{kept[1].Deal, gone.Deal, 0}, rounds)
	left, err := p.store.Slots(0, reclaimSlots)
	require.NoError(t, err)
	require.Equal(t, kept, left)
	for _, id := range kept {
		require.True(t, node.intact(id.Shard(0)) && node.intact(id.Shard(1)))
	}
}
