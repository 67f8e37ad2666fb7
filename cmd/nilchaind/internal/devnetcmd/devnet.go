// Package devnetcmd is the devnet command.
package devnetcmd

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client/flags"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/devnet"
)

// Commands returns the devnet command.
func Commands() []*cobra.Command {
	cmd := &cobra.Command{
		Use:   "devnet",
		Short: "Run a whole network on this machine",
		Long: `Run a real network on loopback, each validator and provider a child process,
until interrupted. The home becomes a client's home with a funded default key,
and has devnet.json while the network is ready. A devnet that is already in the
home is resumed.`,
		Example: `  nilchaind devnet
  nilchaind devnet --home /tmp/net --validators 4 --block-time 200ms --param epoch_blocks=50`,
		Args: cobra.NoArgs,
		RunE: run,
	}
	f := cmd.Flags()
	f.Int("validators", devnet.DefaultValidators, "number of validators")
	f.Int("providers", devnet.DefaultProviders, "number of providers; a deal needs 12")
	f.Int("base-port", devnet.DefaultBasePort, fmt.Sprintf("first of up to %d loopback ports", devnet.PortRange))
	f.String("block-time", devnet.DefaultBlockTime.String(), "pause between blocks")
	f.StringArray("param", nil, "set a parameter at genesis, as `NAME=VALUE` or MODULE.NAME=VALUE; repeatable")
	f.StringArray("set", nil, "change a setting of all workers of a role, as `ROLE.SETTING=VALUE`; repeatable")
	f.Bool("all-interfaces", false,
		"accept connections at all of this machine's addresses, as in a container; "+
			"whoever reaches the ports can use the devnet")
	f.StringP(flags.FlagOutput, "o", flags.OutputFormatText, "text or json")
	return []*cobra.Command{cmd}
}

func run(cmd *cobra.Command, _ []string) error {
	opts, err := readOptions(cmd)
	if err != nil {
		return err
	}
	switch format := cmd.Flag(flags.FlagOutput).Value.String(); strings.ToLower(strings.TrimSpace(format)) {
	case flags.OutputFormatJSON:
		opts.Ready = func(m devnet.Manifest) error { return output.PrintJSON(cmd, m) }
	case flags.OutputFormatText:
		opts.Ready = func(m devnet.Manifest) error { return announce(cmd.OutOrStdout(), cmd, m) }
	default:
		return fmt.Errorf("--output is %q; it must be text or json", format)
	}
	return devnet.Run(cmd.Context(), opts)
}

// readOptions leaves unset what the user did not give, so that a devnet resumes
// without its flags.
func readOptions(cmd *cobra.Command) (opts devnet.Options, err error) {
	f := cmd.Flags()
	given := func(name string) *int {
		if value, err := f.GetInt(name); err == nil && f.Changed(name) {
			return &value
		}
		return nil
	}
	opts = devnet.Options{
		Home: cmd.Flag(flags.FlagHome).Value.String(), Log: cmd.ErrOrStderr(),
		Validators: given("validators"), Providers: given("providers"), BasePort: given("base-port"),
	}
	if flag := f.Lookup("block-time"); flag.Changed {
		blockTime, err := human.ParseDuration(flag.Value.String())
		if err != nil {
			return opts, fmt.Errorf("--block-time: %w", err)
		}
		opts.BlockTime = &blockTime
	}
	if opts.Params, err = f.GetStringArray("param"); err != nil {
		return opts, err
	}
	if opts.Settings, err = f.GetStringArray("set"); err != nil {
		return opts, err
	}
	if opts.AllInterfaces, err = f.GetBool("all-interfaces"); err != nil {
		return opts, err
	}
	opts.Binary, err = os.Executable()
	return opts, err
}

func announce(out io.Writer, cmd *cobra.Command, m devnet.Manifest) error {
	home, homeFlag := cmd.Flag(flags.FlagHome), ""
	if home.Changed {
		homeFlag = " --home " + human.ShellWord(home.Value.String())
	}
	var text strings.Builder
	fmt.Fprintf(&text, "Devnet %s is ready with %d processes.\n", m.ChainID, len(m.Processes))
	for _, row := range [][2]string{
		{"RPC", m.RPC}, {"gRPC", m.GRPC}, {"REST", m.REST}, {"Gateway", m.Gateway}, {"Token", m.GatewayToken},
		{"S3", m.S3}, {"S3 keys", strings.TrimSpace(m.S3AccessKey + " " + m.S3SecretKey)},
		{"Alt-DA", m.AltDA}, {"Details", filepath.Join(home.Value.String(), "devnet.json")},
	} {
		if row[1] != "" {
			fmt.Fprintf(&text, "  %-8s %s\n", row[0], row[1])
		}
	}
	fmt.Fprintf(&text,
		"Open the gateway in a browser or, in another terminal, try: nilchaind put FILE%s\nCtrl-C stops it.\n",
		homeFlag)
	_, err := io.WriteString(out, text.String())
	return err
}
