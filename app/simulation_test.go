package app

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"cosmossdk.io/log"
	"cosmossdk.io/store/rootmulti"
	storetypes "cosmossdk.io/store/types"

	"github.com/cosmos/cosmos-sdk/baseapp"
	simtestutil "github.com/cosmos/cosmos-sdk/testutil/sims"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/module"
	simtypes "github.com/cosmos/cosmos-sdk/types/simulation"
	"github.com/cosmos/cosmos-sdk/x/auth"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	sdksim "github.com/cosmos/cosmos-sdk/x/simulation"
	transfertypes "github.com/cosmos/ibc-go/v10/modules/apps/transfer/types"
	ibcexported "github.com/cosmos/ibc-go/v10/modules/core/exported"

	"github.com/nilchain/nilchain/internal/nohalt"
	availabilitytypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/simulation"
	nilstoretypes "github.com/nilchain/nilchain/x/nilstore/types"
)

var (
	seeds  = flag.String("seeds", "4", "the seeds to simulate, with commas between")
	blocks = flag.Int("blocks", 60, "the blocks to simulate for each seed")
)

const (
	moduleSend                 = "send to a module"
	simChainID                 = "simulation"
	simAccounts, simValidators = 60, 24
)

func newSimApp(t *testing.T) *App {
	app, err := New(nohalt.Watch(func(fault string) { t.Error(fault) }), dbm.NewMemDB(), Options{Home: t.TempDir()}, baseapp.SetChainID(simChainID))
	require.NoError(t, err)
	return app
}

func baseAccounts(state *module.SimulationState) (accounts authtypes.GenesisAccounts) {
	for _, a := range state.Accounts {
		accounts = append(accounts, authtypes.NewBaseAccountWithAddress(a.Address))
	}
	return accounts
}

// sendToModuleAccounts tries a send to each module's account, which the SDK's operations never do.
func sendToModuleAccounts(app *App) simtypes.Operation {
	return func(r *rand.Rand, _ *baseapp.BaseApp, ctx sdk.Context, accounts []simtypes.Account, _ string) (simtypes.OperationMsg, []simtypes.FutureOperation, error) {
		// The simulator's genesis may have turned sending off.
		app.BankKeeper.SetSendEnabled(ctx, Denom, true)
		from, _ := simtypes.RandomAcc(r, accounts)
		coins := sdk.NewCoins(sdk.NewInt64Coin(Denom, 1+r.Int63n(100)))
		outcome := simtypes.NoOpMsg(banktypes.ModuleName, moduleSend, "nothing to send")
		for _, name := range slices.Sorted(maps.Keys(moduleAccounts())) {
			msg := banktypes.NewMsgSend(from.Address, authtypes.NewModuleAddress(name), coins)
			branch, write := ctx.CacheContext()
			if _, err := app.MsgServiceRouter().Handler(msg)(branch, msg); err == nil {
				write()
				outcome = simtypes.NewOperationMsgBasic(banktypes.ModuleName, moduleSend, "", true, nil)
			}
		}
		return outcome, nil, nil
	}
}

