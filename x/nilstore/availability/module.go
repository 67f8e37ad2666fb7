// Package availability is the module by which validators keep payloads retrievable for hours: it
// tracks candidates, counts attestations and settles disputes. docs/design/availability.md has the rules.
package availability

import (
	"context"

	"cosmossdk.io/core/appmodule"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/types/module"
	"github.com/grpc-ecosystem/grpc-gateway/runtime"

	"github.com/nilchain/nilchain/x/nilstore/availability/keeper"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/internal/wiring"
)

// consensusVersion is the format of the module's store.
const consensusVersion = 1

var (
	_ appmodule.AppModule       = AppModule{}
	_ module.HasGenesis         = AppModule{}
	_ module.HasServices        = AppModule{}
	_ appmodule.HasBeginBlocker = AppModule{}
)

// AppModule plugs the module into an app. Its zero value serves for codecs and default genesis.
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
			return nil
		},
	}
}
