package health

import (
	"context"
	"errors"
	"strings"

	"cosmossdk.io/math"

	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/enrolment"
)

// Key passes while a worker's key can pay for that much gas. If it acts for an operator, it must also have the grants
// for those types of message.
func Key(node *chain.Client, signer *chain.Signer, gas uint64, typeURLs []string) Check {
	return Check{Subject: "its key", Interval: Seldom, Run: func(ctx context.Context) error {
		if err := checkFees(ctx, node, signer, gas); err != nil {
			return err
		}
		lacking, err := enrolment.Ungranted(ctx, node, signer.Address(), signer.KeyAddress(), typeURLs)
		if len(lacking) > 0 {
			return Problem("its operator has not granted its key %s", strings.Join(lacking, ", "))
		}
		return err
	}}
}

func checkFees(ctx context.Context, node *chain.Client, signer *chain.Signer, gas uint64) error {
	poor := Problem("its key %s has too little money for fees", signer.KeyAddress())
	price, err := signer.GasPrice(ctx)
	if errors.Is(err, sdkerrors.ErrInsufficientFunds) {
		// A key that has never had money has no account, and cannot send even a free transaction.
		return poor
	}
	if err != nil {
		return err
	}
	balance, err := node.Balance(ctx, signer.KeyAddress())
	fee := price.Amount.MulInt(math.NewIntFromUint64(gas)).Ceil().TruncateInt()
	if err == nil && balance.LT(fee) {
		return poor
	}
	return err
}
