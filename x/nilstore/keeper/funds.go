package keeper

import (
	"errors"

	errorsmod "cosmossdk.io/errors"
	"cosmossdk.io/math"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// take moves coins from an account into the module. The error names their purpose.
func (s step) take(from string, amount math.Int, purpose string) error {
	address, err := sdk.AccAddressFromBech32(from)
	if err != nil || amount.IsZero() {
		return err
	}
	if err := s.bank.SendCoinsFromAccountToModule(s.ctx, address, types.ModuleName, sdk.NewCoins(types.Coin(amount))); err != nil {
		return errorsmod.Wrapf(err, "cannot pay %s", purpose)
	}
	return nil
}

// pay moves coins from the module to an account.
func (s step) pay(to string, amount math.Int) error {
	address, err := sdk.AccAddressFromBech32(to)
	if err != nil || amount.IsZero() {
		return err
	}
	return s.bank.SendCoinsFromModuleToAccount(s.ctx, types.ModuleName, address, sdk.NewCoins(types.Coin(amount)))
}

// payBack is pay for the block hook. What is owed to an account that may not receive coins, such as a
// module's, goes to the stakers.
func (s step) payBack(to string, amount math.Int) error {
	err := s.pay(to, amount)
	if errors.Is(err, sdkerrors.ErrUnauthorized) {
		return s.payAsFee(amount)
	}
	return err
}

// payAsFee hands coins that nobody has a claim on to the stakers.
func (s step) payAsFee(amount math.Int) error {
	if amount.IsZero() {
		return nil
	}
	return s.bank.SendCoinsFromModuleToModule(s.ctx, types.ModuleName, authtypes.FeeCollectorName, sdk.NewCoins(types.Coin(amount)))
}
