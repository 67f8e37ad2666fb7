package app_test

import (
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"cosmossdk.io/log"
	upgradetypes "cosmossdk.io/x/upgrade/types"

	"github.com/cosmos/cosmos-sdk/baseapp"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	"github.com/cosmos/cosmos-sdk/version"
	govv1 "github.com/cosmos/cosmos-sdk/x/gov/types/v1"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/harness/apptest"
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

func TestNoPlanIsScheduledThatWouldHaltTheChainForGood(t *testing.T) {
	defer func(was string) { version.Version = was }(version.Version)
	version.Version = "v1.2.3"
	c := apptest.New(t)
	upgrade := func(name string) *upgradetypes.MsgSoftwareUpgrade {
		return &upgradetypes.MsgSoftwareUpgrade{Authority: app.Authority(), Plan: upgradetypes.Plan{Name: name, Height: c.Height() + 5}}
	}
	propose := func(name string) error {
		proposal, err := govv1.NewMsgSubmitProposal([]sdk.Msg{upgrade(name)}, govv1.DefaultParams().MinDeposit, c.Accounts[1].String(), "", "title", "summary", false)
		require.NoError(t, err)
		_, _, err = c.App.Simulate(c.Sign(c.Accounts[1], apptest.Tx{Msgs: []sdk.Msg{proposal}}))
		return err
	}
	for _, name := range []string{"v2", "v1.3.0", "V1.3", "v1.03", "v1.3 ", "dawn", "format-1", "format-2", "format-3", "format-04"} {
		require.ErrorIs(t, propose(name), sdkerrors.ErrInvalidRequest, name)
		// A proposer may put it in a block all the same, and the vote may pass.
		decide(t, c, upgrade(name), govv1.OptionYes)
		c.AdvanceBlocks(5)
	}
	require.ErrorContains(t, propose("v1.2"), "later series than this node's release")
	require.NoError(t, propose("v1.3"))
	require.NoError(t, propose("format-4"))
}

func TestAnyBuildCarriesOutAMisnamedPlanOfTheFirstRelease(t *testing.T) {
	db := dbm.NewMemDB()
	c := apptest.New(t, apptest.WithDB(db))
	require.NoError(t, c.App.UpgradeKeeper.ScheduleUpgrade(c.Context(), upgradetypes.Plan{Name: "v1.3.0", Height: c.Height() + 2}))
	c.NextBlock()
	for range 2 {
		a, err := app.New(log.NewNopLogger(), db, app.Options{Home: t.TempDir()}, baseapp.SetChainID(apptest.ChainID))
		require.NoError(t, err)
		_, err = a.FinalizeBlock(&abci.RequestFinalizeBlock{Height: a.LastBlockHeight() + 1, Time: c.Context().BlockTime()})
		require.NoError(t, err)
		_, err = a.Commit()
		require.NoError(t, err)
	}
}
