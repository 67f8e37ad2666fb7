package app

import (
	"context"

	gogogrpc "github.com/cosmos/gogoproto/grpc"
	ibckeeper "github.com/cosmos/ibc-go/v10/modules/core/keeper"
	"google.golang.org/grpc"

	storetypes "cosmossdk.io/store/types"
	upgradetypes "cosmossdk.io/x/upgrade/types"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	"github.com/cosmos/cosmos-sdk/types/tx/signing"
	authsigning "github.com/cosmos/cosmos-sdk/x/auth/signing"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	distrtypes "github.com/cosmos/cosmos-sdk/x/distribution/types"
)

// The SDK does two kinds of work that can take minutes for one transaction, and charges for neither.
// The gas here is at about 10 ns a unit.
const (
	// A multi-send's total is copied and sorted for each output, so the work is outputs times denominations.
	// It is charged five times over, because a simulation cannot be cut short in the middle of it.
	gasPerCoinSum = 300

	// The whole transaction is written as JSON for each signature in the Amino mode, at up to 1.5 µs a
	// byte. The first bytes are free, so that a wallet's usual gas is still enough.
	gasPerAminoByte = 150
	freeAminoBytes  = 1024
	// maxAminoBytes counts the bytes once for each such signature. A transaction whose last signature
	// is wrong never pays, so gas alone would not bound it. It leaves room for 7 on the largest commit-mdu.
	maxAminoBytes = 512 << 10
)

// aminoGas is the gas that a transaction must ask for because of the way in which it is signed.
func aminoGas(tx sdk.Tx, size int) (storetypes.Gas, error) {
	signed, ok := tx.(authsigning.Tx)
	if !ok {
		return 0, sdkerrors.ErrTxDecode.Wrap("invalid transaction type")
	}
	signatures, err := signed.GetSignaturesV2()
	count := 0
	for _, signature := range signatures {
		count += aminoSignatures(signature.Data)
	}
	if count*size > maxAminoBytes {
		return 0, sdkerrors.ErrTxTooLarge.Wrapf(
			"with %d signatures in the Amino mode it may have %d bytes, not %d; sign it in the direct mode",
			count, maxAminoBytes/count, size)
	}
	return storetypes.Gas(count * max(size-freeAminoBytes, 0) * gasPerAminoByte), err
}

func aminoSignatures(data signing.SignatureData) (count int) {
	switch data := data.(type) {
	case *signing.SingleSignatureData:
		if data.SignMode == signing.SignMode_SIGN_MODE_LEGACY_AMINO_JSON {
			return 1
		}
	case *signing.MultiSignatureData:
		for _, inner := range data.Signatures {
			count += aminoSignatures(inner)
		}
	}
	return count
}

// checkedMessages registers message services, with this chain's own checks in front of the SDK's.
type checkedMessages struct {
	gogogrpc.Server
	app *App
}

func (m checkedMessages) RegisterService(service *grpc.ServiceDesc, server any) {
	switch inner := server.(type) {
	case upgradetypes.MsgServer:
		server = checkedUpgrades{inner, m.app}
	case banktypes.MsgServer:
		server = meteredBank{inner}
	case distrtypes.MsgServer:
		server = ownCoinPools{inner}
	case *ibckeeper.Keeper:
		server = checkedIBC{inner, m.app}
	}
	m.Server.RegisterService(service, server)
}

type meteredBank struct{ banktypes.MsgServer }

func (b meteredBank) MultiSend(
	ctx context.Context, msg *banktypes.MsgMultiSend,
) (*banktypes.MsgMultiSendResponse, error) {
	denominations := map[string]bool{}
	for _, output := range msg.Outputs {
		for _, coin := range output.Coins {
			denominations[coin.Denom] = true
		}
	}
	sdk.UnwrapSDKContext(ctx).GasMeter().ConsumeGas(gasPerCoinSum*uint64(len(msg.Outputs))*uint64(len(denominations)),
		"adding up the outputs")
	return b.MsgServer.MultiSend(ctx, msg)
}
