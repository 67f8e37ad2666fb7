package root

import (
	"errors"
	"io"
	"os"
	"sync"

	cmtcommands "github.com/cometbft/cometbft/cmd/cometbft/commands"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/privval"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/spf13/cast"
	"github.com/spf13/cobra"

	"cosmossdk.io/log"

	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/client/pruning"
	"github.com/cosmos/cosmos-sdk/client/snapshot"
	"github.com/cosmos/cosmos-sdk/server"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/module"
	genutilcli "github.com/cosmos/cosmos-sdk/x/genutil/client/cli"

	"github.com/nilchain/nilchain/app"
)

// keyMigrateHeight is a flag of start.
const keyMigrateHeight = "migrate-height"

// node is what the commands that work on a node's files share.
type node struct {
	logger           log.Logger
	validatorKeyFile string
	// lent is an application that its command will not close.
	lent servertypes.Application
}

func (n *node) close() error {
	if n.lent == nil {
		return nil
	}
	return n.lent.Close()
}

func (n *node) commands(enc app.Encoding, modules module.BasicManager, home string) []*cobra.Command {
	start := n.startCommand(home)
	start.Short, start.Args = "Run the node", cobra.NoArgs
	start.Flags().String(flags.FlagLogLevel, "info",
		"least severe level to log (debug|info|warn|error), or a list such as 'p2p:error,*:info'")
	start.Flags().String(flags.FlagLogFormat, "plain", "format of the log (plain|json)")
	start.Flags().Bool(flags.FlagLogNoColor, false, "log without colour, even to a terminal")
	start.Flags().String(keyHistoryMode, string(app.Rolling),
		"whether to delete old states and archived blocks (rolling) or keep all (archive)")
	start.Flags().Int64(keyMigrateHeight,
		0, "migrate a state of the earlier format in this block, without a vote; every node must do the same")

	export := server.ExportCmd(n.export, home)
	export.Short = "Print a stopped node's state as a genesis file"
	export.Flag(server.FlagJailAllowedAddrs).Usage = "with --for-zero-height, the operators that stay validators; " +
		"all others are jailed"

	prune := pruning.Cmd(n.newApp, home)
	prune.Short = "Delete a stopped node's old states"
	prune.Example = "nilchaind prune custom --pruning-keep-recent 100"
	prune.Long = prune.Short + ". The method says how many stay: default (362,880), everything (2),\n" +
		"nothing (all) or custom (--pruning-keep-recent)."

	comet := &cobra.Command{
		Use: "comet", Aliases: []string{"cometbft", "tendermint"}, Short: "Show the node's identity, or reset its data",
	}
	comet.AddCommand(
		server.ShowNodeIDCmd(),
		server.ShowValidatorCmd(),
		server.ShowAddressCmd(),
		server.VersionCmd(),
		n.bootstrapCommand(),
		cmtcommands.ResetAllCmd,
		cmtcommands.ResetStateCmd,
	)
	return []*cobra.Command{
		initCommand(enc), genesisCommand(enc, modules, home), start,
		comet, snapshot.Cmd(n.lendApp), export, prune, n.rollbackCommand(),
	}
}

// genesisCommand leaves out what does not apply to this chain: migration from
// older SDKs, and vesting accounts.
func genesisCommand(enc app.Encoding, modules module.BasicManager, home string) *cobra.Command {
	genesis := genutilcli.Commands(enc.TxConfig, modules, home)
	genesis.Short = "Add accounts and validators to a new chain's genesis"
	for _, cmd := range genesis.Commands() {
		for _, name := range []string{"vesting-amount", "vesting-start-time", "vesting-end-time"} {
			if flag := cmd.Flags().Lookup(name); flag != nil {
				flag.Hidden = true
			}
		}
	}
	if migrate, _, err := genesis.Find([]string{"migrate"}); err == nil {
		genesis.RemoveCommand(migrate)
	}
	return genesis
}

// newApp ignores the logger that it is offered, which for some commands
// writes to stdout. The SDK leaves it no way to fail but to panic.
func (n *node) newApp(_ log.Logger, db dbm.DB, trace io.Writer, opts servertypes.AppOptions) servertypes.Application {
	a, err := n.open(db, trace, opts, 0)
	if err != nil {
		panic(err)
	}
	return closeOnce{App: a, once: sync.OnceValue(a.Close)}
}

// startApp is newApp for a node that is to run blocks.
func (n *node) startApp(
	logger log.Logger, db dbm.DB, trace io.Writer, opts servertypes.AppOptions,
) servertypes.Application {
	a, _ := n.newApp(logger, db, trace, opts).(closeOnce)
	if err := a.CheckFormat(n.validatorAddress()); err != nil {
		panic(errors.Join(err, a.Close()))
	}
	return a
}

// validatorAddress is nil if the node has no key that it can read.
func (n *node) validatorAddress() sdk.ConsAddress {
	var key privval.FilePVKey
	if text, err := os.ReadFile(n.validatorKeyFile); err != nil || cmtjson.Unmarshal(text, &key) != nil {
		return nil
	}
	return sdk.ConsAddress(key.Address)
}

// closeOnce is an application that may be closed twice, as the SDK's start
// command does. Pebble panics on the second time.
type closeOnce struct {
	*app.App
	once func() error
}

func (c closeOnce) Close() error { return c.once() }

// lendApp is newApp for the SDK's commands that leave the database open, which
// would lose their last writes.
func (n *node) lendApp(
	logger log.Logger, db dbm.DB, trace io.Writer, opts servertypes.AppOptions,
) servertypes.Application {
	n.lent = n.newApp(logger, db, trace, opts)
	return n.lent
}

func (n *node) open(db dbm.DB, trace io.Writer, opts servertypes.AppOptions, height int64) (*app.App, error) {
	options := app.Options{Home: cast.ToString(opts.Get(flags.FlagHome)), Height: height, StoreTrace: trace}
	for _, skipped := range cast.ToIntSlice(opts.Get(server.FlagUnsafeSkipUpgrades)) {
		options.SkipUpgradeHeights = append(options.SkipUpgradeHeights, int64(skipped))
	}
	var err error
	if options.History, err = app.ParseHistoryMode(cast.ToString(opts.Get(keyHistoryMode))); err != nil {
		return nil, err
	}
	options.MinRetainBlocks = cast.ToUint64(opts.Get(server.FlagMinRetainBlocks))
	options.MigrateHeight = cast.ToInt64(opts.Get(keyMigrateHeight))
	return app.New(n.logger, db, options, server.DefaultBaseappOptions(opts)...)
}

func (n *node) export(_ log.Logger, db dbm.DB, trace io.Writer, height int64, zeroHeight bool,
	keepValidators []string, opts servertypes.AppOptions, modules []string,
) (servertypes.ExportedApp, error) {
	// The flag's value for the latest height is -1.
	a, err := n.open(db, trace, opts, max(height, 0))
	if err != nil {
		return servertypes.ExportedApp{}, err
	}
	n.lent = a
	return a.Export(app.ExportOptions{ZeroHeight: zeroHeight, KeepValidators: keepValidators, Modules: modules})
}
