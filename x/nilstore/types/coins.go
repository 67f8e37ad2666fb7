package types

import (
	"cosmossdk.io/math"
	sdk "github.com/cosmos/cosmos-sdk/types"
)

// maxAmountBits keeps every sum and product of amounts far from math.Int's overflow panic.
const maxAmountBits = 128

// Coin gives a non-negative amount its denomination.
func Coin(amount math.Int) sdk.Coin { return sdk.NewCoin(Denom, amount) }

// AmountOf checks a coin from a message and returns its amount. The error names the field.
func AmountOf(field string, coin sdk.Coin) (math.Int, error) {
	if coin.Denom != Denom {
		return math.Int{}, ErrInvalid.Wrapf("%s must be in %s, not %.32q", field, Denom, coin.Denom)
	}
	return coin.Amount, validateAmount(field, coin.Amount)
}

func validateAmount(field string, amounts ...math.Int) error {
	for _, amount := range amounts {
		if amount.IsNil() || amount.IsNegative() || amount.BigInt().BitLen() > maxAmountBits {
			return ErrInvalid.Wrapf("%s must be an amount from 0 to 2^%d", field, maxAmountBits)
		}
	}
	return nil
}

func divideUp(amount math.Int, by int64) math.Int { return amount.AddRaw(by - 1).QuoRaw(by) }
