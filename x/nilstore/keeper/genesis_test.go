package keeper_test

import (
	"testing"

	"cosmossdk.io/math"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// busyNetwork has a record of every kind that a file's deal can cause.
func busyNetwork(t *testing.T) *network {
	t.Helper()
	n := newNetwork(t, 14, nil)
	cancelled := n.store(zeros(3), 50)
	n.store(zeros(4), 50)
	n.down[n.deal(cancelled).Slots[0].Provider] = true
	n.live(5)
	pending := n.create(zeros(5), 50)
	n.mustSend(&types.MsgCommitMDU{Owner: n.owner.String(), DealId: pending, Roots: zeros(3).roots()})
	n.mustSend(&types.MsgCancelDeal{Owner: n.owner.String(), DealId: cancelled})
	n.AdvanceBlocks(1)
	n.mustSend(&types.MsgLeave{Provider: n.deal(2).Slots[5].Provider})
	return n
}

func (n *network) dump() map[string]string {
	state := map[string]string{}
	it := n.Context().KVStore(n.storeKey()).Iterator(nil, nil)
	for ; it.Valid(); it.Next() {
		state[string(it.Key())] = string(it.Value())
	}
	require.NoError(n.t, it.Close())
	return state
}

func (n *network) clearStore() {
	for key := range n.dump() {
		n.Context().KVStore(n.storeKey()).Delete([]byte(key))
	}
}

// reload empties the module's store and imports g.
func (n *network) reload(g *types.GenesisState) {
	n.t.Helper()
	n.clearStore()
	// As in InitChain, the writes reach the tree in the order of their keys. Its hash depends on that order.
	ctx, commit := n.Context().WithBlockHeight(0).CacheContext()
	require.NoError(n.t, n.App.NilstoreKeeper.InitGenesis(ctx, g))
	commit()
}

// requireRoundTrip imports the module's export into an empty store and compares every entry.
func (n *network) requireRoundTrip() {
	n.t.Helper()
	cdc := n.App.Encoding().Codec
	var g types.GenesisState
	cdc.MustUnmarshalJSON(cdc.MustMarshalJSON(n.export()), &g)
	before := n.dump()
	n.reload(&g)
	require.Equal(n.t, before, n.dump())
}

func TestExportThenImportGivesTheSameStore(t *testing.T) {
	n := busyNetwork(t)
	g := n.export()
	for name, count := range map[string]int{
		"rate changes": len(g.RateChanges), "streaks": len(g.Streaks), "past items": len(g.PastShelfItems), "evictions": len(g.Evictions),
	} {
		require.NotZero(t, count, name)
	}
	n.requireRoundTrip()
}

func TestRestartFromHeightOneKeepsDeadlines(t *testing.T) {
	n := busyNetwork(t)
	n.AdvanceBlocks(1)
	left, epochLeft := n.deal(3).ActivationDeadline-n.Height(), n.epoch().End()-n.Height()
	n.Chain = n.Reimport(app.ExportOptions{ZeroHeight: true})
	require.Equal(t, left, n.deal(3).ActivationDeadline)
	require.Equal(t, epochLeft, n.epoch().End())
	n.live(2)
}

func TestInconsistentGenesisIsRefused(t *testing.T) {
	n := busyNetwork(t)
	paid := func(g *types.GenesisState) *types.Holding {
		for i := range g.Holdings {
			if g.Holdings[i].Paid() {
				return &g.Holdings[i]
			}
		}
		return nil
	}
	type genesis = types.GenesisState
	for text, edit := range map[string]func(*genesis){
		"format 4":                func(g *genesis) { g.Version = 4 },
		"lost_after_epochs":       func(g *genesis) { g.Params.LostAfterEpochs = 0 },
		"its backlogs":            func(g *genesis) { g.Providers[0].Backlog++ },
		"nobody to fill it":       func(g *genesis) { g.Deals[0].Slots[0].Deadline = 5 },
		"no valid epoch or place": func(g *genesis) { paid(g).TrialEpoch = g.Epoch.Number },
		"epoch_blocks":            func(g *genesis) { g.Params.EpochBlocks = 0 },
		"32-byte seed":            func(g *genesis) { g.Epoch.Seed = nil },
		"next_deal_id":            func(g *genesis) { g.NextDealId = 2 },
		"repeats an address":      func(g *genesis) { g.Providers = append(g.Providers, g.Providers[0]) },
		"must be an amount":       func(g *genesis) { g.Providers[0].Bond = math.Int{} },
		"used and slots":          func(g *genesis) { g.Providers[0].Slots++ },
		"do not match its CID":    func(g *genesis) { g.Deals[0].Mdus++ },
		"frontier":                func(g *genesis) { g.Deals[2].Frontier[0] = nil },
		"out of order":            func(g *genesis) { g.Mdus = g.Mdus[1:] },
		"have no holding":         func(g *genesis) { g.Holdings = g.Holdings[1:] },
		"does not match the deal": func(g *genesis) { g.Holdings[0].Slot = 12 },
		"leaves a gap":            func(g *genesis) { paid(g).Position = 7 },
		"its pay from epoch":      func(g *genesis) { g.Deals[1].EndEpoch++ },
		"the history's counts":    func(g *genesis) { g.History.Segments = 1 },
		"has no position":         func(g *genesis) { g.QueueCursors = []types.QueueCursor{{Name: "deal_repairs"}} },
		"no valid CID":            func(g *genesis) { g.Inclusions = []types.Inclusion{{DealId: 1}} },
	} {
		g := n.export()
		edit(g)
		require.ErrorContains(t, g.Validate(), text)
	}

	empty := apptest.New(t)
	require.ErrorContains(t, empty.App.NilstoreKeeper.InitGenesis(empty.Context(), n.export()), "account holds 0unil")
}
