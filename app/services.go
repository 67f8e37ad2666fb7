package app

import (
	autocliv1 "cosmossdk.io/api/cosmos/autocli/v1"
	reflectionv1 "cosmossdk.io/api/cosmos/reflection/v1"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/grpc/cmtservice"
	nodeservice "github.com/cosmos/cosmos-sdk/client/grpc/node"
	"github.com/cosmos/cosmos-sdk/runtime/services"
	"github.com/cosmos/cosmos-sdk/server/api"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	"github.com/cosmos/cosmos-sdk/types/module"
	authtx "github.com/cosmos/cosmos-sdk/x/auth/tx"
)

// registerServices routes messages and queries to the modules.
func (app *App) registerServices() error {
	return app.modules.RegisterServices(
		module.NewConfigurator(app.encoding.Codec, app.MsgServiceRouter(), app.GRPCQueryRouter()))
}

// RegisterAPIRoutes serves every gRPC query service over REST as well.
func (app *App) RegisterAPIRoutes(server *api.Server, _ serverconfig.APIConfig) {
	ctx, router := server.ClientCtx, server.GRPCGatewayRouter
	authtx.RegisterGRPCGatewayRoutes(ctx, router)
	cmtservice.RegisterGRPCGatewayRoutes(ctx, router)
	nodeservice.RegisterGRPCGatewayRoutes(ctx, router)
	Modules(app.encoding).RegisterGRPCGatewayRoutes(ctx, router)
}

// RegisterTxService serves simulation, broadcast and look-up of transactions.
func (app *App) RegisterTxService(ctx client.Context) {
	authtx.RegisterTxService(app.GRPCQueryRouter(), ctx, app.Simulate, app.encoding.InterfaceRegistry)
}

// RegisterTendermintService serves CometBFT's blocks and validator sets.
func (app *App) RegisterTendermintService(ctx client.Context) {
	cmtservice.RegisterTendermintService(ctx, app.GRPCQueryRouter(), app.encoding.InterfaceRegistry, app.Query)
}

// RegisterNodeService serves the node's status and settings, such as its
// lowest gas price, and the descriptions from which generic clients learn the
// chain's types and commands.
func (app *App) RegisterNodeService(ctx client.Context, cfg serverconfig.Config) {
	router := app.GRPCQueryRouter()
	nodeservice.RegisterNodeService(ctx, router, cfg)
	autocliv1.RegisterQueryServer(router, services.NewAutoCLIQueryService(app.modules.Modules))

	reflection, err := services.NewReflectionService()
	if err != nil {
		app.Logger().Error("the reflection service is off", "err", err)
		return
	}
	reflectionv1.RegisterReflectionServiceServer(router, reflection)
}
