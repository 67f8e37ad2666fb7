package historycmd

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"cosmossdk.io/math"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/offchain/archiver"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func archiverCommand() *cobra.Command {
	start := &cobra.Command{
		Use:   "start",
		Short: "Run the archiver until it is interrupted",
		Long: `Run the archiver: cut the node's blocks into history segments, vote for their headers, and
deal their pieces to providers.

Settings come from archiver.toml in the home, which "archiver init" writes. A variable such as
NILCHAIN_ARCHIVER_MODE overrides the file, and a flag overrides both.`,
		Args: cobra.NoArgs,
		RunE: runStart,
	}
	archiver.Settings().AddFlags(start.Flags())
	cmd := &cobra.Command{Use: "archiver", Short: "Archive the chain's history for a validator"}
	cmd.AddCommand(initCommand(), start)
	return cmd
}

func runStart(cmd *cobra.Command, _ []string) error {
	home := client.GetClientContextFromCmd(cmd).HomeDir
	config, err := loadConfig(cmd, home)
	if err != nil {
		return err
	}
	log, err := config.Logger(cmd.ErrOrStderr())
	if err != nil {
		return err
	}
	return archiver.Run(cmd.Context(), home, config, log)
}

func initCommand() *cobra.Command {
	var workerHome, feeFunds string
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Set an archiver's home up and grant it the right to vote",
		Long: `Set a home up for "archiver start", for the validator that the --from key operates.

The home gets archiver.toml and a key of its own, which may only submit history segments, and
which is sent some money for fees. With --worker-home, that is a separate folder which never holds
your key and can be moved to the validator's machine.

Running it again does only what is missing, and applies the flags that you give.`,
		Example: "  nilchaind archiver init --from operator --worker-home ./archiver",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return runInit(cmd, workerHome, feeFunds) },
	}
	set := cmd.Flags()
	set.StringVar(&workerHome, "worker-home", "", "the folder to set up (default: --home)")
	set.StringVar(&feeFunds, "fee-funds", "5000000unil", "what the worker's key is topped up to, once it has less than half")
	connect.AddFlags(cmd)
	archiver.Settings().AddFlags(set)
	_ = set.MarkHidden("operator") // it is the --from key
	return cmd
}

func runInit(cmd *cobra.Command, workerHome, feeFunds string) error {
	amount, err := strconv.ParseUint(strings.TrimSpace(strings.TrimSuffix(strings.ToLower(strings.TrimSpace(feeFunds)), types.Denom)), 10, 64)
	if err != nil {
		return fmt.Errorf("--fee-funds: %.64q is not an amount such as 1000%s", feeFunds, types.Denom)
	}
	home := cmp.Or(workerHome, client.GetClientContextFromCmd(cmd).HomeDir)
	if user, err := os.UserHomeDir(); err == nil && strings.HasPrefix(home+"/", "~/") {
		home = filepath.Join(user, home[1:])
	}
	if home, err = filepath.Abs(home); err != nil {
		return err
	}
	config, err := loadConfig(cmd, home)
	if err != nil {
		return err
	}
	if _, err := os.Stat(archiver.Settings().Path(home)); errors.Is(err, os.ErrNotExist) {
		config.AllowPrivateEndpoints = config.AllowPrivateEndpoints || connect.AllowPrivate(cmd)
	}
	node, err := config.Dial(cmd.Context())
	if err != nil {
		return err
	}
	defer node.Close()
	operator, err := connect.Signer(cmd, node)
	if err != nil {
		return err
	}
	done, err := archiver.Enrol(cmd.Context(), node, operator, home, config, math.NewIntFromUint64(amount))
	if err != nil {
		return err
	}
	if connect.JSON(cmd) {
		return printJSON(cmd, done)
	}
	cmd.Printf("Archiver of %s, with the worker's key %s:\n", done.Validator, done.Worker)
	if len(done.Changes) == 0 {
		done.Changes = []string{"nothing to change on chain"}
	}
	cmd.Printf("  %s\nRun \"nilchaind archiver start\" with the home %q.\n", strings.Join(done.Changes, "\n  "), home)
	return nil
}

// loadConfig reads the archiver's settings, and takes what they leave empty from client.toml.
func loadConfig(cmd *cobra.Command, home string) (archiver.Config, error) {
	config, err := archiver.Settings().Load(home, cmd.Flags())
	general := client.GetClientContextFromCmd(cmd)
	config.Node, config.ChainID = cmp.Or(config.Node, general.NodeURI), cmp.Or(config.ChainID, general.ChainID)
	config.GasPrices = cmp.Or(config.GasPrices, cmd.Flag(flags.FlagGasPrices).Value.String())
	return config, err
}
