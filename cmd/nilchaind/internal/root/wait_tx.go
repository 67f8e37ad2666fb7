package root

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"

	"github.com/cometbft/cometbft/crypto/tmhash"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/rpc"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/retry"
)

const (
	txPollInterval = 200 * time.Millisecond
	// maxPipedBytes is how much of a tx command's output is searched for the hash.
	maxPipedBytes = 16 << 20
)

// pipedHash finds the hash in a tx command's JSON or YAML.
var pipedHash = regexp.MustCompile(`(?m)(?:"txhash"\s*|^txhash):\s*"?(\w+)`)

// waitTxCommand has the flags and output of the SDK's command, but polls the node's index. The SDK's looks there once
// and then listens, so it misses a transaction that has been announced and is not yet indexed.
func waitTxCommand() *cobra.Command {
	cmd := rpc.WaitTxCmd()
	cmd.Long = "Waits for a transaction to be in a block, and prints its result. It fails if the transaction did."
	cmd.RunE = waitTx
	return cmd
}

func waitTx(cmd *cobra.Command, args []string) error {
	settings, err := client.GetClientQueryContext(cmd)
	if err != nil {
		return err
	}
	timeout, err := cmd.Flags().GetDuration(rpc.TimeoutFlag)
	if err != nil {
		return err
	}
	hash, err := awaitedHash(args, cmd.InOrStdin())
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), timeout)
	defer cancel()
	found, err := pollTx(ctx, settings.Client, hash)
	if err != nil {
		return err
	}
	result := sdk.NewResponseResultTx(found, nil, "")
	if err := settings.WithOutput(cmd.OutOrStdout()).PrintProto(result); err != nil || result.Code == 0 {
		return err
	}
	return fmt.Errorf("the transaction failed (%s code %d): %s", result.Codespace, result.Code, result.RawLog)
}

// awaitedHash takes the hash from the argument or, if there is none, from a tx command's output.
func awaitedHash(args []string, stdin io.Reader) ([]byte, error) {
	if len(args) == 0 {
		piped, err := io.ReadAll(io.LimitReader(stdin, maxPipedBytes))
		if err != nil {
			return nil, err
		}
		match := pipedHash.FindSubmatch(piped)
		if match == nil {
			return nil, errors.New("standard input has no txhash: give a hash, or pipe in a tx command")
		}
		args = []string{string(match[1])}
	}
	hash, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(args[0])), "0x"))
	if err != nil || len(hash) != tmhash.Size {
		return nil, fmt.Errorf("%q is not a transaction's hash, which has %d hex digits", args[0], 2*tmhash.Size)
	}
	return hash, nil
}

// pollTx asks again after any refusal, as a node gives "not found" no code of its own.
func pollTx(ctx context.Context, node client.CometRPC, hash []byte) (*coretypes.ResultTx, error) {
	refusal := &rpctypes.RPCError{Data: "nothing"}
	for {
		found, err := node.Tx(ctx, hash, false)
		if err == nil || ctx.Err() == nil && !errors.As(err, &refusal) {
			return found, err
		}
		if !retry.Pause(ctx, txPollInterval) {
			return nil, fmt.Errorf("timed out waiting for transaction %X to be included in a block; the node said: %s",
				hash, refusal.Data)
		}
	}
}
