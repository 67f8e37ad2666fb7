package app

import (
	"fmt"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"
	storetypes "cosmossdk.io/store/types"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	"github.com/cosmos/cosmos-sdk/x/auth/ante"
	"github.com/cosmos/cosmos-sdk/x/authz"

	"github.com/nilchain/nilchain/app/internal/blockspace"
	nilstoretypes "github.com/nilchain/nilchain/x/nilstore/types"
)

// setTxHandlers sets what comes before a transaction's messages: the ante handler, the pool and the
// rules for proposals.
func (app *App) setTxHandlers() error {
	standard, err := ante.NewAnteHandler(ante.HandlerOptions{
		AccountKeeper:   app.AccountKeeper,
		BankKeeper:      app.BankKeeper,
		SignModeHandler: app.encoding.TxConfig.SignModeHandler(),
		SigGasConsumer:  ante.DefaultSigVerificationGasConsumer,
	})
	if err != nil {
		return fmt.Errorf("build the ante handler: %w", err)
	}
	handler := app.around(standard)
	app.space = blockspace.New(blockspace.Chain{
		Codec: app.encoding.Codec, Decode: app.TxDecode, Ante: handler, Router: app.MsgServiceRouter(),
		Bank: app.BankKeeper, Grants: app.AuthzKeeper, Denom: Denom,
		Duties: []blockspace.DutyFunc{app.NilstoreKeeper.Duties, app.AvailabilityKeeper.Duties},
		ForgetNonce: func(ctx sdk.Context, signer sdk.AccAddress, unixNano int64) error {
			return app.AccountKeeper.UnorderedNonces.Remove(ctx, collections.Join(unixNano, []byte(signer)))
		},
	})
	app.SetAnteHandler(handler)
	app.SetPrepareProposal(app.space.PrepareProposal)
	app.SetProcessProposal(app.space.ProcessProposal)
	return nil
}

// around adds this chain's checks to the SDK's ante handler.
func (app *App) around(standard sdk.AnteHandler) sdk.AnteHandler {
	return func(ctx sdk.Context, tx sdk.Tx, simulate bool) (sdk.Context, error) {
		signingGas, err := aminoGas(tx, len(ctx.TxBytes()))
		if err != nil {
			return ctx, err
		}
		fee, ok := tx.(sdk.FeeTx)
		if !ok {
			return ctx, sdkerrors.ErrTxDecode.Wrap("invalid transaction type")
		}
		if err := requireOwnCoin("the fee", fee.GetFee()); err != nil {
			return ctx, err
		}
		if !simulate && fee.GetGas() < signingGas {
			return ctx, sdkerrors.ErrOutOfGas.Wrapf(
				"a transaction of this size that is signed in the Amino mode must ask for %d gas",
				signingGas)
		}
		if ctx, err = standard(ctx, tx, simulate); err == nil && ctx.IsCheckTx() && !ctx.IsReCheckTx() {
			err = app.checkProposedUpgrades(ctx, tx.GetMsgs())
		}
		if err == nil && simulate {
			ctx = app.boundSimulation(ctx, ctx.GasMeter().GasConsumed()+signingGas)
		}
		if err != nil {
			return ctx, err
		}
		return nilstoretypes.WithMessageFee(ctx, messageFee(fee)), nil
	}
}

// messageFee is each message's share of the fee, rounded down so that the shares never add up to more.
func messageFee(tx sdk.FeeTx) math.Int {
	return tx.GetFee().AmountOf(Denom).QuoRaw(max(countMessages(tx.GetMsgs()), 1))
}

func countMessages(msgs []sdk.Msg) (count int64) {
	for _, msg := range msgs {
		exec, nested := msg.(*authz.MsgExec)
		if !nested {
			count++
			continue
		}
		inner, _ := exec.GetMessages() // Those that cannot be read do not run.
		count += countMessages(inner)
	}
	return count
}

// boundSimulation gives a simulation the gas of one block, where the SDK gives it no limit.
func (app *App) boundSimulation(ctx sdk.Context, used storetypes.Gas) sdk.Context {
	limit := storetypes.Gas(BlockGasLimit)
	if block := ctx.ConsensusParams().Block; block != nil && block.MaxGas > 0 {
		limit = storetypes.Gas(block.MaxGas)
	}
	meter := storetypes.NewGasMeter(limit)
	meter.ConsumeGas(min(used, limit), "before the messages")
	return ctx.WithGasMeter(app.gate.Meter(meter))
}
