package app

import (
	"context"

	"github.com/cosmos/ibc-go/v10/modules/apps/transfer"
	transferkeeper "github.com/cosmos/ibc-go/v10/modules/apps/transfer/keeper"
	transfertypes "github.com/cosmos/ibc-go/v10/modules/apps/transfer/types"
	transferv2 "github.com/cosmos/ibc-go/v10/modules/apps/transfer/v2"
	clienttypes "github.com/cosmos/ibc-go/v10/modules/core/02-client/types"
	porttypes "github.com/cosmos/ibc-go/v10/modules/core/05-port/types"
	ibcapi "github.com/cosmos/ibc-go/v10/modules/core/api"
	ibcexported "github.com/cosmos/ibc-go/v10/modules/core/exported"
	ibckeeper "github.com/cosmos/ibc-go/v10/modules/core/keeper"
	ibctm "github.com/cosmos/ibc-go/v10/modules/light-clients/07-tendermint"

	corestore "cosmossdk.io/core/store"

	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/codec"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
)

// addIBC builds the keepers of IBC, with the Tendermint light client and ICS-20 transfers.
func (k *Keepers) addIBC(
	cdc codec.Codec, router *baseapp.MsgServiceRouter, mount func(string) corestore.KVStoreService,
) {
	// The nil arguments are subspaces of x/params, which only migrations from older IBC versions read.
	k.IBCKeeper = ibckeeper.NewKeeper(cdc, mount(ibcexported.StoreKey), nil, k.UpgradeKeeper, Authority())
	channels, clients := k.IBCKeeper.ChannelKeeper, k.IBCKeeper.ClientKeeper
	k.TransferKeeper = transferkeeper.NewKeeper(cdc, mount(transfertypes.StoreKey), nil, channels, channels, router,
		k.AccountKeeper, k.BankKeeper, Authority())

	k.IBCKeeper.SetRouter(porttypes.NewRouter().AddRoute(transfertypes.PortID, transfer.NewIBCModule(k.TransferKeeper)))
	k.IBCKeeper.SetRouterV2(
		ibcapi.NewRouter().AddRoute(transfertypes.PortID, transferv2.NewIBCModule(k.TransferKeeper)))
	clients.AddRoute(ibctm.ModuleName, new(ibctm.NewLightClientModule(cdc, clients.GetStoreProvider())))
}

// claimTransferAccount makes the transfer module the owner of its address. Format 1 let anyone put an
// ordinary account there by sending to it, and no foreign coin could then be minted.
func (k *Keepers) claimTransferAccount(ctx sdk.Context) {
	address, permissions := k.AccountKeeper.GetModuleAddressAndPermissions(transfertypes.ModuleName)
	if account, ordinary := k.AccountKeeper.GetAccount(ctx, address).(*authtypes.BaseAccount); ordinary {
		k.AccountKeeper.SetAccount(ctx, authtypes.NewModuleAccount(account, transfertypes.ModuleName, permissions...))
	}
}

// checkedIBC puts this chain's own checks in front of IBC's messages.
type checkedIBC struct {
	*ibckeeper.Keeper
	app *App
}

func (c checkedIBC) IBCSoftwareUpgrade(
	ctx context.Context, msg *clienttypes.MsgIBCSoftwareUpgrade,
) (*clienttypes.MsgIBCSoftwareUpgradeResponse, error) {
	if err := c.app.checkUpgradeName(ctx, msg.Plan.Name); err != nil {
		return nil, err
	}
	return c.Keeper.IBCSoftwareUpgrade(ctx, msg)
}
