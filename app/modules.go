package app

import (
	"github.com/cosmos/ibc-go/v10/modules/apps/transfer"
	ibc "github.com/cosmos/ibc-go/v10/modules/core"

	"cosmossdk.io/core/genesis"
	storetypes "cosmossdk.io/store/types"
	"cosmossdk.io/x/upgrade"
	upgradetypes "cosmossdk.io/x/upgrade/types"

	"github.com/cosmos/cosmos-sdk/runtime"
	"github.com/cosmos/cosmos-sdk/types/module"
	"github.com/cosmos/cosmos-sdk/x/auth"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	authzmodule "github.com/cosmos/cosmos-sdk/x/authz/module"
	"github.com/cosmos/cosmos-sdk/x/bank"
	"github.com/cosmos/cosmos-sdk/x/consensus"
	"github.com/cosmos/cosmos-sdk/x/distribution"
	"github.com/cosmos/cosmos-sdk/x/genutil"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	"github.com/cosmos/cosmos-sdk/x/gov"
	"github.com/cosmos/cosmos-sdk/x/mint"
	"github.com/cosmos/cosmos-sdk/x/slashing"
	"github.com/cosmos/cosmos-sdk/x/staking"

	"github.com/nilchain/nilchain/x/nilstore"
	"github.com/nilchain/nilchain/x/nilstore/availability"
)

type appModule = module.AppModule //nolint:staticcheck // the SDK builds an ordered manager only from this type

// newModules lists the chain's modules in the order in which they import
// genesis and run their block hooks. The order is part of consensus:
//
//   - accounts and balances exist before anything that holds coins;
//   - nilstore takes history's share of the fees before mint adds to them, and
//     both come before distribution empties the fee pool;
//   - distribution pays for the last block before slashing or availability
//     changes any stake;
//   - gov ends the block before staking, so that a proposal's effect on stake
//     reaches the validator set at once;
//   - genesis transactions run last, on complete state.
func newModules(enc Encoding, k Keepers, genesisTxs genesis.TxHandler) []appModule {
	cdc, accounts := enc.Codec, k.AccountKeeper
	return []appModule{
		upgrade.NewAppModule(k.UpgradeKeeper, accounts.AddressCodec()),
		consensus.NewAppModule(cdc, k.ConsensusKeeper),
		auth.NewAppModule(cdc, accounts, nil, nil),
		bankModule{bank.NewAppModule(cdc, k.BankKeeper, accounts, nil)},
		nilstore.NewAppModule(k.NilstoreKeeper),
		mint.NewAppModule(cdc, k.MintKeeper, accounts, nil, nil),
		distribution.NewAppModule(cdc, k.DistributionKeeper, accounts, k.BankKeeper, k.StakingKeeper, nil),
		govModule{gov.NewAppModule(cdc, k.GovKeeper, accounts, k.BankKeeper, nil), k},
		staking.NewAppModule(cdc, k.StakingKeeper, accounts, k.BankKeeper, nil),
		slashing.NewAppModule(cdc, k.SlashingKeeper, accounts, k.BankKeeper, k.StakingKeeper, nil,
			enc.InterfaceRegistry),
		availability.NewAppModule(k.AvailabilityKeeper),
		authzmodule.NewAppModule(cdc, k.AuthzKeeper, accounts, k.BankKeeper, enc.InterfaceRegistry),
		ibcModule{ibc.NewAppModule(k.IBCKeeper), k.IBCKeeper},
		transferModule{transfer.NewAppModule(k.TransferKeeper)},
		genutil.NewAppModule(accounts, k.StakingKeeper, genesisTxs, enc.TxConfig),
	}
}

func newManager(modules []appModule) *module.Manager {
	manager := module.NewManager(modules...)
	manager.SetOrderPreBlockers(upgradetypes.ModuleName, authtypes.ModuleName)
	return manager
}

// Modules returns the chain's modules by name, detached from any state. They
// serve to register types, make and check genesis, and describe commands.
func Modules(enc Encoding) module.BasicManager {
	// Several modules take their address codec from the account keeper.
	unmounted := runtime.NewKVStoreService(storetypes.NewKVStoreKey(authtypes.StoreKey))
	keepers := Keepers{AccountKeeper: newAccountKeeper(enc.Codec, unmounted)}

	basics := make(module.BasicManager)
	for _, m := range newModules(enc, keepers, nil) {
		basics[m.Name()] = m
	}
	basics[genutiltypes.ModuleName] = genutil.NewAppModuleBasic(genutiltypes.DefaultMessageValidator)
	return basics
}
