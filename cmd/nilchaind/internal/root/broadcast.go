package root

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"time"

	cmtbytes "github.com/cometbft/cometbft/libs/bytes"
	rpcclient "github.com/cometbft/cometbft/rpc/client"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/spf13/cobra"

	errorsmod "cosmossdk.io/errors"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	clienttx "github.com/cosmos/cosmos-sdk/client/tx"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	txtypes "github.com/cosmos/cosmos-sdk/types/tx"

	"github.com/nilchain/nilchain/internal/retry"
)

// gasMargin covers the state changing between a simulation and its block.
const gasMargin = "1.5"

// sequenceWait is how long a transaction goes on looking for a sequence number that is free.
const sequenceWait = 30 * time.Second

const (
	simulatePath = "/cosmos.tx.v1beta1.Service/Simulate"
	// codedSimulatePath gives a refusal with its code, which the service at simulatePath drops.
	codedSimulatePath = "/app/simulate"
)

// wantedSequence reads the number out of ErrWrongSequence, as the SDK gives it nowhere else.
var wantedSequence = regexp.MustCompile(`expected (\d+)`)

// broadcastWatcher stands between a tx command and the node. It notes a transaction that the node refuses,
// where the SDK prints the answer and reports success. And as the SDK reads the sequence number from the
// last block, it moves a transaction on to the next free one when others of the same key are waiting.
type broadcastWatcher struct {
	client.CometRPC
	rejection error
	// signing is the command that signs what is sent, if it was left to choose the sequence.
	signing *cobra.Command
}

func (w *broadcastWatcher) BroadcastTxSync(ctx context.Context, tx cmttypes.Tx) (*coretypes.ResultBroadcastTx, error) {
	for began := time.Now(); ; {
		res, err := w.CometRPC.BroadcastTxSync(ctx, tx)
		answer := cmp.Or(client.CheckCometError(err, tx), sdk.NewResponseFormatBroadcastTx(res), &sdk.TxResponse{})
		next := nextSequence(answer.Codespace, answer.Code, answer.RawLog)
		if next == nil || !w.mayRetry(ctx, began) {
			if err == nil && res.Code != 0 {
				w.rejection = fmt.Errorf("the node refused the transaction (%s code %d): %s",
					res.Codespace, res.Code, res.Log)
			}
			w.rejection = cmp.Or(w.rejection, err)
			return res, err
		}
		if tx, err = w.renumber(ctx, tx, true, next); err != nil {
			return nil, err
		}
	}
}

func (w *broadcastWatcher) ABCIQueryWithOptions(
	ctx context.Context, path string, data cmtbytes.HexBytes, options rpcclient.ABCIQueryOptions,
) (*coretypes.ResultABCIQuery, error) {
	var request txtypes.SimulateRequest
	if path != simulatePath || w.signing == nil || request.Unmarshal(data) != nil {
		return w.CometRPC.ABCIQueryWithOptions(ctx, path, data, options)
	}
	for began := time.Now(); ; {
		res, err := w.CometRPC.ABCIQueryWithOptions(ctx, path, data, options)
		if err != nil || res.Response.IsOK() {
			return res, err
		}
		coded, err := w.CometRPC.ABCIQueryWithOptions(ctx, codedSimulatePath, request.TxBytes, options)
		if err != nil {
			return nil, err
		}
		// If that passed, the state has changed in between, and the same request is worth another try.
		next := nextSequence(coded.Response.Codespace, coded.Response.Code, coded.Response.Log)
		if next == nil && coded.Response.IsErr() || !w.mayRetry(ctx, began) {
			return res, nil
		}
		if next == nil {
			continue
		}
		if request.TxBytes, err = w.renumber(ctx, request.TxBytes, false, next); err != nil {
			return nil, err
		}
		if data, err = request.Marshal(); err != nil {
			return nil, err
		}
	}
}

// nextSequence gives the number to try after a refusal, or nil if another number would not help.
func nextSequence(codespace string, code uint32, log string) func(tried uint64) uint64 {
	refusal := errorsmod.ABCIError(codespace, code, log)
	if errors.Is(refusal, sdkerrors.ErrTxInMempoolCache) {
		// Another process has sent the very same bytes.
		return func(tried uint64) uint64 { return tried + 1 }
	}
	match := wantedSequence.FindStringSubmatch(log)
	if match == nil || !errors.Is(refusal, sdkerrors.ErrWrongSequence) {
		return nil
	}
	wanted, _ := strconv.ParseUint(match[1], 10, 64) // The node wrote it from one.
	return func(uint64) uint64 { return wanted }
}

// mayRetry pauses for a moment, so that commands that race for a number draw apart.
func (w *broadcastWatcher) mayRetry(ctx context.Context, began time.Time) bool {
	return w.signing != nil && time.Since(began) <= sequenceWait && retry.Pause(ctx, rand.N(50*time.Millisecond))
}

func (w *broadcastWatcher) renumber(
	ctx context.Context, tx []byte, signed bool, next func(uint64) uint64,
) ([]byte, error) {
	settings, err := client.GetClientTxContext(w.signing)
	if err != nil {
		return nil, err
	}
	decoded, err := settings.TxConfig.TxDecoder()(tx)
	if err != nil {
		return nil, err
	}
	builder, err := settings.TxConfig.WrapTxBuilder(decoded)
	if err != nil {
		return nil, err
	}
	signatures, err := builder.GetTx().GetSignaturesV2()
	if err != nil || len(signatures) != 1 {
		return nil, cmp.Or(err, errors.New("the sequence number is taken; send the transaction again"))
	}
	signatures[0].Sequence = next(signatures[0].Sequence)
	if err := builder.SetSignatures(signatures...); err != nil {
		return nil, err
	}
	if signed {
		if err := w.sign(ctx, settings, builder, signatures[0].Sequence); err != nil {
			return nil, err
		}
	}
	return settings.TxConfig.TxEncoder()(builder.GetTx())
}

func (w *broadcastWatcher) sign(ctx context.Context, settings client.Context, tx client.TxBuilder, seq uint64) error {
	factory, err := clienttx.NewFactoryCLI(settings, w.signing.Flags())
	if err != nil {
		return err
	}
	if factory, err = factory.Prepare(settings); err != nil {
		return err
	}
	return clienttx.Sign(ctx, factory.WithSequence(seq), settings.FromName, tx, true)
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
	// These two take a transaction that is signed already.
	if !slices.Contains([]string{"broadcast", "simulate"}, cmd.Name()) && !cmd.Flags().Changed(flags.FlagSequence) &&
		!isSet(cmd, flags.FlagUnordered) {
		w.signing = cmd
	}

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
