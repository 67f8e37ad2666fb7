// Package aggregatorcmd has the commands that set up and run an aggregator.
package aggregatorcmd

import (
	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/workercmd"
	"github.com/nilchain/nilchain/offchain/aggregator"
)

// Commands returns the aggregator command.
func Commands() []*cobra.Command {
	cmd := &cobra.Command{Use: aggregator.Name, Short: "Pack others' small files into shared deals"}
	makeToken := func(home string) error {
		_, err := aggregator.EnsureToken(home)
		return err
	}
	cmd.AddCommand(
		workercmd.InitPayer(aggregator.Settings(), "  nilchaind aggregator init --seal-age 5m --term 1y", makeToken),
		workercmd.Start(&cobra.Command{
			Short: "Run the aggregator until it is interrupted",
			Long: `Take small files over HTTP, pack them into deals, and give each a receipt.

It makes aggregator.key and aggregator.token in the home if they are missing. The key pays for the
deals: send money to the address that is logged. Give the token to those who may send files.`,
			Example: "  nilchaind aggregator start --listen 0.0.0.0:26691",
		}, aggregator.Settings(), aggregator.Run),
		workercmd.Refuse(aggregator.Settings(), "The aggregator answers 451 for it, and gives out no receipt."),
	)
	return []*cobra.Command{cmd}
}
