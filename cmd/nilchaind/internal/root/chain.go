package root

import (
	"strconv"

	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client/rpc"
	"github.com/cosmos/cosmos-sdk/server"
	"github.com/cosmos/cosmos-sdk/types/module"
	authcli "github.com/cosmos/cosmos-sdk/x/auth/client/cli"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/autocmd"
)

func chainCommands(modules module.BasicManager) (query, tx *cobra.Command, err error) {
	query = &cobra.Command{
		Use: "query", Aliases: []string{"q"}, Short: "Read the chain's state, blocks and transactions",
	}
	query.AddCommand(
		authcli.QueryTxCmd(),
		authcli.QueryTxsByEventsCmd(),
		waitTxCommand(),
		rpc.ValidatorCommand(),
		blockCommand(),
		server.QueryBlocksCmd(),
		server.QueryBlockResultsCmd(),
	)
	tx = &cobra.Command{Use: "tx", Short: "Make, sign and send transactions"}
	tx.AddCommand(
		authcli.GetSignCommand(),
		authcli.GetSignBatchCommand(),
		authcli.GetMultiSignCommand(),
		authcli.GetMultiSignBatchCmd(),
		authcli.GetValidateSignaturesCommand(),
		authcli.GetSimulateCmd(),
		authcli.GetBroadcastCommand(),
		authcli.GetEncodeCommand(),
		authcli.GetDecodeCommand(),
	)
	return query, tx, autocmd.AddCommands(query, tx, modules)
}

// blockCommand tells a height from a hash without being told by --type.
func blockCommand() *cobra.Command {
	cmd := server.QueryBlockCmd()
	cmd.Use = "block [HEIGHT|HASH]"
	cmd.PreRunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			if _, err := strconv.ParseInt(args[0], 10, 64); err != nil {
				return nil
			}
		}
		return setDefault(cmd, authcli.FlagType, authcli.TypeHeight)
	}
	return cmd
}
