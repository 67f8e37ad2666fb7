package app

import (
	"context"
	"encoding/json"
	"slices"

	"github.com/cosmos/ibc-go/v10/modules/apps/transfer"
	transferkeeper "github.com/cosmos/ibc-go/v10/modules/apps/transfer/keeper"
	transfertypes "github.com/cosmos/ibc-go/v10/modules/apps/transfer/types"
	transferv2 "github.com/cosmos/ibc-go/v10/modules/apps/transfer/v2"
	ibc "github.com/cosmos/ibc-go/v10/modules/core"
	clienttypes "github.com/cosmos/ibc-go/v10/modules/core/02-client/types"
	porttypes "github.com/cosmos/ibc-go/v10/modules/core/05-port/types"
	ibcapi "github.com/cosmos/ibc-go/v10/modules/core/api"
	ibcexported "github.com/cosmos/ibc-go/v10/modules/core/exported"
	ibckeeper "github.com/cosmos/ibc-go/v10/modules/core/keeper"
	ibctm "github.com/cosmos/ibc-go/v10/modules/light-clients/07-tendermint"

	corestore "cosmossdk.io/core/store"

	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/codec"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
)

// addIBC builds the keepers of IBC, with the Tendermint light client and ICS-20 transfers.
func (k *Keepers) addIBC(cdc codec.Codec, router *baseapp.MsgServiceRouter, mount func(string) corestore.KVStoreService) {
	// The nil arguments are subspaces of x/params, which only migrations from older IBC versions read.
	k.IBCKeeper = ibckeeper.NewKeeper(cdc, mount(ibcexported.StoreKey), nil, k.UpgradeKeeper, Authority())
	channels, clients := k.IBCKeeper.ChannelKeeper, k.IBCKeeper.ClientKeeper
	k.TransferKeeper = transferkeeper.NewKeeper(cdc, mount(transfertypes.StoreKey), nil, channels, channels, router, k.AccountKeeper, k.BankKeeper, Authority())

	k.IBCKeeper.SetRouter(porttypes.NewRouter().AddRoute(transfertypes.PortID, transfer.NewIBCModule(k.TransferKeeper)))
	k.IBCKeeper.SetRouterV2(ibcapi.NewRouter().AddRoute(transfertypes.PortID, transferv2.NewIBCModule(k.TransferKeeper)))
	clients.AddRoute(ibctm.ModuleName, new(ibctm.NewLightClientModule(cdc, clients.GetStoreProvider())))
}

// ibcModule and transferModule accept a genesis that leaves them out, as one of format 1 does.
type (
	ibcModule      struct{ ibc.AppModule }
	transferModule struct{ transfer.AppModule }
)

// RegisterInterfaces includes the types of the light client, which has no state of its own.
func (m ibcModule) RegisterInterfaces(registry codectypes.InterfaceRegistry) {
	m.AppModule.RegisterInterfaces(registry)
	ibctm.RegisterInterfaces(registry)
}

func (m ibcModule) ValidateGenesis(cdc codec.JSONCodec, config client.TxEncodingConfig, data json.RawMessage) error {
	if data == nil {
		return nil
	}
	return m.AppModule.ValidateGenesis(cdc, config, data)
}

func (m transferModule) ValidateGenesis(cdc codec.JSONCodec, config client.TxEncodingConfig, data json.RawMessage) error {
	if data == nil {
		return nil
	}
	return m.AppModule.ValidateGenesis(cdc, config, data)
}

// addIBCGenesis gives those modules their defaults where the genesis leaves them out.
func addIBCGenesis(enc Encoding, state GenesisState) {
	for _, name := range []string{ibcexported.ModuleName, transfertypes.ModuleName} {
		if state[name] == nil {
			state[name] = Modules(enc).DefaultGenesis(enc.Codec)[name]
		}
	}
}

// claimTransferAccount makes the transfer module the owner of its address. Format 1 let anyone put an
// ordinary account there by sending to it, and no foreign coin could then be minted.
func (app *App) claimTransferAccount(ctx sdk.Context) {
	address, permissions := app.AccountKeeper.GetModuleAddressAndPermissions(transfertypes.ModuleName)
	if account, ordinary := app.AccountKeeper.GetAccount(ctx, address).(*authtypes.BaseAccount); ordinary {
		app.AccountKeeper.SetAccount(ctx, authtypes.NewModuleAccount(account, transfertypes.ModuleName, permissions...))
	}
}

// ibc-go charges nothing for the signatures of a header, whose validators its sender chooses. This is the
// gas for each validator that a header lists, at about 10 ns a unit. Ed25519 is verified in batches.
const (
	gasPerEd25519Validator = 2_500
	gasPerOtherValidator   = 25_000
)

// checkedIBC puts this chain's own checks in front of IBC's messages.
type checkedIBC struct {
	*ibckeeper.Keeper
	app *App
}

func (c checkedIBC) IBCSoftwareUpgrade(ctx context.Context, msg *clienttypes.MsgIBCSoftwareUpgrade) (*clienttypes.MsgIBCSoftwareUpgradeResponse, error) {
	if err := c.app.checkUpgradeName(ctx, msg.Plan.Name); err != nil {
		return nil, err
	}
	return c.Keeper.IBCSoftwareUpgrade(ctx, msg)
}

func (c checkedIBC) UpdateClient(ctx context.Context, msg *clienttypes.MsgUpdateClient) (*clienttypes.MsgUpdateClientResponse, error) {
	chargeForHeaders(ctx, msg.ClientMessage)
	return c.Keeper.UpdateClient(ctx, msg)
}

//nolint:staticcheck // The message is deprecated, but still routed.
func (c checkedIBC) SubmitMisbehaviour(ctx context.Context, msg *clienttypes.MsgSubmitMisbehaviour) (*clienttypes.MsgSubmitMisbehaviourResponse, error) {
	chargeForHeaders(ctx, msg.Misbehaviour)
	return c.Keeper.SubmitMisbehaviour(ctx, msg)
}

func chargeForHeaders(ctx context.Context, message *codectypes.Any) {
	var headers []*ibctm.Header
	switch message := message.GetCachedValue().(type) {
	case *ibctm.Header:
		headers = append(headers, message)
	case *ibctm.Misbehaviour:
		headers = append(headers, message.Header1, message.Header2)
	}
	meter := sdk.UnwrapSDKContext(ctx).GasMeter()
	for _, header := range headers {
		for _, validator := range slices.Concat(header.GetValidatorSet().GetValidators(), header.GetTrustedValidators().GetValidators()) {
			if validator != nil && validator.PubKey.GetEd25519() != nil {
				meter.ConsumeGas(gasPerEd25519Validator, "a header's signature")
			} else {
				meter.ConsumeGas(gasPerOtherValidator, "a header's signature")
			}
		}
	}
}
