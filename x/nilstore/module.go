// Package nilstore is the chain's storage module: providers, deals and the proofs that they are held.
package nilstore

import (
	"context"

	"cosmossdk.io/core/appmodule"
	"github.com/cosmos/cosmos-sdk/client"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/module"
	"github.com/grpc-ecosystem/grpc-gateway/runtime"

	"github.com/nilchain/nilchain/x/nilstore/internal/wiring"
	"github.com/nilchain/nilchain/x/nilstore/keeper"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// consensusVersion is the format of the module's store.
const consensusVersion = 3

var (
	_ appmodule.AppModule       = AppModule{}
	_ module.HasGenesis         = AppModule{}
	_ module.HasServices        = AppModule{}
	_ appmodule.HasBeginBlocker = AppModule{}
)

// AppModule plugs x/nilstore into an app. Its zero value serves for codecs and default genesis.
type AppModule struct{ sdkMethods }

type sdkMethods = wiring.Module[*types.GenesisState, keeper.Keeper, definition]

// NewAppModule returns the module over a keeper.
func NewAppModule(k keeper.Keeper) AppModule { return AppModule{wiring.NewModule(definition{}, k)} }

type definition struct{}

func (definition) Parts() wiring.Parts[*types.GenesisState, keeper.Keeper] {
	return wiring.Parts[*types.GenesisState, keeper.Keeper]{
		Name:               types.ModuleName,
		Version:            consensusVersion,
		EmptyGenesis:       func() *types.GenesisState { return new(types.GenesisState) },
		DefaultGenesis:     types.DefaultGenesis,
		RegisterAmino:      types.RegisterLegacyAminoCodec,
		RegisterInterfaces: types.RegisterInterfaces,
		RegisterRoutes: func(clientCtx client.Context, mux *runtime.ServeMux) error {
			return types.RegisterQueryHandlerClient(context.Background(), mux, types.NewQueryClient(clientCtx))
		},
		RegisterServices: func(cfg module.Configurator, k keeper.Keeper) error {
			types.RegisterMsgServer(cfg.MsgServer(), keeper.NewMsgServer(k))
			types.RegisterQueryServer(cfg.QueryServer(), keeper.NewQueryServer(k))
			err := cfg.RegisterMigration(types.ModuleName, 1,
				func(ctx sdk.Context) error { return k.MigrateToFormat2(ctx) })
			if err != nil {
				return err
			}
			return cfg.RegisterMigration(types.ModuleName, 2,
				func(ctx sdk.Context) error { return k.MigrateToFormat3(ctx) })
		},
	}
}
