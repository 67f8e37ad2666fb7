package app

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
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

// oldFormatError is the format of a state whose blocks this program cannot run.
type oldFormatError uint64

func (e oldFormatError) Error() string {
	return fmt.Sprintf("the state has format %d, and this program runs only blocks of format %d",
		uint64(e), stateFormat)
}

// requireCurrentFormat returns an oldFormatError if a module's store is older than the module, or missing. A chain
// that has yet to start passes.
func (app *App) requireCurrentFormat(ctx context.Context) error {
	stored, err := app.UpgradeKeeper.GetModuleVersionMap(ctx)
	if err != nil || len(stored) == 0 {
		return err
	}
	for name, current := range app.modules.GetVersionMap() {
		if stored[name] < current {
			return oldFormatError(stored[types.ModuleName])
		}
	}
	return nil
}

// runMigrations brings every module's store up to date, and what depends on one.
func (app *App) runMigrations(ctx context.Context, from module.VersionMap) (module.VersionMap, error) {
	versions, err := app.modules.RunMigrations(ctx, app.services, from)
	if err != nil {
		return nil, err
	}
	return versions, app.leaveFormat(sdk.UnwrapSDKContext(ctx), from[types.ModuleName])
}

// completeOldGenesis does for a genesis of an older format what runMigrations does for a store.
func (app *App) completeOldGenesis(ctx sdk.Context, state GenesisState) error {
	var stored struct{ Version json.Number }
	if err := json.Unmarshal(state[types.ModuleName], &stored); err != nil {
		return err
	}
	format, err := strconv.ParseUint(stored.Version.String(), 10, 64)
	if err != nil {
		return fmt.Errorf("the version of the %s genesis: %w", types.ModuleName, err)
	}
	return app.leaveFormat(ctx, format)
}

// leaveFormat makes the changes that lie outside this project's modules, for each format after that one in turn.
func (app *App) leaveFormat(ctx sdk.Context, format uint64) error {
	if format < 2 {
		if err := app.leaveFormat1(ctx); err != nil {
			return err
		}
	}
	if format < 3 {
		return app.extendEvidenceAge(ctx)
	}
	return nil
}

func (app *App) leaveFormat1(ctx sdk.Context) error {
	app.claimTransferAccount(ctx)
	if err := app.extendWorkerGrants(ctx); err != nil {
		return err
	}
	return app.limitBlockSize(ctx)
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
func (app *App) extendWorkerGrants(ctx sdk.Context) error {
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
		if err := app.AuthzKeeper.SaveGrant(ctx, w.key, w.provider, answers, w.expiry); err != nil {
			return err
		}
	}
	return nil
}

// migrate does what an upgrade's handler would, if there is anything to do.
func (app *App) migrate(ctx sdk.Context) error {
	err := app.requireCurrentFormat(ctx)
	if !errors.As(err, new(oldFormatError)) {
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
	return res, app.requireCurrentFormat(ctx)
}

// CheckFormat tells a node that is about to start whether it can run its next block. If the state is
// old and the node's validator, which may be nil, is the chain's only one, there is nobody to agree
// with, and it arranges to migrate in that block.
func (app *App) CheckFormat(validator sdk.ConsAddress) error {
	next := app.LastBlockHeight() + 1
	ctx := app.NewUncachedContext(false, cmtproto.Header{})
	err := app.requireCurrentFormat(ctx)
	old, outdated := errors.AsType[oldFormatError](err)
	if !outdated {
		return err
	}
	if next == app.migrateHeight {
		return nil
	}
	plan, err := app.UpgradeKeeper.GetUpgradePlan(ctx)
	if err == nil {
		return app.checkPlan(plan, next, old)
	} else if !errors.Is(err, upgradetypes.ErrNoUpgradePlanFound) {
		return err
	}
	alone, err := app.isOnlyValidator(ctx, validator)
	if err != nil {
		return err
	}
	if alone && app.migrateHeight == 0 {
		app.migrateHeight = next
		return nil
	}
	return fmt.Errorf("%w; run the earlier release until the chain's upgrade, "+
		"or stop every node after block %d and start each with --migrate-height %d", old, next-1, next)
}

// checkPlan refuses an old state unless the chain's upgrade is due in the next block, and leads to this format.
func (app *App) checkPlan(plan upgradetypes.Plan, next int64, old oldFormatError) error {
	switch {
	case !plan.ShouldExecute(next):
		return fmt.Errorf("%w; run the earlier release until the upgrade %q at block %d", old, plan.Name, plan.Height)
	case !app.UpgradeKeeper.HasHandler(plan.Name):
		return fmt.Errorf("%w; the upgrade %q is due, and needs the release that it is named after", old, plan.Name)
	default:
		return nil
	}
}

func (app *App) isOnlyValidator(ctx sdk.Context, validator sdk.ConsAddress) (bool, error) {
	bonded, err := app.StakingKeeper.GetLastValidators(ctx)
	if err != nil || len(bonded) != 1 {
		return false, err
	}
	only, err := bonded[0].GetConsAddr()
	return validator.Equals(sdk.ConsAddress(only)), err
}
