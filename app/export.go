package app

import (
	"encoding/json"
	"errors"
	"fmt"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/x/staking"
)

// ExportOptions says what Export returns.
type ExportOptions struct {
	// ZeroHeight rewrites the state for a chain that counts blocks from the
	// start again. Otherwise the new chain goes on at the next height.
	ZeroHeight bool
	// KeepValidators, if not empty, lists the operator addresses that stay in
	// the validator set; the others are jailed. It needs ZeroHeight.
	KeepValidators []string
	// Modules limits the export to the modules named.
	Modules []string
}

// Export returns the loaded state as the genesis of a new chain, in the present
// format. It does not change what is stored.
func (app *App) Export(opts ExportOptions) (servertypes.ExportedApp, error) {
	height := app.LastBlockHeight()
	if height == 0 {
		return servertypes.ExportedApp{}, errors.New("the node has not committed a block yet")
	}
	header := cmtproto.Header{ChainID: app.ChainID(), Height: height}
	ctx := sdk.NewContext(app.CommitMultiStore().CacheMultiStore(), header, false, app.Logger())

	if err := app.migrator.migrate(ctx); err != nil {
		return servertypes.ExportedApp{}, err
	}
	params, err := app.migrator.exportedConsensusParams(ctx)
	if err != nil {
		return servertypes.ExportedApp{}, fmt.Errorf("export the consensus parameters: %w", err)
	}
	exported := servertypes.ExportedApp{Height: height + 1, ConsensusParams: params}
	switch {
	case opts.ZeroHeight:
		exported.Height = 0
		if err := (heightReset{&app.Keepers}).run(ctx, opts.KeepValidators); err != nil {
			return servertypes.ExportedApp{}, fmt.Errorf("prepare for height zero: %w", err)
		}
	case len(opts.KeepValidators) > 0:
		return servertypes.ExportedApp{}, errors.New("validators can be chosen only in an export for height zero")
	}

	state, err := app.modules.ExportGenesisForModules(ctx, app.encoding.Codec, opts.Modules)
	if err != nil {
		return servertypes.ExportedApp{}, fmt.Errorf("export modules: %w", err)
	}
	if exported.AppState, err = json.MarshalIndent(state, "", "  "); err != nil {
		return servertypes.ExportedApp{}, fmt.Errorf("encode the state: %w", err)
	}
	if exported.Validators, err = staking.WriteValidators(ctx, app.StakingKeeper); err != nil {
		return servertypes.ExportedApp{}, fmt.Errorf("export validators: %w", err)
	}
	return exported, nil
}
