package app

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	storetypes "cosmossdk.io/store/types"
	upgradetypes "cosmossdk.io/x/upgrade/types"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/module"
	"github.com/cosmos/cosmos-sdk/x/authz"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// This program has the rules of one state format only. It can take over an older state at one block,
// in which it migrates, and every node of the chain must do so at the same one. A vote settles that
// block; so does Options.MigrateHeight, where one operator runs all the nodes.

var errOldFormat = errors.New("the state has format 1, whose blocks this program cannot run")

// isOutdated reports whether a module's store is older than the module, or missing. A chain that has
// yet to start is not.
func (app *App) isOutdated(ctx context.Context) (bool, error) {
	stored, err := app.UpgradeKeeper.GetModuleVersionMap(ctx)
	for name, current := range app.modules.GetVersionMap() {
		if len(stored) > 0 && stored[name] < current {
			return true, err
		}
	}
	return false, err
}

// runMigrations brings every module's store up to date, and what depends on one.
func (app *App) runMigrations(ctx context.Context, from module.VersionMap) (module.VersionMap, error) {
	versions, err := app.modules.RunMigrations(ctx, app.services, from)
	if err == nil && from[types.ModuleName] == 1 {
		err = app.leaveFormat1(sdk.UnwrapSDKContext(ctx))
	}
	return versions, err
}

// completeOldGenesis does for a genesis of format 1 what runMigrations does for a store.
func (app *App) completeOldGenesis(ctx sdk.Context, state GenesisState) error {
	var stored struct{ Version json.Number }
	if err := json.Unmarshal(state[types.ModuleName], &stored); err != nil || stored.Version != "1" {
		return err
	}
	return app.leaveFormat1(ctx)
}

// leaveFormat1 makes the changes of format 2 that lie outside this project's modules.
func (app *App) leaveFormat1(ctx sdk.Context) error {
	app.claimTransferAccount(ctx)
	return errors.Join(app.extendWorkerGrants(ctx), app.limitBlockSize(ctx))
}

// limitBlockSize lowers a block size that the block's gas cannot pay for, as format 1's was.
func (app *App) limitBlockSize(ctx sdk.Context) error {
	params := app.GetConsensusParams(ctx)
	if params.Block == nil || params.Block.MaxGas <= 0 {
		return nil
	}
	paidFor := uint64(params.Block.MaxGas) / max(app.AccountKeeper.GetParams(ctx).TxSizeCostPerByte, 1)
	if size := params.Block.MaxBytes; size > 0 && (size <= BlockByteLimit || uint64(size) <= paidFor) {
		return nil
	}
	params.Block.MaxBytes = BlockByteLimit
	if params.Evidence != nil {
		// CometBFT needs room for a header and a commit beside the evidence.
		params.Evidence.MaxBytes = min(params.Evidence.MaxBytes, BlockByteLimit/2)
	}
	return app.StoreConsensusParams(ctx, params)
}

// extendWorkerGrants lets each key that may prove for a provider also answer its demands, which format
// 1 did not have. The provider would otherwise lose slots to them until it took out its own key.
func (app *App) extendWorkerGrants(ctx sdk.Context) (err error) {
	type worker struct {
		provider, key sdk.AccAddress
		expiry        *time.Time
	}
	var workers []worker
	app.AuthzKeeper.IterateGrants(ctx, func(granter, grantee sdk.AccAddress, grant authz.Grant) bool {
		granted, grantErr := grant.GetAuthorization()
		expired := grant.Expiration != nil && !grant.Expiration.After(ctx.BlockTime())
		if grantErr == nil && !expired && granted.MsgTypeURL() == sdk.MsgTypeURL(&types.MsgSubmitProof{}) {
			workers = append(workers, worker{slices.Clone(granter), slices.Clone(grantee), grant.Expiration})
		}
		return false
	})
	answers := authz.NewGenericAuthorization(sdk.MsgTypeURL(&types.MsgAnswerDemand{}))
	for _, w := range workers {
		err = errors.Join(err, app.AuthzKeeper.SaveGrant(ctx, w.key, w.provider, answers, w.expiry))
	}
	return err
}

// migrate does what an upgrade's handler would, if there is anything to do.
func (app *App) migrate(ctx sdk.Context) error {
	if outdated, err := app.isOutdated(ctx); err != nil || !outdated {
		return err
	}
	versions, err := app.UpgradeKeeper.GetModuleVersionMap(ctx)
	if err == nil {
		versions, err = app.runMigrations(ctx, versions)
	}
	if err != nil {
		return fmt.Errorf("migrate the state: %w", err)
	}
	return app.UpgradeKeeper.SetModuleVersionMap(ctx, versions)
}

// preBlock runs an upgrade that is due, and refuses to run a block on a state that is still old.
func (app *App) preBlock(ctx sdk.Context) (*sdk.ResponsePreBlock, error) {
	res, err := app.modules.PreBlock(ctx)
	if err != nil {
		return nil, err
	}
	// What follows depends on the node's settings, so it must not show in any figure of gas.
	ctx = ctx.WithGasMeter(storetypes.NewInfiniteGasMeter())
	if ctx.BlockHeight() == app.migrateHeight {
		return res, app.migrate(ctx)
	}
	outdated, err := app.isOutdated(ctx)
	if outdated {
		err = errOldFormat
	}
	return res, err
}

// CheckFormat tells a node that is about to start whether it can run its next block. If the state is
// old and the node's validator, which may be nil, is the chain's only one, there is nobody to agree
// with, and it arranges to migrate in that block.
func (app *App) CheckFormat(validator sdk.ConsAddress) error {
	next := app.LastBlockHeight() + 1
	ctx := app.NewUncachedContext(false, cmtproto.Header{})
	if outdated, err := app.isOutdated(ctx); err != nil || !outdated || next == app.migrateHeight {
		return err
	}
	switch plan, err := app.UpgradeKeeper.GetUpgradePlan(ctx); {
	case err == nil && plan.ShouldExecute(next):
		return nil
	case err == nil:
		return fmt.Errorf("%w; run the earlier release until the upgrade %q at block %d", errOldFormat, plan.Name, plan.Height)
	case !errors.Is(err, upgradetypes.ErrNoUpgradePlanFound):
		return err
	}
	bonded, err := app.StakingKeeper.GetLastValidators(ctx)
	if err != nil {
		return err
	}
	if len(bonded) == 1 && app.migrateHeight == 0 {
		if only, err := bonded[0].GetConsAddr(); err == nil && validator.Equals(sdk.ConsAddress(only)) {
			app.migrateHeight = next
			return nil
		}
	}
	return fmt.Errorf("%w; run the earlier release until the chain's upgrade, or stop every node after block %d and start each with --migrate-height %d",
		errOldFormat, next-1, next)
}
