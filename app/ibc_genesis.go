package app

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/cosmos/ibc-go/v10/modules/apps/transfer"
	transfertypes "github.com/cosmos/ibc-go/v10/modules/apps/transfer/types"
	ibc "github.com/cosmos/ibc-go/v10/modules/core"
	ibcexported "github.com/cosmos/ibc-go/v10/modules/core/exported"
	ibckeeper "github.com/cosmos/ibc-go/v10/modules/core/keeper"
	ibctypes "github.com/cosmos/ibc-go/v10/modules/core/types"
	ibctm "github.com/cosmos/ibc-go/v10/modules/light-clients/07-tendermint"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/codec"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/x/bank"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
)

// The modules here accept every genesis that a chain with IBC can export, and one that leaves IBC out,
// as a genesis of format 1 does.
type (
	ibcModule struct {
		ibc.AppModule
		keeper *ibckeeper.Keeper
	}
	transferModule struct{ transfer.AppModule }
	bankModule     struct{ bank.AppModule }
)

// RegisterInterfaces includes the types of the light client, which has no state of its own.
func (m ibcModule) RegisterInterfaces(registry codectypes.InterfaceRegistry) {
	m.AppModule.RegisterInterfaces(registry)
	ibctm.RegisterInterfaces(registry)
}

func (ibcModule) ValidateGenesis(cdc codec.JSONCodec, _ client.TxEncodingConfig, data json.RawMessage) error {
	if data == nil {
		return nil
	}
	var state ibctypes.GenesisState
	if err := cdc.UnmarshalJSON(data, &state); err != nil {
		return err
	}
	return withoutCounterpartyIDs(state).Validate()
}

func (m ibcModule) InitGenesis(ctx sdk.Context, cdc codec.JSONCodec, data json.RawMessage) {
	var state ibctypes.GenesisState
	cdc.MustUnmarshalJSON(data, &state)
	ibc.InitGenesis(ctx, *m.keeper, withoutCounterpartyIDs(state))
	for _, info := range state.ClientV2Genesis.CounterpartyInfos {
		m.keeper.ClientV2Keeper.SetClientCounterparty(ctx, info.ClientId, info.CounterpartyInfo)
	}
}

// withoutCounterpartyIDs gets a state past ibc-go's rule that the two ends of an IBC v2 link have
// different client ids. Each chain numbers its own clients, so a running chain has no such rule.
func withoutCounterpartyIDs(state ibctypes.GenesisState) *ibctypes.GenesisState {
	infos := slices.Clone(state.ClientV2Genesis.CounterpartyInfos)
	for i := range infos {
		infos[i].CounterpartyInfo.ClientId = ""
	}
	state.ClientV2Genesis.CounterpartyInfos = infos
	return &state
}

func (m transferModule) ValidateGenesis(
	cdc codec.JSONCodec, config client.TxEncodingConfig, data json.RawMessage,
) error {
	if data == nil {
		return nil
	}
	return m.AppModule.ValidateGenesis(cdc, config, data)
}

// ValidateGenesis passes over the metadata of vouchers. The transfer module writes it in a form that
// x/bank calls invalid, and writes it afresh at every import.
func (bankModule) ValidateGenesis(cdc codec.JSONCodec, _ client.TxEncodingConfig, data json.RawMessage) error {
	var state banktypes.GenesisState
	if err := cdc.UnmarshalJSON(data, &state); err != nil {
		return err
	}
	state.DenomMetadata = slices.DeleteFunc(state.DenomMetadata, func(m banktypes.Metadata) bool {
		return strings.HasPrefix(m.Base, transfertypes.DenomPrefix+"/")
	})
	return state.Validate()
}

// addIBCGenesis gives IBC's modules their defaults where the genesis leaves them out.
func addIBCGenesis(enc Encoding, state GenesisState) {
	for _, name := range []string{ibcexported.ModuleName, transfertypes.ModuleName} {
		if state[name] == nil {
			state[name] = Modules(enc).DefaultGenesis(enc.Codec)[name]
		}
	}
}
