package root

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
	"github.com/cometbft/cometbft/rpc/client/local"
	cmttypes "github.com/cometbft/cometbft/types"
	gometrics "github.com/hashicorp/go-metrics"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/server"
	"github.com/cosmos/cosmos-sdk/server/api"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	servercmtlog "github.com/cosmos/cosmos-sdk/server/log"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/cosmos/cosmos-sdk/telemetry"
	"github.com/cosmos/cosmos-sdk/version"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"

	"github.com/nilchain/nilchain/app"
	runner "github.com/nilchain/nilchain/app/node"
	"github.com/nilchain/nilchain/internal/cometdb"
)

// stopLimit is how long a node that has failed may take to stop. A database on a full disk may never close.
const stopLimit = 15 * time.Second

// startCommand has the SDK's flags. It leaves the two ways of starting without CometBFT to the SDK.
func (n *node) startCommand(home string) *cobra.Command {
	start := server.StartCmdWithOptions(n.startApp, home, server.StartCmdOptions{StartCommandHandler: n.run})
	withComet, withoutComet := start.RunE, server.StartCmd(n.startApp, home).RunE
	start.RunE = func(cmd *cobra.Command, args []string) error {
		if !isSet(cmd, "with-comet") || server.GetServerContextFromCmd(cmd).Viper.GetBool("grpc-only") {
			return withoutComet(cmd, args)
		}
		return withComet(cmd, args)
	}
	return start
}

// run runs the node and its servers until a signal comes or one of them fails.
func (n *node) run(
	settings *server.Context, clientCtx client.Context, newApp servertypes.AppCreator, _ bool,
	opts server.StartCmdOptions,
) error {
	config, err := serverconfig.GetConfig(settings.Viper)
	if err != nil {
		return err
	}
	if err := config.ValidateBasic(); err != nil {
		return err
	}
	var trace io.WriteCloser
	if path := settings.Viper.GetString("trace-store"); path != "" {
		if trace, err = os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600); err != nil {
			return err
		}
		defer trace.Close()
	}
	db, err := opts.DBOpener(settings.Config.RootDir, server.GetAppDBBackend(settings.Viper))
	if err != nil {
		return err
	}
	a, _ := newApp(settings.Logger, db, trace, settings.Viper).(closeOnce)

	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	server.ListenForQuitSignals(group, false, cancel, settings.Logger)
	running, err := startComet(ctx, settings, a.App)
	if err != nil {
		return errors.Join(err, a.Close())
	}
	group.Go(func() error {
		select {
		case <-ctx.Done():
			return nil
		case err := <-running.Failed():
			time.AfterFunc(stopLimit, func() {
				fmt.Fprintln(os.Stderr, "Error:", err)
				os.Exit(1)
			})
			return err
		}
	})
	if err = serve(ctx, group, settings, config, clientCtx.WithClient(local.New(running.Node)), a); err != nil {
		cancel()
	}
	return errors.Join(err, group.Wait(), running.Close(), a.Close())
}

func startComet(ctx context.Context, settings *server.Context, a *app.App) (*runner.Node, error) {
	comet := settings.Config
	key, err := p2p.LoadOrGenNodeKey(comet.NodeKeyFile())
	if err != nil {
		return nil, err
	}
	return runner.Start(ctx, runner.Config{
		App: a, Comet: comet, Key: key, OpenDB: cometdb.Open,
		Logger:    servercmtlog.CometLoggerWrapper{Logger: settings.Logger},
		Validator: privval.LoadOrGenFilePV(comet.PrivValidatorKeyFile(), comet.PrivValidatorStateFile()),
		Genesis:   genesisOf(comet),
	})
}

// genesisOf reads the SDK's genesis file, which CometBFT cannot read by itself.
func genesisOf(comet *cmtconfig.Config) func() (*cmttypes.GenesisDoc, error) {
	return func() (*cmttypes.GenesisDoc, error) {
		genesis, err := genutiltypes.AppGenesisFromFile(comet.GenesisFile())
		if err != nil {
			return nil, err
		}
		return genesis.ToGenesisDoc()
	}
}

// serve starts gRPC and REST, as far as they are enabled.
func serve(
	ctx context.Context, group *errgroup.Group, settings *server.Context, config serverconfig.Config,
	clientCtx client.Context, a servertypes.Application,
) error {
	metrics, err := telemetry.New(config.Telemetry)
	if err != nil {
		return err
	}
	build := version.NewInfo()
	telemetry.SetGaugeWithLabels([]string{"server", "info"},
		1, []gometrics.Label{{Name: "go", Value: build.GoVersion}, {Name: "version", Value: build.CosmosSdkVersion}})
	a.RegisterTxService(clientCtx)
	a.RegisterTendermintService(clientCtx)
	a.RegisterNodeService(clientCtx, config)
	grpcServer, clientCtx, err := server.StartGrpcServer(ctx, group, config.GRPC, clientCtx, settings, a)
	if err != nil || !config.API.Enable {
		return err
	}
	rest := api.New(clientCtx.WithHomeDir(settings.Config.RootDir), settings.Logger.With("module", "api-server"),
		grpcServer)
	a.RegisterAPIRoutes(rest, config.API)
	if config.Telemetry.Enabled {
		rest.SetTelemetry(metrics)
	}
	group.Go(func() error { return rest.Start(ctx, config) })
	return nil
}
