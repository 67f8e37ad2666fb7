package types

import (
	"cosmossdk.io/math"
	sdk "github.com/cosmos/cosmos-sdk/types"
)

type messageFeeKey struct{}

// WithMessageFee tells the handlers of a transaction's messages what each message's share of its fee is, in unil.
// The module pays some duties their fees back. An ante handler that does not call it leaves them unpaid.
func WithMessageFee(ctx sdk.Context, share math.Int) sdk.Context {
	return ctx.WithValue(messageFeeKey{}, share)
}

// MessageFee returns that share, but no more than most.
func MessageFee(ctx sdk.Context, most math.Int) math.Int {
	if share, ok := ctx.Value(messageFeeKey{}).(math.Int); ok {
		return math.MinInt(share, most)
	}
	return math.ZeroInt()
}
