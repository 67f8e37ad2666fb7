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

	"github.com/cosmos/cosmos-sdk/baseapp"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/module"
	"github.com/cosmos/cosmos-sdk/x/authz"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// This program has the rules of one state format only. It can take over an older state at one block,
// in which it migrates, and every node of the chain must do so at the same one. A vote settles that
// block; so does Options.MigrateHeight, where one operator runs all the nodes.

// migrator takes the state from an older format to this program's.
type migrator struct {
	*Keepers
	base    *baseapp.BaseApp
	modules *module.Manager
	// services has the modules' migrations.
	services module.Configurator
	// height is the block in which an old state is migrated without a vote, or 0.
	height int64
}

// oldFormatError is the format of a state whose blocks this program cannot run.
type oldFormatError uint64

func (e oldFormatError) Error() string {
	return fmt.Sprintf("the state has format %d, and this program runs only blocks of format %d",
		uint64(e), stateFormat)
}

// requireCurrentFormat returns an oldFormatError if a module's store is older than the module, or missing. A chain
// that has yet to start passes.
func (m *migrator) requireCurrentFormat(ctx context.Context) error {
	stored, err := m.UpgradeKeeper.GetModuleVersionMap(ctx)
	if err != nil || len(stored) == 0 {
		return err
	}
	for name, current := range m.modules.GetVersionMap() {
		if stored[name] < current {
			return oldFormatError(stored[types.ModuleName])
		}
	}
	return nil
}

// runMigrations brings every module's store up to date, and what depends on one.
func (m *migrator) runMigrations(ctx context.Context, from module.VersionMap) (module.VersionMap, error) {
	versions, err := m.modules.RunMigrations(ctx, m.services, from)
	if err != nil {
		return nil, err
	}
	return versions, m.leaveFormat(sdk.UnwrapSDKContext(ctx), from[types.ModuleName])
}

// completeOldGenesis does for a genesis of an older format what runMigrations does for a store.
func (m *migrator) completeOldGenesis(ctx sdk.Context, state GenesisState) error {
	var stored struct{ Version json.Number }
	if err := json.Unmarshal(state[types.ModuleName], &stored); err != nil {
		return err
	}
	format, err := strconv.ParseUint(stored.Version.String(), 10, 64)
	if err != nil {
		return fmt.Errorf("the version of the %s genesis: %w", types.ModuleName, err)
	}
	return m.leaveFormat(ctx, format)
}

// leaveFormat makes the changes that lie outside this project's modules, for each format after that one in turn.
func (m *migrator) leaveFormat(ctx sdk.Context, format uint64) error {
	if format < 2 {
		if err := m.leaveFormat1(ctx); err != nil {
			return err
		}
	}
	if format < 3 {
		return m.extendEvidenceAge(ctx)
	}
	return nil
}

func (m *migrator) leaveFormat1(ctx sdk.Context) error {
	m.claimTransferAccount(ctx)
	if err := m.extendWorkerGrants(ctx); err != nil {
		return err
	}
	return m.limitBlockSize(ctx)
}

// limitBlockSize lowers a block size that the block's gas cannot pay for, as format 1's was.
func (m *migrator) limitBlockSize(ctx sdk.Context) error {
	params := m.base.GetConsensusParams(ctx)
	if params.Block == nil || params.Block.MaxGas <= 0 {
		return nil
	}
	paidFor := uint64(params.Block.MaxGas) / max(m.AccountKeeper.GetParams(ctx).TxSizeCostPerByte, 1)
	if size := params.Block.MaxBytes; size > 0 && (size <= BlockByteLimit || uint64(size) <= paidFor) {
		return nil
	}
	params.Block.MaxBytes = BlockByteLimit
	if params.Evidence != nil {
		// CometBFT needs room for a header and a commit beside the evidence.
		params.Evidence.MaxBytes = min(params.Evidence.MaxBytes, BlockByteLimit/2)
	}
	return m.base.StoreConsensusParams(ctx, params)
}

