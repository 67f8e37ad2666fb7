package chain

import (
	"context"

	"cosmossdk.io/math"

	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Balance returns an account's unil.
func (c *Client) Balance(ctx context.Context, address string) (math.Int, error) {
	response, err := banktypes.NewQueryClient(c).Balance(ctx,
		&banktypes.QueryBalanceRequest{Address: address, Denom: types.Denom})
	if err != nil || response.Balance == nil {
		return math.ZeroInt(), err
	}
	return response.Balance.Amount, nil
}
