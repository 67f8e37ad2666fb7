package types

import (
	"context"
	"time"

	corestore "cosmossdk.io/core/store"
	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
)

// AccountKeeper is what the module needs of x/auth.
type AccountKeeper interface {
	GetModuleAccount(ctx context.Context, name string) sdk.ModuleAccountI
}

// BankKeeper is what the module needs of x/bank.
type BankKeeper interface {
	GetBalance(ctx context.Context, address sdk.AccAddress, denom string) sdk.Coin
	SendCoinsFromAccountToModule(ctx context.Context, from sdk.AccAddress, module string, amount sdk.Coins) error
	SendCoinsFromModuleToAccount(ctx context.Context, module string, to sdk.AccAddress, amount sdk.Coins) error
	SendCoinsFromModuleToModule(ctx context.Context, from, to string, amount sdk.Coins) error
	BlockedAddr(address sdk.AccAddress) bool
}

// StakingKeeper is what the module needs of x/staking.
type StakingKeeper interface {
	GetValidator(ctx context.Context, operator sdk.ValAddress) (stakingtypes.Validator, error)
	LastValidatorsIterator(ctx context.Context) (corestore.Iterator, error)
	IterateBondedValidatorsByPower(
		ctx context.Context, visit func(index int64, validator stakingtypes.ValidatorI) (stop bool),
	) error
	PowerReduction(ctx context.Context) math.Int
}

// SlashingKeeper is what the module needs of x/slashing.
type SlashingKeeper interface {
	Slash(ctx context.Context, validator sdk.ConsAddress, fraction math.LegacyDec, power, height int64) error
	Jail(ctx context.Context, validator sdk.ConsAddress) error
	JailUntil(ctx context.Context, validator sdk.ConsAddress, until time.Time) error
}
