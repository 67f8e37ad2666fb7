// Package wiring has what both modules need to plug into the SDK.
package wiring

import (
	"reflect"

	autocliv1 "cosmossdk.io/api/cosmos/autocli/v1"

	"github.com/cosmos/cosmos-sdk/codec"
	"github.com/cosmos/cosmos-sdk/codec/legacy"
	sdk "github.com/cosmos/cosmos-sdk/types"
)

// RegisterAmino registers messages as MODULE/TYPE, which their amino.name options must match.
func RegisterAmino(cdc *codec.LegacyAmino, module string, msgs []sdk.Msg) {
	for _, msg := range msgs {
		legacy.RegisterAminoMsg(cdc, msg, module+"/"+reflect.TypeOf(msg).Elem().Name())
	}
}

// Command describes a generated command, whose arguments are those fields of the request.
func Command(method, use, short string, arguments ...string) *autocliv1.RpcCommandOptions {
	options := &autocliv1.RpcCommandOptions{RpcMethod: method, Use: use, Short: short}
	for _, field := range arguments {
		options.PositionalArgs = append(options.PositionalArgs, &autocliv1.PositionalArgDescriptor{ProtoField: field})
	}
	return options
}
