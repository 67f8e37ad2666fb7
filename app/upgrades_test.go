package app_test

import (
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"cosmossdk.io/log"
	upgradetypes "cosmossdk.io/x/upgrade/types"

	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/version"
	govv1 "github.com/cosmos/cosmos-sdk/x/gov/types/v1"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/apptest"
)

func TestOnlyANewEnoughReleaseFollowsAnUpgrade(t *testing.T) {
	defer func(was string) { version.Version = was }(version.Version)
	db := dbm.NewMemDB()
	c := apptest.New(t, apptest.WithDB(db))
	plan := upgradetypes.Plan{Name: "v1.10", Height: 10}
	decide(t, c, &upgradetypes.MsgSoftwareUpgrade{Authority: app.Authority(), Plan: plan}, govv1.OptionYes)
	c.AdvanceBlocks(int(plan.Height - c.Height() - 1))

	// run has a release start on the stored state, and run the next block.
	run := func(release string) error {
		version.Version = release
		a, err := app.New(log.NewNopLogger(), db, app.Options{Home: t.TempDir()}, baseapp.SetChainID(apptest.ChainID))
		require.NoError(t, err)
		if _, err = a.FinalizeBlock(&abci.RequestFinalizeBlock{Height: a.LastBlockHeight() + 1, Time: c.Context().BlockTime()}); err == nil {
			_, err = a.Commit()
		}
		return err
	}
	for _, release := range []string{"devel", "v1.1.0", "v1.9.0", "v1.11.0"} {
		require.ErrorContains(t, run(release), `UPGRADE "v1.10" NEEDED`, release)
	}
	for _, release := range []string{"v1.10.0", "v1.10.3-2-gabcdef0", "v2.0.0"} {
		require.NoError(t, run(release), release)
	}
	require.ErrorContains(t, run("v1.9.9"), "upgrade handler is missing")
}
