package root

import (
	"context"
	"fmt"
	"strconv"

	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/client/rpc"
	"github.com/cosmos/cosmos-sdk/server"
	"github.com/cosmos/cosmos-sdk/types/module"
	authcli "github.com/cosmos/cosmos-sdk/x/auth/client/cli"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/autocmd"
)

// gasMargin covers the state changing between a simulation and its block.
const gasMargin = "1.5"

func chainCommands(modules module.BasicManager) (query, tx *cobra.Command, err error) {
	query = &cobra.Command{Use: "query", Aliases: []string{"q"}, Short: "Read the chain's state, blocks and transactions"}
	query.AddCommand(
		authcli.QueryTxCmd(),
		authcli.QueryTxsByEventsCmd(),
		rpc.WaitTxCmd(),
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

// broadcastWatcher notes a transaction that the node refuses. The SDK prints
// the node's answer and reports success whatever it says.
type broadcastWatcher struct {
	client.CometRPC
	rejection error
}

func (w *broadcastWatcher) BroadcastTxSync(ctx context.Context, tx cmttypes.Tx) (*coretypes.ResultBroadcastTx, error) {
	res, err := w.CometRPC.BroadcastTxSync(ctx, tx)
	w.rejection = err
	if err == nil && res.Code != 0 {
		w.rejection = fmt.Errorf("the node refused the transaction (%s code %d): %s", res.Codespace, res.Code, res.Log)
	}
	return res, err
}

// prepareTx watches a tx command's broadcast. Unless told how much gas to use,
// the command first simulates, so that a message that cannot succeed fails at
// once, with its reason and for no fee.
func (w *broadcastWatcher) prepareTx(cmd *cobra.Command, ctx client.Context) (client.Context, error) {
	// The SDK would answer a changed --node with a client of its own.
	if node := cmd.Flags().Lookup(flags.FlagNode); node != nil {
		node.Changed = false
	}
	w.CometRPC = ctx.Client
	ctx = ctx.WithClient(w)

	if err := setDefault(cmd, flags.FlagGasAdjustment, gasMargin); err != nil {
		return ctx, err
	}
	// These must work without a node, or without the signer's key.
	for _, name := range []string{flags.FlagOffline, flags.FlagGenerateOnly, flags.FlagAux, flags.FlagDryRun} {
		if isSet(cmd, name) {
			return ctx, nil
		}
	}
	return ctx, setDefault(cmd, flags.FlagGas, flags.GasFlagAuto)
}