// simulate runs every module's operations, and counts the messages that were accepted.
func simulate(t *testing.T, seed int64, accepted map[string]int) *App {
	app := newSimApp(t)
	cdc := app.encoding.Codec
	ours := simulation.Modules(simulation.Keepers{
		Accounts: app.AccountKeeper, Bank: app.BankKeeper, Nilstore: app.NilstoreKeeper, Availability: app.AvailabilityKeeper,
	})
	ours[authtypes.ModuleName] = auth.NewAppModule(cdc, app.AccountKeeper, baseAccounts, nil)
	// IBC keeps its default genesis. It has no operations, as those would need a second chain.
	simulated := maps.Clone(app.modules.Modules)
	delete(simulated, ibcexported.ModuleName)
	delete(simulated, transfertypes.ModuleName)
	manager := module.NewSimulationManagerFromAppModules(simulated, ours)
	state := module.SimulationState{AppParams: simtypes.AppParams{}, Cdc: cdc, TxConfig: app.encoding.TxConfig, BondDenom: Denom}
	state.ProposalMsgs = manager.GetProposalMsgs(state)

	dir := t.TempDir()
	config := simtypes.Config{
		Seed: seed, ChainID: simChainID, InitialBlockHeight: 1, GenesisTime: 1_900_000_000, NumBlocks: *blocks, BlockSize: 40, Commit: true, Lean: true,
		ParamsFile: filepath.Join(dir, "params.json"), ExportStatsPath: filepath.Join(dir, "stats.json"),
	}
	// A chain whose coin cannot be sent, or whose validators are mostly left out, would test little.
	require.NoError(t, os.WriteFile(config.ParamsFile, fmt.Appendf(nil, `{%q: %d, "max_validators": 30, "historical_entries": 10, "default_send_enabled": true, "send_enabled": []}`,
		simtestutil.InitiallyBondedValidators, simValidators), 0o600))
	accounts := func(r *rand.Rand, _ int) []simtypes.Account { return simtypes.RandomAccounts(r, simAccounts) }
	operations := append(manager.WeightedOperations(state), sdksim.NewWeightedOperation(20, sendToModuleAccounts(app)))
	_, _, err := sdksim.SimulateFromSeedX(t, log.NewNopLogger(), io.Discard, app.BaseApp, simtestutil.AppStateFn(cdc, manager, DefaultGenesis(app.encoding)),
		accounts, operations, blockedAddresses(), config, cdc, sdksim.NewLogWriter(false))
	require.NoError(t, err)
	require.EqualValues(t, *blocks, app.LastBlockHeight())

	// The simulator sends its messages after a block's end hooks, which a real block never does.
	last, err := app.StakingKeeper.GetHistoricalInfo(app.NewUncachedContext(false, cmtproto.Header{}), app.LastBlockHeight())
	require.NoError(t, err)
	_, err = app.FinalizeBlock(&abci.RequestFinalizeBlock{Height: app.LastBlockHeight() + 1, Time: last.Header.Time.Add(time.Second)})
	require.NoError(t, err)
	_, err = app.Commit()
	require.NoError(t, err)

	var stats sdksim.EventStats
	text, err := os.ReadFile(config.ExportStatsPath)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(text, &stats))
	for _, byMessage := range stats {
		for message, outcomes := range byMessage {
			accepted[message] += outcomes["ok"]
		}
	}
	return app
}

// requireSameAfterImport compares each module's genesis, and this project's stores entry by entry.
func requireSameAfterImport(t *testing.T, app *App) {
	cdc, header := app.encoding.Codec, cmtproto.Header{ChainID: simChainID, Height: app.LastBlockHeight()}
	ctx := app.NewUncachedContext(false, header)
	exported, err := app.modules.ExportGenesis(ctx, cdc)
	require.NoError(t, err)
	require.NoError(t, Modules(app.encoding).ValidateGenesis(cdc, app.encoding.TxConfig, exported))

	// Loading also checks that each module's balance is what its records lock.
	next := newSimApp(t)
	nextCtx := next.NewUncachedContext(false, cmtproto.Header{ChainID: simChainID}).WithBlockHeight(1)
	_, err = next.modules.InitGenesis(nextCtx, cdc, exported)
	require.NoError(t, err)
	again, err := next.modules.ExportGenesis(nextCtx, cdc)
	require.NoError(t, err)
	// An import has the availability module read the validators afresh.
	stale := strings.NewReplacer(`"set_is_stale":true`, `"set_is_stale":false`)
	for name := range exported {
		if len(exported[name]) > 0 {
			require.JSONEq(t, stale.Replace(string(exported[name])), stale.Replace(string(again[name])), name)
		}
	}
	for name, counters := range map[string][][]byte{nilstoretypes.StoreKey: nil, availabilitytypes.ModuleName: {{2}}} {
		store := func(a *App) storetypes.KVStore {
			return a.CommitMultiStore().GetKVStore(a.CommitMultiStore().(*rootmulti.Store).StoreKeysByName()[name])
		}
		lost, gained := simtestutil.DiffKVStores(store(app), store(next), counters)
		require.Empty(t, append(lost, gained...), name)
	}
}

func TestSimulation(t *testing.T) {
	accepted := map[string]int{}
	for seed := range strings.SplitSeq(*seeds, ",") {
		ran := false
		t.Run("seed "+seed, func(t *testing.T) {
			number, err := strconv.ParseInt(seed, 10, 64)
			require.NoError(t, err)
			first, second := simulate(t, number, accepted), simulate(t, number, map[string]int{})
			require.Equal(t, first.LastCommitID(), second.LastCommitID())
			requireSameAfterImport(t, first)
			ran = true
		})
		require.True(t, ran, "seed %s failed, or the simulator gave up on it", seed)
	}
	assert.Positive(t, accepted[moduleSend])
	total := 0
	for _, url := range NewEncoding().InterfaceRegistry.ListImplementations(sdk.MsgInterfaceProtoName) {
		// Parameters change by proposal.
		if strings.HasPrefix(url, "/nilchain.") && !strings.HasSuffix(url, "MsgUpdateParams") {
			assert.Positive(t, accepted[url], url)
			total += accepted[url]
		}
	}
	t.Logf("%d of this project's operations had messages accepted", total)
}
