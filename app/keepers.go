package app

import (
	transferkeeper "github.com/cosmos/ibc-go/v10/modules/apps/transfer/keeper"
	transfertypes "github.com/cosmos/ibc-go/v10/modules/apps/transfer/types"
	ibckeeper "github.com/cosmos/ibc-go/v10/modules/core/keeper"

	"cosmossdk.io/collections"
	corestore "cosmossdk.io/core/store"
	upgradekeeper "cosmossdk.io/x/upgrade/keeper"
	upgradetypes "cosmossdk.io/x/upgrade/types"

	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/codec"
	"github.com/cosmos/cosmos-sdk/codec/address"
	"github.com/cosmos/cosmos-sdk/runtime"
	authkeeper "github.com/cosmos/cosmos-sdk/x/auth/keeper"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	authzkeeper "github.com/cosmos/cosmos-sdk/x/authz/keeper"
	bankkeeper "github.com/cosmos/cosmos-sdk/x/bank/keeper"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	consensuskeeper "github.com/cosmos/cosmos-sdk/x/consensus/keeper"
	consensustypes "github.com/cosmos/cosmos-sdk/x/consensus/types"
	distrkeeper "github.com/cosmos/cosmos-sdk/x/distribution/keeper"
	distrtypes "github.com/cosmos/cosmos-sdk/x/distribution/types"
	govkeeper "github.com/cosmos/cosmos-sdk/x/gov/keeper"
	govtypes "github.com/cosmos/cosmos-sdk/x/gov/types"
	govv1beta1 "github.com/cosmos/cosmos-sdk/x/gov/types/v1beta1"
	mintkeeper "github.com/cosmos/cosmos-sdk/x/mint/keeper"
	minttypes "github.com/cosmos/cosmos-sdk/x/mint/types"
	slashingkeeper "github.com/cosmos/cosmos-sdk/x/slashing/keeper"
	slashingtypes "github.com/cosmos/cosmos-sdk/x/slashing/types"
	stakingkeeper "github.com/cosmos/cosmos-sdk/x/staking/keeper"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"

	availabilitykeeper "github.com/nilchain/nilchain/x/nilstore/availability/keeper"
	availabilitytypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	nilstorekeeper "github.com/nilchain/nilchain/x/nilstore/keeper"
	nilstoretypes "github.com/nilchain/nilchain/x/nilstore/types"
)

// Keepers gives access to the state of each module.
type Keepers struct {
	AccountKeeper      authkeeper.AccountKeeper
	AuthzKeeper        authzkeeper.Keeper
	AvailabilityKeeper availabilitykeeper.Keeper
	BankKeeper         bankkeeper.BaseKeeper
	ConsensusKeeper    consensuskeeper.Keeper
	DistributionKeeper distrkeeper.Keeper
	GovKeeper          *govkeeper.Keeper
	IBCKeeper          *ibckeeper.Keeper
	MintKeeper         mintkeeper.Keeper
	NilstoreKeeper     nilstorekeeper.Keeper
	SlashingKeeper     slashingkeeper.Keeper
	StakingKeeper      *stakingkeeper.Keeper
	TransferKeeper     transferkeeper.Keeper
	UpgradeKeeper      *upgradekeeper.Keeper

	evidenceClock collections.Item[int64]
}

// Authority returns the address that may change parameters: the governance
// module's account.
func Authority() string { return authtypes.NewModuleAddress(govtypes.ModuleName).String() }

// moduleAccounts lists the accounts that modules own, with their permissions.
func moduleAccounts() map[string][]string {
	return map[string][]string{
		authtypes.FeeCollectorName:     nil,
		availabilitytypes.ModuleName:   nil,
		distrtypes.ModuleName:          nil,
		govtypes.ModuleName:            {authtypes.Burner},
		minttypes.ModuleName:           {authtypes.Minter},
		nilstoretypes.ModuleName:       nil,
		stakingtypes.BondedPoolName:    {authtypes.Burner, authtypes.Staking},
		stakingtypes.NotBondedPoolName: {authtypes.Burner, authtypes.Staking},
		transfertypes.ModuleName:       {authtypes.Minter, authtypes.Burner},
	}
}

