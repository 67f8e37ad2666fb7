package app

import (
	"context"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	distrtypes "github.com/cosmos/cosmos-sdk/x/distribution/types"
)

// Anyone can bring any number of denominations in over IBC. In every block, x/distribution works through
// each one that has ever reached the fees, the community pool or a validator's rewards, and nobody pays
// for that. So those take the chain's own coin only.

func requireOwnCoin(purpose string, coins sdk.Coins) error {
	for _, coin := range coins {
		if coin.Denom != Denom {
			return sdkerrors.ErrInvalidCoins.Wrapf("%s must be in %s, not %.128s", purpose, Denom, coin.Denom)
		}
	}
	return nil
}

type ownCoinPools struct{ distrtypes.MsgServer }

func (p ownCoinPools) FundCommunityPool(
	ctx context.Context, msg *distrtypes.MsgFundCommunityPool,
) (*distrtypes.MsgFundCommunityPoolResponse, error) {
	if err := requireOwnCoin("a gift to the community pool", msg.Amount); err != nil {
		return nil, err
	}
	return p.MsgServer.FundCommunityPool(ctx, msg)
}

func (p ownCoinPools) DepositValidatorRewardsPool(
	ctx context.Context, msg *distrtypes.MsgDepositValidatorRewardsPool,
) (*distrtypes.MsgDepositValidatorRewardsPoolResponse, error) {
	if err := requireOwnCoin("a gift to a validator's rewards", msg.Amount); err != nil {
		return nil, err
	}
	return p.MsgServer.DepositValidatorRewardsPool(ctx, msg)
}
