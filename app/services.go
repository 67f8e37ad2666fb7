package app

import (
	"strings"
	"sync"

	gogogrpc "github.com/cosmos/gogoproto/grpc"
	"github.com/cosmos/gogoproto/proto"
	grpcreflection "google.golang.org/grpc/reflection"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"

	autocliv1 "cosmossdk.io/api/cosmos/autocli/v1"
	reflectionv1 "cosmossdk.io/api/cosmos/reflection/v1"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/grpc/cmtservice"
	nodeservice "github.com/cosmos/cosmos-sdk/client/grpc/node"
	"github.com/cosmos/cosmos-sdk/runtime/services"
	"github.com/cosmos/cosmos-sdk/server/api"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	"github.com/cosmos/cosmos-sdk/types/module"
	"github.com/cosmos/cosmos-sdk/version"
	authtx "github.com/cosmos/cosmos-sdk/x/auth/tx"

	"github.com/nilchain/nilchain/app/internal/openapi"
)

// registerServices routes messages and queries to the modules.
func (app *App) registerServices() error {
	messages, queries := checkedMessages{app.MsgServiceRouter(), app}, gatedQueries{app.GRPCQueryRouter(), &app.gate}
	app.migrator.services = module.NewConfigurator(app.encoding.Codec, messages, queries)
	return app.modules.RegisterServices(app.migrator.services)
}

// RegisterAPIRoutes serves every gRPC query service over REST as well, and
// describes them at /openapi.json.
func (app *App) RegisterAPIRoutes(server *api.Server, _ serverconfig.APIConfig) {
	ctx, router := server.ClientCtx, server.GRPCGatewayRouter
	authtx.RegisterGRPCGatewayRoutes(ctx, router)
	cmtservice.RegisterGRPCGatewayRoutes(ctx, router)
	nodeservice.RegisterGRPCGatewayRoutes(ctx, router)
	Modules(app.encoding).RegisterGRPCGatewayRoutes(ctx, router)
	server.Router.Handle("/openapi.json", openapi.Handler("NilStore", version.Version, descriptors, app.servesOverREST))
}

// servesOverREST leaves out the one service that has routes in its descriptor but none here.
func (app *App) servesOverREST(method string) bool {
	return app.GRPCQueryRouter().Route(method) != nil && !strings.HasPrefix(method, "/cosmos.base.reflection.")
}

// descriptors has every proto file with its imports resolved. The registry that gogoproto fills at
// start-up has placeholders for the files that were registered late.
var descriptors = sync.OnceValues(proto.MergedRegistry)

// RegisterGRPCServerWithSkipCheckHeader adds version 1 of server reflection to the
// queries. The SDK adds only the older v1alpha.
func (app *App) RegisterGRPCServerWithSkipCheckHeader(server gogogrpc.Server, skipCheckHeader bool) {
	app.BaseApp.RegisterGRPCServerWithSkipCheckHeader(server, skipCheckHeader)
	listing, ok := server.(grpcreflection.ServiceInfoProvider)
	files, err := descriptors()
	if !ok || err != nil {
		app.Logger().Error("gRPC reflection v1 is off", "err", err)
		return
	}
	grpc_reflection_v1.RegisterServerReflectionServer(server,
		grpcreflection.NewServerV1(grpcreflection.ServerOptions{Services: listing, DescriptorResolver: files}))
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
