package app

import (
	"sync"

	"github.com/cosmos/gogoproto/proto"

	"cosmossdk.io/x/tx/signing"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/codec"
	"github.com/cosmos/cosmos-sdk/codec/address"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	"github.com/cosmos/cosmos-sdk/std"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authtx "github.com/cosmos/cosmos-sdk/x/auth/tx"
)

const (
	// AddressPrefix starts every account address.
	AddressPrefix = "nil"
	// Denom is the smallest unit of the chain's coin: a millionth of a NIL.
	Denom = "unil"

	validatorPrefix = AddressPrefix + sdk.PrefixValidator + sdk.PrefixOperator
	consensusPrefix = AddressPrefix + sdk.PrefixValidator + sdk.PrefixConsensus
)

// The SDK caches addresses as text, so the prefixes must be in place before
// any code formats one.
func init() {
	cfg := sdk.GetConfig()
	cfg.SetBech32PrefixForAccount(AddressPrefix, AddressPrefix+sdk.PrefixPublic)
	cfg.SetBech32PrefixForValidator(validatorPrefix, validatorPrefix+sdk.PrefixPublic)
	cfg.SetBech32PrefixForConsensusNode(consensusPrefix, consensusPrefix+sdk.PrefixPublic)
	sdk.DefaultBondDenom = Denom
}

// Encoding holds the codecs for every type that the chain knows.
type Encoding struct {
	InterfaceRegistry codectypes.InterfaceRegistry
	Codec             codec.Codec
	TxConfig          client.TxConfig
	Amino             *codec.LegacyAmino
}

// NewEncoding returns the chain's codecs without building the application.
// All callers in a process share them.
func NewEncoding() Encoding { return sharedEncoding() }

var sharedEncoding = sync.OnceValue(func() Encoding {
	registry, err := codectypes.NewInterfaceRegistryWithOptions(codectypes.InterfaceRegistryOptions{
		ProtoFiles: proto.HybridResolver,
		SigningOptions: signing.Options{
			AddressCodec:          address.NewBech32Codec(AddressPrefix),
			ValidatorAddressCodec: address.NewBech32Codec(validatorPrefix),
		},
	})
	if err != nil {
		panic(err) // the options above are constant
	}
	cdc := codec.NewProtoCodec(registry)
	enc := Encoding{
		InterfaceRegistry: registry,
		Codec:             cdc,
		TxConfig:          authtx.NewTxConfig(cdc, authtx.DefaultSignModes),
		Amino:             codec.NewLegacyAmino(),
	}
	std.RegisterInterfaces(registry)
	std.RegisterLegacyAminoCodec(enc.Amino)
	for _, m := range Modules(enc) {
		m.RegisterInterfaces(registry)
		m.RegisterLegacyAminoCodec(enc.Amino)
	}
	return enc
})
