// Package nohalt keeps the work of a block hook from stopping the chain.
package nohalt

import (
	"context"
	"errors"
	"fmt"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
)

// FaultMark starts the log's line for work that failed where the rules say that it cannot.
const FaultMark = "block hook fault"

// errLastValidator is the one refusal that the rules expect.
var errLastValidator = errors.New("no bonded validator would be left")

// Try keeps the writes and events of work only if it succeeds, and reports whether it did. A failure
// or a panic is logged as "could not" what. The context must have no limit on gas.
func Try(ctx sdk.Context, what string, work func(sdk.Context) error) bool {
	branch, keep := ctx.CacheContext()
	err := func() (err error) {
		defer func() {
			if cause := recover(); cause != nil {
				err = fmt.Errorf("panic: %v", cause)
			}
		}()
		return work(branch)
	}()
	switch {
	case err == nil:
		keep()
	case errors.Is(err, errLastValidator):
		ctx.Logger().Warn("did not "+what, "err", err)
	default:
		ctx.Logger().Error(FaultMark+": could not "+what, "err", err)
	}
	return err == nil
}

// Validators is what CheckValidatorLeft needs of x/staking.
type Validators interface {
	IterateBondedValidatorsByPower(
		ctx context.Context, visit func(index int64, validator stakingtypes.ValidatorI) (stop bool),
	) error
	PowerReduction(ctx context.Context) math.Int
}

// CheckValidatorLeft fails if the validator set would be empty, on which CometBFT stops for good.
func CheckValidatorLeft(ctx context.Context, staking Validators) error {
	var power int64
	// Jailed validators are not in this index, and the strongest comes first.
	err := staking.IterateBondedValidatorsByPower(ctx, func(_ int64, v stakingtypes.ValidatorI) bool {
		power = v.GetConsensusPower(staking.PowerReduction(ctx))
		return true
	})
	if err == nil && power == 0 {
		return errLastValidator
	}
	return err
}
