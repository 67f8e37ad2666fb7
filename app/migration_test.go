package app_test

import (
	"context"
	"fmt"
	"regexp"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"cosmossdk.io/log"
	upgradetypes "cosmossdk.io/x/upgrade/types"

	"github.com/cosmos/cosmos-sdk/baseapp"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/module"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// oldChain is a stopped chain of two validators whose state is marked as having an earlier format. The stored
// samples of the end-to-end tests have the states that the releases really wrote.
type oldChain struct {
	*apptest.Chain
	t    *testing.T
	db   dbm.DB
	next int64
}

func newOldChain(t *testing.T, format uint64, edit func(*app.App, sdk.Context)) oldChain {
	db := dbm.NewMemDB()
	c := apptest.New(t, apptest.WithDB(db), apptest.WithValidators(2))
	// Written straight to the store, as this program would refuse the block.
	ctx := c.Context()
	edit(c.App, ctx)
	require.NoError(t, c.App.UpgradeKeeper.SetModuleVersionMap(ctx, module.VersionMap{types.ModuleName: format}))
	return oldChain{c, t, db, c.App.CommitMultiStore().Commit().Version + 1}
}

func unchanged(*app.App, sdk.Context) {}

// start has a node start on the stored state, and run the next block.
func (c oldChain) start(migrateHeight int64) (*app.App, error) {
	options := app.Options{Home: c.t.TempDir(), MigrateHeight: migrateHeight}
	a, err := app.New(log.NewNopLogger(), c.db, options, baseapp.SetChainID(apptest.ChainID))
	require.NoError(c.t, err)
	if err := a.CheckFormat(nil); err != nil {
		return nil, err
	}
	height := a.LastBlockHeight() + 1
	block := &abci.RequestFinalizeBlock{Height: height, Time: c.Time().Add(time.Duration(height) * time.Hour)}
	if _, err := a.FinalizeBlock(block); err != nil {
		return nil, err
	}
	_, err = a.Commit()
	return a, err
}

// requireMigrates returns the first blocks of formats 2 and 3, after a restart.
func (c oldChain) requireMigrates(migrateHeight int64) []int64 {
	_, err := c.start(migrateHeight)
	require.NoError(c.t, err)
	a, err := c.start(0)
	require.NoError(c.t, err)
	answer, err := a.Query(c.t.Context(), &abci.RequestQuery{Path: "/nilchain.nilstore.v1.Query/History"})
	require.NoError(c.t, err)
	var history types.QueryHistoryResponse
	require.NoError(c.t, history.Unmarshal(answer.Value))
	return []int64{history.MigrationHeight, history.Format3Height}
}

func scheduling(t *testing.T, name string, inBlocks int64) func(*app.App, sdk.Context) {
	return func(a *app.App, ctx sdk.Context) {
		plan := upgradetypes.Plan{Name: name, Height: a.LastBlockHeight() + 1 + inBlocks}
		require.NoError(t, a.UpgradeKeeper.ScheduleUpgrade(ctx, plan))
	}
}

func TestEitherOldFormatIsMigratedInOneBlock(t *testing.T) {
	for _, format := range []uint64{1, 2} {
		want := func(c oldChain) []int64 { return map[uint64][]int64{1: {c.next, c.next}, 2: {0, c.next}}[format] }
		c := newOldChain(t, format, unchanged)
		for _, wrong := range []int64{0, c.next - 1, c.next + 1} {
			_, err := c.start(wrong)
			require.ErrorContains(t, err, fmt.Sprint("the state has format ", format))
			require.ErrorContains(t, err, fmt.Sprint("--migrate-height ", c.next))
		}
		require.Equal(t, want(c), c.requireMigrates(c.next))

		c = newOldChain(t, format, scheduling(t, "format-3", 1))
		require.Equal(t, want(c), c.requireMigrates(0))

		_, err := newOldChain(t, format, scheduling(t, "format-3", 2)).start(0)
		require.ErrorContains(t, err, `run the earlier release until the upgrade "format-3"`)
	}
}

func TestLeavingAnOldFormatExtendsTheEvidenceAge(t *testing.T) {
	const oldAge = 48 * time.Hour
	for _, format := range []uint64{1, 2} {
		c := newOldChain(t, format, func(a *app.App, ctx sdk.Context) {
			params := a.GetConsensusParams(ctx)
			params.Evidence.MaxAgeDuration = oldAge
			require.NoError(t, a.StoreConsensusParams(ctx, params))
		})
		c.requireMigrates(c.next)
		a, err := c.start(0)
		require.NoError(t, err)
		params := a.GetConsensusParams(a.NewUncachedContext(false, cmtproto.Header{}))
		require.Equal(t, oldAge+2*time.Hour, params.Evidence.MaxAgeDuration)
	}
}

func TestAGenesisOfFormat2ExtendsTheEvidenceAge(t *testing.T) {
	c := apptest.New(t)
	old, err := c.App.Export(app.ExportOptions{ZeroHeight: true})
	require.NoError(t, err)
	old.ConsensusParams.Evidence.MaxAgeDuration = 48 * time.Hour
	for format, want := range map[string]time.Duration{"2": 49 * time.Hour, "3": 48 * time.Hour} {
		state := regexp.MustCompile(`"version": *3`).ReplaceAll(old.AppState, []byte(`"version":`+format))
		a := apptest.NewApp(t)
		_, err = a.InitChain(&abci.RequestInitChain{
			ChainId: apptest.ChainID, AppStateBytes: state, ConsensusParams: &old.ConsensusParams, Time: c.Time(),
		})
		require.NoError(t, err)
		res, err := a.FinalizeBlock(&abci.RequestFinalizeBlock{Height: 1, Time: c.Time().Add(time.Hour)})
		require.NoError(t, err)
		require.Equal(t, want, res.ConsensusParamUpdates.Evidence.MaxAgeDuration)
	}
}

// Nodes that run the release of format 2 would stop there, and this program would fork from them.
func TestTheUpgradeToFormat2IsLeftToItsRelease(t *testing.T) {
	_, err := newOldChain(t, 1, scheduling(t, "format-2", 1)).start(0)
	require.ErrorContains(t, err, `the upgrade "format-2" is due, and needs the release`)
}

func TestAChainWhoseLastUpgradeWasToFormat2Starts(t *testing.T) {
	c := newOldChain(t, 2, func(a *app.App, ctx sdk.Context) {
		keep := func(_ context.Context, _ upgradetypes.Plan, from module.VersionMap) (module.VersionMap, error) {
			return from, nil
		}
		a.UpgradeKeeper.SetUpgradeHandler("format-2", keep)
		require.NoError(t, a.UpgradeKeeper.ApplyUpgrade(ctx, upgradetypes.Plan{Name: "format-2", Height: ctx.BlockHeight()}))
	})
	require.Equal(t, []int64{0, c.next}, c.requireMigrates(c.next))
}
