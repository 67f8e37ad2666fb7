// Package aggregatorcmd has the command that runs an aggregator.
package aggregatorcmd

import (
	"cmp"

	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"

	"github.com/nilchain/nilchain/offchain/aggregator"
)

// Commands returns the aggregator command.
func Commands() []*cobra.Command {
	start := &cobra.Command{
		Use:   "start",
		Short: "Run the aggregator until it is interrupted",
		Long: `Take small files over HTTP, pack them into deals, and give each a receipt.

The first start makes aggregator.key and aggregator.token in the home. The key pays for the deals:
send money to the address that is logged. Give the token to those who may send files.

Settings come from aggregator.toml in the home, if it is there. A variable such as
NILCHAIN_AGGREGATOR_LISTEN overrides the file, and a flag overrides both.`,
		Example: "  nilchaind aggregator start --listen 0.0.0.0:26690 --seal-age 5m --term 1y",
		Args:    cobra.NoArgs,
		RunE:    run,
	}
	aggregator.Settings().AddFlags(start.Flags())
	cmd := &cobra.Command{Use: aggregator.Name, Short: "Pack others' small files into shared deals"}
	cmd.AddCommand(start)
	return []*cobra.Command{cmd}
}

func run(cmd *cobra.Command, _ []string) error {
	general := client.GetClientContextFromCmd(cmd)
	config, err := aggregator.Settings().Load(general.HomeDir, cmd.Flags())
	if err != nil {
		return err
	}
	config.Node, config.ChainID = cmp.Or(config.Node, general.NodeURI), cmp.Or(config.ChainID, general.ChainID)
	config.GasPrices = cmp.Or(config.GasPrices, cmd.Flag(flags.FlagGasPrices).Value.String())
	log, err := config.Logger(cmd.ErrOrStderr())
	if err != nil {
		return err
	}
	return aggregator.Run(cmd.Context(), general.HomeDir, config, log)
}
