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
	"strings"
	"time"

	cmtbytes "github.com/cometbft/cometbft/libs/bytes"
	"github.com/cometbft/cometbft/mempool"
	rpcclient "github.com/cometbft/cometbft/rpc/client"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	clienttx "github.com/cosmos/cosmos-sdk/client/tx"
	txtypes "github.com/cosmos/cosmos-sdk/types/tx"

	"github.com/nilchain/nilchain/internal/retry"
)

// gasMargin covers the state changing between a simulation and its block.
const gasMargin = "1.5"

// sequenceWait is how long a transaction goes on looking for a sequence number that is free.
const sequenceWait = 30 * time.Second

const simulatePath = "/cosmos.tx.v1beta1.Service/Simulate"

var wantedSequence = regexp.MustCompile(`account sequence mismatch, expected (\d+)`)

// broadcastWatcher stands between a tx command and the node. It notes a transaction that the node refuses,
// where the SDK prints the answer and reports success. And as the SDK reads the sequence number from the
// last block, it moves a transaction on to the next free one when others of the same key are waiting.
type broadcastWatcher struct {
	client.CometRPC
	rejection error
	// signing is the command that signs what is sent, if it was left to choose the sequence.
	signing *cobra.Command
}

func (w *broadcastWatcher) BroadcastTxSync(
	ctx context.Context, tx cmttypes.Tx,
) (res *coretypes.ResultBroadcastTx, err error) {
	if signErr := w.untilInSequence(ctx, tx, true, func(tx []byte) (refusal string) {
		if res, err = w.CometRPC.BroadcastTxSync(ctx, tx); err != nil {
			return err.Error()
		}
		return res.Log
	}); signErr != nil {
		return nil, signErr
	}
	if err == nil && res.Code != 0 {
		w.rejection = fmt.Errorf("the node refused the transaction (%s code %d): %s", res.Codespace, res.Code, res.Log)
	}
	w.rejection = cmp.Or(w.rejection, err)
	return res, err
}

func (w *broadcastWatcher) ABCIQueryWithOptions(ctx context.Context, path string, data cmtbytes.HexBytes,
	options rpcclient.ABCIQueryOptions,
) (res *coretypes.ResultABCIQuery, err error) {
	var request txtypes.SimulateRequest
	if path != simulatePath || request.Unmarshal(data) != nil {
		return w.CometRPC.ABCIQueryWithOptions(ctx, path, data, options)
	}
	signErr := w.untilInSequence(ctx, request.TxBytes, false, func(tx []byte) (refusal string) {
		request.TxBytes = tx
		if data, err = request.Marshal(); err == nil {
			res, err = w.CometRPC.ABCIQueryWithOptions(ctx, path, data, options)
		}
		if err != nil {
			return ""
		}
		return res.Response.Log
	})
	return res, cmp.Or(signErr, err)
}

// untilInSequence sends a transaction again for as long as the refusal is about its sequence.
func (w *broadcastWatcher) untilInSequence(
	ctx context.Context, tx []byte, signed bool, send func(tx []byte) (refusal string),
) (err error) {
	for began := time.Now(); err == nil; {
		refusal := send(tx)
		// Another process may have sent the very same bytes.
		wanted, twin := wantedSequence.FindStringSubmatch(refusal), strings.Contains(refusal, mempool.ErrTxInCache.Error())
		if w.signing == nil || wanted == nil && !twin || time.Since(began) > sequenceWait ||
			!retry.Pause(ctx, rand.N(50*time.Millisecond)) {
			return nil
		}
		tx, err = w.renumber(ctx, tx, signed, func(sequence uint64) uint64 {
			if twin {
				return sequence + 1
			}
			sequence, _ = strconv.ParseUint(wanted[1], 10, 64) // The node wrote it from one.
			return sequence
		})
	}
	return err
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
	if err = builder.SetSignatures(signatures...); err == nil && signed {
		var factory clienttx.Factory
		if factory, err = clienttx.NewFactoryCLI(settings, w.signing.Flags()); err == nil {
			factory, err = factory.Prepare(settings)
		}
		if err == nil {
			err = clienttx.Sign(ctx, factory.WithSequence(signatures[0].Sequence), settings.FromName, builder, true)
		}
	}
	if err != nil {
		return nil, err
	}
	return settings.TxConfig.TxEncoder()(builder.GetTx())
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