// extendWorkerGrants lets each key that may prove for a provider also answer its demands, which format
// 1 did not have. The provider would otherwise lose slots to them until it took out its own key.
func (m *migrator) extendWorkerGrants(ctx sdk.Context) error {
	type worker struct {
		provider, key sdk.AccAddress
		expiry        *time.Time
	}
	var workers []worker
	m.AuthzKeeper.IterateGrants(ctx, func(granter, grantee sdk.AccAddress, grant authz.Grant) bool {
		granted, grantErr := grant.GetAuthorization()
		expired := grant.Expiration != nil && !grant.Expiration.After(ctx.BlockTime())
		if grantErr == nil && !expired && granted.MsgTypeURL() == sdk.MsgTypeURL(&types.MsgSubmitProof{}) {
			workers = append(workers, worker{slices.Clone(granter), slices.Clone(grantee), grant.Expiration})
		}
		return false
	})
	answers := authz.NewGenericAuthorization(sdk.MsgTypeURL(&types.MsgAnswerDemand{}))
	for _, w := range workers {
		if err := m.AuthzKeeper.SaveGrant(ctx, w.key, w.provider, answers, w.expiry); err != nil {
			return err
		}
	}
	return nil
}

// migrate does what an upgrade's handler would, if there is anything to do.
func (m *migrator) migrate(ctx sdk.Context) error {
	err := m.requireCurrentFormat(ctx)
	if !errors.As(err, new(oldFormatError)) {
		return err
	}
	versions, err := m.UpgradeKeeper.GetModuleVersionMap(ctx)
	if err == nil {
		versions, err = m.runMigrations(ctx, versions)
	}
	if err != nil {
		return fmt.Errorf("migrate the state: %w", err)
	}
	return m.UpgradeKeeper.SetModuleVersionMap(ctx, versions)
}

// preBlock runs an upgrade that is due, and refuses to run a block on a state that is still old.
func (m *migrator) preBlock(ctx sdk.Context) (*sdk.ResponsePreBlock, error) {
	res, err := m.modules.PreBlock(ctx)
	if err != nil {
		return nil, err
	}
	// What follows depends on the node's settings, so it must not show in any figure of gas.
	ctx = ctx.WithGasMeter(storetypes.NewInfiniteGasMeter())
	if ctx.BlockHeight() == m.height {
		return res, m.migrate(ctx)
	}
	return res, m.requireCurrentFormat(ctx)
}

// CheckFormat tells a node that is about to start whether it can run its next block. If the state is
// old and the node's validator, which may be nil, is the chain's only one, there is nobody to agree
// with, and it arranges to migrate in that block.
func (app *App) CheckFormat(validator sdk.ConsAddress) error {
	m, next := &app.migrator, app.LastBlockHeight()+1
	ctx := app.NewUncachedContext(false, cmtproto.Header{})
	err := m.requireCurrentFormat(ctx)
	old, outdated := errors.AsType[oldFormatError](err)
	if !outdated {
		return err
	}
	if next == m.height {
		return nil
	}
	plan, err := app.UpgradeKeeper.GetUpgradePlan(ctx)
	if err == nil {
		return m.checkPlan(plan, next, old)
	} else if !errors.Is(err, upgradetypes.ErrNoUpgradePlanFound) {
		return err
	}
	alone, err := m.isOnlyValidator(ctx, validator)
	if err != nil {
		return err
	}
	if alone && m.height == 0 {
		m.height = next
		return nil
	}
	return fmt.Errorf("%w; run the earlier release until the chain's upgrade, "+
		"or stop every node after block %d and start each with --migrate-height %d", old, next-1, next)
}

// checkPlan refuses an old state unless the chain's upgrade is due in the next block, and leads to this format.
func (m *migrator) checkPlan(plan upgradetypes.Plan, next int64, old oldFormatError) error {
	switch {
	case !plan.ShouldExecute(next):
		return fmt.Errorf("%w; run the earlier release until the upgrade %q at block %d", old, plan.Name, plan.Height)
	case !m.UpgradeKeeper.HasHandler(plan.Name):
		return fmt.Errorf("%w; the upgrade %q is due, and needs the release that it is named after", old, plan.Name)
	default:
		return nil
	}
}

func (m *migrator) isOnlyValidator(ctx sdk.Context, validator sdk.ConsAddress) (bool, error) {
	bonded, err := m.StakingKeeper.GetLastValidators(ctx)
	if err != nil || len(bonded) != 1 {
		return false, err
	}
	only, err := bonded[0].GetConsAddr()
	return validator.Equals(sdk.ConsAddress(only)), err
}
