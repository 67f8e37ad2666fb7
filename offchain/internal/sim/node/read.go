package node

import (
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/app"
)

// Balance returns an account's unil.
func (c *Chain) Balance(address sdk.AccAddress) int64 {
	return c.app.BankKeeper.GetBalance(c.Context(), address, app.Denom).Amount.Int64()
}

// Last returns the newest block.
func (c *Chain) Last() *Block { return c.blocks[len(c.blocks)-1] }
