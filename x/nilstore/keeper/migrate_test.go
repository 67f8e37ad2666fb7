package keeper_test

import (
	"compress/gzip"
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/keeper"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// sample is testdata/format-N.json.gz, which the release of that format wrote and which must never
// change. It has one state both as a genesis and as the store's entries.
type sample struct {
	Height  int64             `json:"height"`
	Genesis json.RawMessage   `json:"genesis"`
	Store   map[string]string `json:"store"`
}

// oldNetwork is at the height of that state and holds its coins, but has an empty store.
func oldNetwork(t testing.TB, format int) (*network, sample, *types.GenesisState) {
	file := must(os.Open(fmt.Sprintf("testdata/format-%d.json.gz", format)))
	defer file.Close()
	var old sample
	require.NoError(t, json.NewDecoder(must(gzip.NewReader(file))).Decode(&old))

	n := newNetwork(t, 0, nil)
	n.AdvanceBlocks(int(old.Height - n.Height()))
	g := new(types.GenesisState)
	n.App.Encoding().Codec.MustUnmarshalJSON(old.Genesis, g)
	require.EqualValues(t, format, g.Version)
	require.NoError(t, n.App.BankKeeper.SendCoinsFromAccountToModule(n.Context(), n.owner.Address, types.ModuleName, sdk.NewCoins(types.Coin(g.Locked()))))
	for i := range g.Providers {
		n.providers = append(n.providers, n.Accounts[2+i].String())
	}
	for _, d := range g.Deals {
		if n.data[d.Id] = zeros(d.Mdus); d.History {
			n.data[d.Id] = zeroPieces()
		}
	}
	for _, p := range g.Providers {
		secret := secretFor(p.Address, p.LastProofEpoch)
		n.secrets[string(secret.Commitment(p.Address))] = secret
	}
	n.clearStore()
	return n, old, g
}

// migrated has a sample's store after a migration, and checks that importing its genesis gives the same.
func migrated(t *testing.T, format int, migrate func(keeper.Keeper, context.Context) error) *network {
	imported, _, g := oldNetwork(t, format)
	require.NoError(t, imported.App.NilstoreKeeper.InitGenesis(imported.Context(), g))

	n, old, _ := oldNetwork(t, format)
	for key, value := range old.Store {
		n.Context().KVStore(n.storeKey()).Set(must(hex.DecodeString(key)), must(hex.DecodeString(value)))
	}
	require.NoError(t, migrate(n.App.NilstoreKeeper, n.Context()))
	require.Equal(t, must(imported.export().Marshal()), must(n.export().Marshal()))

	once := n.dump()
	require.NoError(t, n.App.NilstoreKeeper.MigrateToFormat3(n.Context()))
	require.Equal(t, once, n.dump(), "a chain of format 1 runs it twice")
	// Only the heights of the migrations and of the chain's start may differ, and no index.
	fresh := imported.dump()
	for _, height := range []string{"\x05", "\x07", "\x81"} {
		delete(once, height)
		delete(fresh, height)
	}
	require.Equal(t, fresh, once)
	return n
}

// The sample has these deals, of which 1 was another owner's and is gone:
//
//	2, 3  files, of which the first renews and has an open demand
//	4     a renewing file with the names a and b
//	5     a renewing whole file, which is part of all three folders
//	6, 7  two renewing versions of the folder www, of which the second rests on the first
//	8     a folder with no name that does not renew
//	9, 10 one that is cancelled, and one that is pending with 8 slots attested
//
// It also has a name for data that its owner has not stored, a balance of 7unil, and a provider that has left.
func TestStoreAndGenesisOfFormatTwoMigrateAlike(t *testing.T) {
	n := migrated(t, 2, keeper.Keeper.MigrateToFormat3)
	history := must(n.queries().History(n.Context(), &types.QueryHistoryRequest{}))
	require.Equal(t, []int64{0, n.Height()}, []int64{history.MigrationHeight, history.Format3Height})
	for id, pins := range map[types.DealID][]string{
		2: {":40"}, 3: {":0"}, 4: {"a:40", "b:40"}, 5: {":0", ":40", "www:40"}, 6: {"www:40"}, 7: {"www:40"}, 8: {":0"}, 9: nil, 10: {":0"},
	} {
		require.Equal(t, pins, n.keptBy(id), "deal %d", id)
	}
	ids := []types.DealID{2, 3, 4, 5, 6, 7, 8}
	n.requireRenewals(ids, 40, 0, 40, 40, 40, 40, 0)
	g := n.export()
	require.Len(t, g.DealCounts, 1)
	require.True(t, slices.ContainsFunc(g.Providers, func(p types.Provider) bool { return p.ForgetEpoch != 0 }))
	require.True(t, slices.ContainsFunc(g.RenewalBalances, func(b types.RenewalBalance) bool { return b.ReturnEpoch != 0 }))

	n.mustSend(n.naming("a", "", &types.PinMove{}))
	n.mustSend(&types.MsgUnpin{Owner: n.owner.String(), Pin: types.PinRef{Label: "www"}, Cancel: true})
	require.Equal(t, 3, n.count(types.DealCancelled))
	n.providers = n.providers[:14]
	n.repair()
	n.trust(40)
	n.audit()
	for _, id := range []types.DealID{2, 4, 5} {
		require.EqualValues(t, 80, n.deal(id).TermEpochs)
	}
	require.Empty(t, n.deal(3).Slots[0].Provider)
}

// The sample has 40 deals of 2 MDUs, a pending deal with 8 slots attested, and a history segment with 9
// of its 12 pieces attested. Provider 0 has been slashed and has lost 32 of its slots so far, and
// provider 1 has just asked to leave.
func TestStoreAndGenesisOfFormatOneMigrateAlike(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	n := migrated(t, 1, keeper.Keeper.MigrateToFormat2)
	require.Equal(t, n.Height(), must(n.queries().History(n.Context(), &types.QueryHistoryRequest{})).MigrationHeight)
	params := n.export().Params
	require.Equal(t, []uint64{720, 0, 720, 12}, []uint64{params.LostAfterEpochs, uint64(params.SweepsFromEpoch), params.SweepEpochs, params.ReadPrice})
	n.audit()

	slashed, leaver := n.providers[0], n.providers[1]
	restored := n.provider(slashed).Bond
	require.Greater(t, restored.Int64(), int64(bond*9/10), "what it had forfeited for its other slots is back")
	n.down[slashed] = true
	n.live(1)
	n.repair()
	n.live(1)
	require.Zero(t, n.history().Secured, "attestations alone secure nothing")
	require.Less(t, n.provider(n.providers[13]).Earnings.Int64(), int64(100), "nor do they earn the old bounties")
	n.repairUntil(func() bool { return n.provider(leaver).Status == types.ProviderLeft && n.provider(slashed).Used == 0 })

	require.Equal(t, 42, n.count(types.DealActive))
	require.EqualValues(t, 1, n.history().Secured)
	require.Equal(t, restored, n.provider(slashed).Bond, "at the sample's bond_per_gib, two shards cost nothing")
	require.EqualValues(t, bond, n.provider(leaver).Unbonding.Int64())
	for _, address := range n.providers[1:] {
		require.Zero(t, n.provider(address).ProofsMissed)
	}
}
