// Package root assembles the nilchaind command. It holds the node's commands
// and what all commands share: the home directory, the configuration files,
// signals, and how a failure is reported.
package root

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/client/keys"
	"github.com/cosmos/cosmos-sdk/server"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/files"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/historycmd"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/human"
	nilstoretypes "github.com/nilchain/nilchain/x/nilstore/types"
)

const envPrefix = "NILCHAIN"

// standalone lists the commands for which nothing in the home is read.
var standalone = []string{
	"cid", "mdu", "store", "devnet", "config", "version", "help", "completion", cobra.ShellCompRequestCmd,
}

// program is one run of the binary.
type program struct {
	root      *cobra.Command
	encoding  app.Encoding
	node      node
	broadcast broadcastWatcher

	nodeCommands []*cobra.Command // those that work on a node's files
	supplied     []*cobra.Command // those from other packages
}

// Run executes a command line and returns the exit status. A failure is
// reported as one line on stderr.
func Run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	err := recovering(func() error {
		p, err := newProgram(stdout)
		if err != nil {
			return err
		}
		p.root.SetArgs(append([]string{}, args...))
		p.root.SetIn(stdin)
		p.root.SetErr(stderr)
		return cmp.Or(errors.Join(p.root.ExecuteContext(ctx), p.node.close()), p.broadcast.rejection)
	})
	if err == nil {
		return 0
	}
	fmt.Fprintln(stderr, "Error:", describe(err))
	if _, incomplete := errors.AsType[*output.IncompleteError](err); incomplete {
		return output.ExitIncomplete
	}
	return 1
}

func newProgram(stdout io.Writer) (*program, error) {
	identify()
	home := defaultHome()
	p := &program{encoding: app.NewEncoding()}
	p.root = &cobra.Command{
		Use:   "nilchaind",
		Short: "NilStore keeps files on providers that nobody has to trust",
		Example: `  nilchaind devnet                   # a whole network on this machine
  nilchaind put photos.tar           # store a file, and print its CID
  nilchaind get CID photos.tar       # fetch and verify it
  nilchaind provider init --help     # offer your disk
  nilchaind init my-node             # set a node up`,
		SilenceUsage:      true,
		SilenceErrors:     true,
		PersistentPreRunE: p.prepare,
	}
	// Without this, cobra's Print writes to stderr.
	p.root.SetOut(stdout)
	// A subcommand's own hook must not displace prepare.
	cobra.EnableTraverseRunHooks = true
	p.root.PersistentFlags().String(flags.FlagHome,
		home, "directory of keys, settings and data; also $"+envPrefix+"_HOME")

	modules := app.Modules(p.encoding)
	query, tx, err := chainCommands(modules)
	if err != nil {
		return nil, err
	}
	p.nodeCommands = p.node.commands(p.encoding, modules, home)
	p.root.AddCommand(p.nodeCommands...)
	p.root.AddCommand(query, tx, keys.Commands(), configCommand(), server.StatusCommand(), versionCommand())
	nilstoreTx, _, err := tx.Find([]string{nilstoretypes.ModuleName})
	if err != nil {
		return nil, err
	}
	p.supply(nilstoreTx, nilstoreTxCommands())
	files.TakeNames(nilstoreTx)
	p.supply(p.root, groupCommands())
	p.supply(p.root, historycmd.Commands(p.node.forRestore))

	arrangeHelp(p.root)
	makeStrict(p.root)
	return p, nil
}

// supply adds other packages' commands to parent, in place of any of the same name.
func (p *program) supply(parent *cobra.Command, commands []*cobra.Command) {
	for _, cmd := range commands {
		i := slices.IndexFunc(parent.Commands(), func(c *cobra.Command) bool { return c.Name() == cmd.Name() })
		if i >= 0 {
			parent.RemoveCommand(parent.Commands()[i])
		}
		parent.AddCommand(cmd)
	}
	p.supplied = append(p.supplied, commands...)
}

func defaultHome() string {
	if home := os.Getenv(envPrefix + "_HOME"); home != "" {
		return home
	}
	// Without a user's directory this is relative to the working one.
	user, _ := os.UserHomeDir()
	return filepath.Join(user, ".nilchain")
}

// prepare gives a command what it needs from the home, and writes nothing.
func (p *program) prepare(cmd *cobra.Command, _ []string) error {
	if cmd.Annotations[annotationMenu] != "" {
		return nil
	}
	home, err := resolveHome(cmd)
	if err != nil {
		return err
	}
	top := topLevel(cmd)
	if slices.Contains(p.supplied, top) || slices.Contains(p.supplied, cmd) {
		cancelOnSignal(cmd)
	}
	ctx := client.Context{}.
		WithCodec(p.encoding.Codec).
		WithInterfaceRegistry(p.encoding.InterfaceRegistry).
		WithTxConfig(p.encoding.TxConfig).
		WithLegacyAmino(p.encoding.Amino).
		WithAccountRetriever(authtypes.AccountRetriever{}).
		WithInput(cmd.InOrStdin()).
		WithOutput(cmd.OutOrStdout()).
		WithCmdContext(cmd.Context()).
		WithHomeDir(home).
		WithViper(envPrefix)

	if !slices.Contains(standalone, top.Name()) {
		if ctx, err = configureClient(cmd, ctx); err != nil {
			return err
		}
	}
	switch {
	case top.Name() == "tx":
		ctx, err = p.broadcast.prepareTx(cmd, ctx)
	case slices.Contains(p.nodeCommands, top):
		err = p.node.configure(cmd, home)
	}
	if err != nil {
		return err
	}
	return client.SetCmdClientContext(cmd, ctx)
}

// resolveHome leaves an absolute path in --home.
func resolveHome(cmd *cobra.Command) (string, error) {
	flag := cmd.Flag(flags.FlagHome)
	home := flag.Value.String()
	if home == "" {
		return "", errors.New("--home is empty")
	}
	home, err := human.AbsolutePath(home)
	if err != nil {
		return "", fmt.Errorf("--home: %w", err)
	}
	return home, flag.Value.Set(home)
}

func topLevel(cmd *cobra.Command) *cobra.Command {
	for cmd.HasParent() && cmd.Parent().HasParent() {
		cmd = cmd.Parent()
	}
	return cmd
}

// cancelOnSignal has the first signal cancel the command's context and a second
// end the process. It is not for the SDK's commands: start handles signals
// itself, and the rest ignore their context, so they are left to die of the first.
func cancelOnSignal(cmd *cobra.Command) {
	ctx, _ := connect.Interruptible(cmd)
	cmd.SetContext(ctx)
}
