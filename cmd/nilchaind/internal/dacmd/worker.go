// Package dacmd has the commands of the availability service.
package dacmd

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Commands returns the da command.
func Commands() []*cobra.Command {
	cmd := &cobra.Command{Use: "da", Short: "Have the validators keep a payload retrievable for hours"}
	cmd.AddCommand(submitCommand(), getCommand(), initCommand(), startCommand())
	return []*cobra.Command{cmd}
}

func startCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "start",
		Short: "Run the availability worker until it is interrupted",
		Long: `Run the availability worker: back payloads, keep and attest a validator's pieces, and answer
challenges. With --fisherman it also checks every encoding; with --mirror it keeps every payload.

Settings come from da.toml in the home, which "da init" writes. A variable such as
NILCHAIN_DA_LISTEN overrides the file, and a flag overrides both.`,
		Example: "  nilchaind da start --listen 0.0.0.0:26690 --fisherman",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			home := client.GetClientContextFromCmd(cmd).HomeDir
			config, err := loadConfig(cmd, home)
			if err != nil {
				return err
			}
			log, err := config.Logger(cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			return availability.Run(cmd.Context(), home, config, log)
		},
	}
	availability.Settings().AddFlags(cmd.Flags())
	return cmd
}

// loadConfig reads the worker's settings, and takes what they leave empty from client.toml.
func loadConfig(cmd *cobra.Command, home string) (availability.Config, error) {
	config, err := availability.Settings().Load(home, cmd.Flags())
	general := client.GetClientContextFromCmd(cmd)
	config.Node, config.ChainID = cmp.Or(config.Node, general.NodeURI), cmp.Or(config.ChainID, general.ChainID)
	config.GasPrices = cmp.Or(config.GasPrices, flagText(cmd, "gas-prices"))
	return config, err
}

func initCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Set a home up for the availability worker",
		Long: `Set a home up for "da start". It gets da.toml and a key of its own, to which --from sends money
for fees.

With --endpoint, --from must be a validator's operator: the worker is registered for that validator,
and its key may attest, claim, answer and prove fraud for it. Without, give --fisherman or --mirror.

Running it again does only what is missing, and applies the flags that you give.`,
		Example: "  nilchaind da init --from operator --worker-home ./da --endpoint https://da.example.org",
		Args:    cobra.NoArgs,
		RunE:    runInit,
	}
	set := cmd.Flags()
	set.String("worker-home", "", "the folder to set up (default: --home)")
	set.String("endpoint", "", "the URL at which others reach the validator's worker")
	set.String("fee-funds", "100000000unil", "what the worker's key is topped up to, once it has less than half")
	connect.AddFlags(cmd)
	availability.Settings().AddFlags(set)
	_ = set.MarkHidden("operator") // it is the --from key
	return cmd
}

func runInit(cmd *cobra.Command, _ []string) error {
	funds, err := amountFlag(cmd, "fee-funds")
	if err != nil {
		return err
	}
	home, err := absolute(cmp.Or(flagText(cmd, "worker-home"), client.GetClientContextFromCmd(cmd).HomeDir))
	if err != nil {
		return err
	}
	config, err := loadConfig(cmd, home)
	if err != nil {
		return err
	}
	if _, err := os.Stat(availability.Settings().Path(home)); errors.Is(err, os.ErrNotExist) {
		config.AllowPrivate = config.AllowPrivate || connect.AllowPrivate(cmd)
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
	endpoint := strings.TrimRight(strings.TrimSpace(flagText(cmd, "endpoint")), "/")
	done, err := availability.Enrol(cmd.Context(), node, operator, home, config, endpoint, funds)
	if err != nil {
		return err
	}
	if connect.JSON(cmd) {
		return printJSON(cmd, done)
	}
	changes := cmp.Or(strings.Join(done.Changes, "\n  "), "nothing to change on chain")
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "The worker's key is %s:\n  %s\nRun \"nilchaind da start\" with --home %q.\n", done.Worker, changes, home)
	return err
}

// absolute also expands the ~ that a shell leaves alone after =.
func absolute(path string) (string, error) {
	if path == "~" || strings.HasPrefix(path, "~/") {
		user, err := os.UserHomeDir()
		return filepath.Join(user, path[1:]), err
	}
	return filepath.Abs(path)
}

// amountFlag is 0 for a flag that is empty.
func amountFlag(cmd *cobra.Command, name string) (uint64, error) {
	text := flagText(cmd, name)
	digits := strings.TrimSuffix(strings.ToLower(strings.TrimSpace(cmp.Or(text, "0"))), types.Denom)
	amount, err := strconv.ParseUint(strings.TrimSpace(digits), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("--%s: %.64q is not an amount such as 1000%s", name, text, types.Denom)
	}
	return amount, nil
}

func flagText(cmd *cobra.Command, name string) string {
	if flag := cmd.Flag(name); flag != nil {
		return flag.Value.String()
	}
	return ""
}

func printJSON(cmd *cobra.Command, result any) error {
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(result)
}
