// Package providercmd has the commands that set up, run and describe a storage provider.
package providercmd

import (
	"cmp"
	"encoding/json"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"

	"github.com/nilchain/nilchain/offchain/provider"
)

// Commands returns the provider command.
func Commands() []*cobra.Command {
	cmd := &cobra.Command{Use: "provider", Short: "Store others' data for pay"}
	cmd.AddCommand(initCommand(), startCommand(), statusCommand())
	return []*cobra.Command{cmd}
}

func startCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "start",
		Short: "Run the provider until it is interrupted",
		Long: `Run the provider: take and serve shards, prove each epoch, repair, and free the disk.

Settings come from provider.toml in the home, which "provider init" writes. A variable such as
NILCHAIN_PROVIDER_LISTEN overrides the file, and a flag overrides both.`,
		Example: "  nilchaind provider start --listen 0.0.0.0:26680 --log-format json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			home := homeOf(cmd)
			config, err := loadConfig(cmd, home)
			if err != nil {
				return err
			}
			log, err := config.Logger(cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			return provider.Run(cmd.Context(), home, config, log)
		},
	}
	provider.Settings().AddFlags(cmd.Flags())
	return cmd
}

func homeOf(cmd *cobra.Command) string { return client.GetClientContextFromCmd(cmd).HomeDir }

// loadConfig reads the provider's settings, and takes what they leave empty from client.toml.
func loadConfig(cmd *cobra.Command, home string) (provider.Config, error) {
	config, err := provider.Settings().Load(home, cmd.Flags())
	general := client.GetClientContextFromCmd(cmd)
	config.Node, config.ChainID = cmp.Or(config.Node, general.NodeURI), cmp.Or(config.ChainID, general.ChainID)
	config.GasPrices = cmp.Or(config.GasPrices, flagText(cmd.Flags(), flags.FlagGasPrices))
	return config, err
}

func flagText(set *pflag.FlagSet, name string) string {
	if flag := set.Lookup(name); flag != nil {
		return flag.Value.String()
	}
	return ""
}

func printJSON(cmd *cobra.Command, result any) error {
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(result)
}
