// Package workercmd has what the commands of all workers share: how their settings are
// settled, how they start, and how a home is set up for one.
package workercmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"cosmossdk.io/math"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
)

const (
	flagWorkerHome = "worker-home"
	flagFeeFunds   = "fee-funds"
)

// Config is a pointer to a worker's settings.
type Config[C worker.Config] interface {
	*C
	Chain() *worker.ChainConfig
	Logger(io.Writer) (*slog.Logger, error)
}

// Load reads a worker's settings, and takes what they leave open from client.toml.
func Load[C worker.Config, P Config[C]](cmd *cobra.Command, settings worker.Settings[C], home string) (C, error) {
	config, err := settings.Load(home, cmd.Flags())
	c, general := P(&config).Chain(), client.GetClientContextFromCmd(cmd)
	c.Node, c.ChainID = cmp.Or(c.Node, general.NodeURI), cmp.Or(c.ChainID, general.ChainID)
	c.GasPrices = cmp.Or(c.GasPrices, connect.FlagText(cmd, flags.FlagGasPrices))
	c.MaxGasPrice = cmp.Or(c.MaxGasPrice, connect.FlagText(cmd, connect.FlagMaxGasPrice))
	if _, err := os.Stat(settings.Path(home)); errors.Is(err, os.ErrNotExist) {
		c.AllowPrivate = c.AllowPrivate || connect.AllowPrivate(cmd)
	}
	return config, err
}

// Start completes a command that has its help as the worker's "start", or under the name that it has.
func Start[C worker.Config, P Config[C]](
	cmd *cobra.Command, settings worker.Settings[C], run func(context.Context, string, C, *slog.Logger) error,
) *cobra.Command {
	cmd.Use, cmd.Args = cmp.Or(cmd.Use, "start"), cobra.NoArgs
	cmd.Long += fmt.Sprintf(`

Settings come from %[1]s.toml in the home, which "init" writes. A variable such as
NILCHAIN_%[2]s_LISTEN overrides the file, and a flag overrides both.`,
		settings.Name, strings.ToUpper(strings.ReplaceAll(settings.Name, "-", "_")))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		config, err := Load[C, P](cmd, settings, connect.Home(cmd))
		if err != nil {
			return err
		}
		log, err := P(&config).Logger(cmd.ErrOrStderr())
		if err != nil {
			return err
		}
		return run(cmd.Context(), connect.Home(cmd), config, log)
	}
	settings.AddFlags(cmd.Flags())
	return cmd
}

// Setup is what an enrolment works with.
type Setup[C worker.Config] struct {
	Home     string
	Config   C
	Node     *chain.Client
	Operator *chain.Signer
	// FeeFunds is what the worker's key is to have. It may be nil.
	FeeFunds math.Int
}

// Init completes a command that has its help and its own flags as the "init" of a worker that acts
// for an operator. What enrol returns is the JSON.
func Init[C worker.Config, P Config[C], R interface{ Report() worker.Enrolment }](cmd *cobra.Command,
	settings worker.Settings[C], feeFunds string,
	enrol func(*cobra.Command, Setup[C]) (R, error),
) *cobra.Command {
	cmd.Use, cmd.Args = "init", cobra.NoArgs
	cmd.Long += `

With --worker-home, the worker's files go in a separate folder, which never holds your key and can
be moved to another machine. Running it again does only what is missing, and applies the flags that
you give.`
	cmd.Flags().String(flagWorkerHome, "", "the folder to set up (default: --home)")
	cmd.Flags().String(flagFeeFunds, feeFunds, "what the worker's key is topped up to, once it has less than half")
	connect.AddFlags(cmd)
	settings.AddFlags(cmd.Flags())
	_ = cmd.Flags().MarkHidden("operator") // it is the --from key
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		var s Setup[C]
		if s.FeeFunds, err = connect.Amount(cmd, flagFeeFunds); err != nil {
			return err
		}
		home := cmp.Or(connect.FlagText(cmd, flagWorkerHome), connect.Home(cmd))
		if s.Home, err = human.AbsolutePath(home); err != nil {
			return err
		}
		if s.Config, err = Load[C, P](cmd, settings, s.Home); err != nil {
			return err
		}
		if s.Node, err = P(&s.Config).Chain().Dial(cmd.Context()); err != nil {
			return err
		}
		defer s.Node.Close()
		if s.Operator, err = connect.Signer(cmd, s.Node); err != nil {
			return err
		}
		done, err := enrol(cmd, s)
		if err != nil {
			return err
		}
		if output.WantsJSON(cmd) {
			return output.PrintJSON(cmd, done)
		}
		changes := cmp.Or(strings.Join(done.Report().Changes, "\n  "), "nothing to change on chain")
		cmd.Printf("For %s, with the worker's key %s:\n  %s\n", s.Operator.Address(), done.Report().Worker, changes)
		printStart(cmd, s.Home)
		return nil
	}
	return cmd
}

// InitPayer returns the "init" of a worker that pays for deals with its own key. It needs no node.
// If not nil, finish writes the worker's other files.
func InitPayer[C worker.Config, P Config[C]](
	settings worker.Settings[C], example string, finish func(home string) error,
) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Write the " + settings.Name + " worker's settings and key",
		Long: fmt.Sprintf(`Write %[1]s.toml, with every setting explained, and %[1]s.key in the home. The key pays for
deals: send money to the address that is printed. Running it again applies the flags that you give.`, settings.Name),
		Example: example,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			home := connect.Home(cmd)
			config, err := Load[C, P](cmd, settings, home)
			if err == nil {
				err = settings.Write(home, config)
			}
			if err != nil {
				return err
			}
			key, err := worker.EnsureKey(home, settings.Name)
			if err == nil && finish != nil {
				err = finish(home)
			}
			if err != nil {
				return err
			}
			if output.WantsJSON(cmd) {
				return output.PrintJSON(cmd, worker.Enrolment{
					Worker: key.Address().String(), Home: home, Changes: []string{},
				})
			}
			cmd.Printf("The %s worker pays for deals from %s.\n", settings.Name, key.Address())
			printStart(cmd, home)
			return nil
		},
	}
	connect.AddQueryFlags(cmd)
	settings.AddFlags(cmd.Flags())
	return cmd
}

// printStart names the "start" beside an "init", or else the command above it.
func printStart(cmd *cobra.Command, home string) {
	start := cmd.Parent()
	for _, sibling := range start.Commands() {
		if sibling.Name() == "start" {
			start = sibling
		}
	}
	cmd.Printf("Start it with:\n  %s --home %s\n", start.CommandPath(), human.ShellWord(home))
}
