package app

import (
	"context"
	"slices"

	clienttypes "github.com/cosmos/ibc-go/v10/modules/core/02-client/types"
	ibcexported "github.com/cosmos/ibc-go/v10/modules/core/exported"
	ibctm "github.com/cosmos/ibc-go/v10/modules/light-clients/07-tendermint"

	storetypes "cosmossdk.io/store/types"

	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	"github.com/cosmos/cosmos-sdk/x/authz"
	govv1 "github.com/cosmos/cosmos-sdk/x/gov/types/v1"
)

// The SDK calls ValidateBasic before a transaction has paid, and with no gas meter; x/authz and x/gov do
// the same for the messages that they carry. For a light client's message that means hashing validator
// sets and verifying commits, of a size that the sender chooses. So the decoder puts that check off, and
// the message's handler makes it, once, after it has charged for it.

const (
	// The gas for each validator that a header lists, at about 10 ns a unit. Ed25519 is verified in batches.
	gasPerEd25519Validator = 2_500
	gasPerOtherValidator   = 25_000
	// maxSimulatedHeaderGas bounds how long a simulation can keep a block waiting, as it pays nothing and
	// cannot be cut short in the middle of a commit.
	maxSimulatedHeaderGas = 20_000_000
)

// unchecked is a light client's message whose ValidateBasic has been put off.
type unchecked struct{ ibcexported.ClientMessage }

func (unchecked) ValidateBasic() error { return nil }

// Marshal lets it be packed. The Any then gets the bytes that were sent.
func (unchecked) Marshal() ([]byte, error) { return nil, nil }

// XXX_MessageName is for packing too.
func (unchecked) XXX_MessageName() string { return "" } //nolint:revive // gogoproto's name

// deferringDecoder returns a decoder whose transactions have a cheap ValidateBasic.
func deferringDecoder(decode sdk.TxDecoder) sdk.TxDecoder {
	return func(raw []byte) (sdk.Tx, error) {
		tx, err := decode(raw)
		if err != nil {
			return nil, err
		}
		return tx, deferChecks(tx.GetMsgs())
	}
}

func deferChecks(msgs []sdk.Msg) (err error) {
	for _, msg := range msgs {
		var inner []sdk.Msg
		switch msg := msg.(type) {
		case *authz.MsgExec:
			inner, err = msg.GetMessages()
		case *govv1.MsgSubmitProposal:
			inner, err = msg.GetMsgs()
		case *clienttypes.MsgUpdateClient:
			err = deferCheck(msg.ClientMessage)
		case *clienttypes.MsgSubmitMisbehaviour: //nolint:staticcheck // It is deprecated, but still routed.
			err = deferCheck(msg.Misbehaviour)
		}
		if err == nil {
			err = deferChecks(inner)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// deferCheck changes only the decoded value, and not the bytes that are signed or stored.
func deferCheck(packed *codectypes.Any) error {
	message, err := clienttypes.UnpackClientMessage(packed)
	if err != nil {
		return err
	}
	deferred, err := codectypes.NewAnyWithValue(unchecked{message})
	if err != nil {
		return err
	}
	deferred.TypeUrl, deferred.Value = packed.TypeUrl, packed.Value
	*packed = *deferred
	return nil
}

func (c checkedIBC) UpdateClient(
	ctx context.Context, msg *clienttypes.MsgUpdateClient,
) (_ *clienttypes.MsgUpdateClientResponse, err error) {
	checked := *msg
	checked.ClientMessage, err = chargeAndCheck(sdk.UnwrapSDKContext(ctx), msg.ClientMessage)
	if err != nil {
		return nil, err
	}
	return c.Keeper.UpdateClient(ctx, &checked)
}

//nolint:staticcheck // The message is deprecated, but still routed.
func (c checkedIBC) SubmitMisbehaviour(
	ctx context.Context, msg *clienttypes.MsgSubmitMisbehaviour,
) (_ *clienttypes.MsgSubmitMisbehaviourResponse, err error) {
	checked := *msg
	checked.Misbehaviour, err = chargeAndCheck(sdk.UnwrapSDKContext(ctx), msg.Misbehaviour)
	if err != nil {
		return nil, err
	}
	return c.Keeper.SubmitMisbehaviour(ctx, &checked)
}

// chargeAndCheck makes the check that was put off, and returns the message as ibc-go knows it.
func chargeAndCheck(ctx sdk.Context, packed *codectypes.Any) (*codectypes.Any, error) {
	message, err := clienttypes.UnpackClientMessage(packed)
	if err != nil {
		return nil, err
	}
	if deferred, ok := message.(unchecked); ok {
		message = deferred.ClientMessage
	}
	gas := headerGas(message)
	if ctx.ExecMode() == sdk.ExecModeSimulate && gas > maxSimulatedHeaderGas {
		return nil, sdkerrors.ErrTxTooLarge.Wrapf(
			"its headers take %d gas to verify, and a simulation allows them %d; set the gas yourself",
			gas, maxSimulatedHeaderGas)
	}
	ctx.GasMeter().ConsumeGas(gas, "a header's signatures")
	if err := message.ValidateBasic(); err != nil {
		return nil, err
	}
	return clienttypes.PackClientMessage(message)
}

// headerGas is for the signatures of a message's headers, for which ibc-go charges nothing.
func headerGas(message ibcexported.ClientMessage) (gas storetypes.Gas) {
	var headers []*ibctm.Header
	switch message := message.(type) {
	case *ibctm.Header:
		headers = append(headers, message)
	case *ibctm.Misbehaviour:
		headers = append(headers, message.Header1, message.Header2)
	}
	for _, header := range headers {
		listed := slices.Concat(header.GetValidatorSet().GetValidators(), header.GetTrustedValidators().GetValidators())
		for _, validator := range listed {
			if validator != nil && validator.PubKey.GetEd25519() != nil {
				gas += gasPerEd25519Validator
			} else {
				gas += gasPerOtherValidator
			}
		}
	}
	return gas
}