// blockedAddresses are the accounts that refuse plain sends, because a
// module's books must match its balance. Governance may be funded, so that
// proposals can spend.
func blockedAddresses() map[string]bool {
	blocked := make(map[string]bool)
	for name := range moduleAccounts() {
		if name != govtypes.ModuleName {
			blocked[authtypes.NewModuleAddress(name).String()] = true
		}
	}
	return blocked
}

// newKeepers builds the keepers, each with a store from mount.
func newKeepers(
	base *baseapp.BaseApp, mount func(name string) corestore.KVStoreService, enc Encoding, opts Options,
) Keepers {
	cdc, authority := enc.Codec, Authority()
	skipUpgrades := make(map[int64]bool)
	for _, height := range opts.SkipUpgradeHeights {
		skipUpgrades[height] = true
	}

	var k Keepers
	consensusStore := mount(consensustypes.StoreKey)
	k.ConsensusKeeper = consensuskeeper.NewKeeper(cdc, consensusStore, authority, runtime.EventService{})
	k.evidenceClock = newEvidenceClock(consensusStore)
	k.UpgradeKeeper = upgradekeeper.NewKeeper(skipUpgrades, mount(upgradetypes.StoreKey), cdc, opts.Home, base,
		authority)
	k.AccountKeeper = newAccountKeeper(cdc, mount(authtypes.StoreKey))
	k.BankKeeper = bankkeeper.NewBaseKeeper(cdc, mount(banktypes.StoreKey),
		k.AccountKeeper, blockedAddresses(), authority, base.Logger())
	k.AuthzKeeper = authzkeeper.NewKeeper(mount(authzkeeper.StoreKey), cdc,
		base.MsgServiceRouter(), k.AccountKeeper).SetBankKeeper(k.BankKeeper)

	k.StakingKeeper = stakingkeeper.NewKeeper(cdc, mount(stakingtypes.StoreKey), k.AccountKeeper, k.BankKeeper,
		authority, address.NewBech32Codec(validatorPrefix), address.NewBech32Codec(consensusPrefix))
	k.MintKeeper = mintkeeper.NewKeeper(cdc, mount(minttypes.StoreKey),
		k.StakingKeeper, k.AccountKeeper, k.BankKeeper, authtypes.FeeCollectorName, authority)
	k.DistributionKeeper = distrkeeper.NewKeeper(cdc, mount(distrtypes.StoreKey),
		k.AccountKeeper, k.BankKeeper, k.StakingKeeper, authtypes.FeeCollectorName, authority)
	k.SlashingKeeper = slashingkeeper.NewKeeper(cdc, enc.Amino, mount(slashingtypes.StoreKey), k.StakingKeeper,
		authority)
	k.StakingKeeper.SetHooks(stakingtypes.NewMultiStakingHooks(k.DistributionKeeper.Hooks(), k.SlashingKeeper.Hooks()))

	k.GovKeeper = govkeeper.NewKeeper(cdc, mount(govtypes.StoreKey), k.AccountKeeper, k.BankKeeper,
		k.StakingKeeper, k.DistributionKeeper, base.MsgServiceRouter(), govtypes.DefaultConfig(), authority)
	// Wallets still submit text proposals in the legacy form.
	k.GovKeeper.SetLegacyRouter(govv1beta1.NewRouter().AddRoute(govtypes.RouterKey, govv1beta1.ProposalHandler))

	k.NilstoreKeeper = nilstorekeeper.NewKeeper(cdc, mount(nilstoretypes.StoreKey), k.AccountKeeper, k.BankKeeper,
		k.StakingKeeper, authority)
	neighbours := availabilitykeeper.Neighbours{
		Accounts: k.AccountKeeper, Bank: k.BankKeeper, Staking: k.StakingKeeper, Slashing: k.SlashingKeeper,
	}
	k.AvailabilityKeeper = availabilitykeeper.NewKeeper(cdc, mount(availabilitytypes.ModuleName), neighbours, authority)
	k.addIBC(cdc, base.MsgServiceRouter(), mount)
	return k
}

func newAccountKeeper(cdc codec.BinaryCodec, store corestore.KVStoreService) authkeeper.AccountKeeper {
	// Unordered transactions let several processes sign with one key at once.
	return authkeeper.NewAccountKeeper(cdc, store, authtypes.ProtoBaseAccount, moduleAccounts(),
		address.NewBech32Codec(AddressPrefix), AddressPrefix, Authority(), authkeeper.WithUnorderedTransactions(true))
}
