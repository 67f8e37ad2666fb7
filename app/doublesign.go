package app

import (
	"errors"
	"time"

	"cosmossdk.io/core/comet"

	sdk "github.com/cosmos/cosmos-sdk/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"

	"github.com/nilchain/nilchain/internal/nohalt"
)

// punishDoubleSigning slashes, tombstones and jails each validator that the
// block reports. CometBFT has already checked the evidence and its age.
// Nothing here can halt the chain: a step that fails is undone and logged.
//
// The SDK does this in x/evidence, a separate Go module. That one would jail
// even the last validator, which halts the chain, and it brings a store and a
// message for other kinds of evidence, of which this chain has none.
func (app *App) punishDoubleSigning(ctx sdk.Context) {
	reports := ctx.CometInfo().GetEvidence()
	for i := range reports.Len() {
		report := reports.Get(i)
		if kind := report.Type(); kind == comet.DuplicateVote || kind == comet.LightClientAttack {
			app.punish(ctx, report)
		}
	}
	// An offender who was spared jail as the last validator goes there as soon
	// as another has joined.
	if votes := ctx.VoteInfos(); len(votes) > 1 {
		for _, vote := range votes {
			if app.SlashingKeeper.IsTombstoned(ctx, vote.Validator.Address) {
				app.attempt(ctx, "jail", vote.Validator.Address, app.jail)
			}
		}
	}
}

func (app *App) punish(ctx sdk.Context, report comet.Evidence) {
	offender := sdk.ConsAddress(report.Validator().Address())
	// A key that never validated has nothing to lose, and one fault is paid
	// for once however many blocks it touched.
	if !app.SlashingKeeper.HasValidatorSigningInfo(ctx, offender) || app.SlashingKeeper.IsTombstoned(ctx, offender) {
		return
	}
	app.attempt(ctx, "slash", offender, func(ctx sdk.Context, offender sdk.ConsAddress) error {
		return app.slash(ctx, offender, report)
	})
	app.attempt(ctx, "tombstone", offender, app.tombstone)
	app.attempt(ctx, "jail", offender, app.jail)
}

// attempt keeps the effects of one step only if it succeeds.
func (app *App) attempt(
	ctx sdk.Context, name string, offender sdk.ConsAddress, step func(sdk.Context, sdk.ConsAddress) error,
) {
	nohalt.Try(ctx, name+" "+offender.String()+", which signed twice", func(ctx sdk.Context) error {
		return step(ctx, offender)
	})
}

func (app *App) slash(ctx sdk.Context, offender sdk.ConsAddress, report comet.Evidence) error {
	if validator, found, err := app.validator(ctx, offender); err != nil || !found || validator.IsUnbonded() {
		return err
	}
	fraction, err := app.SlashingKeeper.SlashFractionDoubleSign(ctx)
	if err != nil {
		return err
	}
	// The stake that gave the validator its power was bonded this much earlier.
	stakeHeight := report.Height() - sdk.ValidatorUpdateDelay
	err = app.SlashingKeeper.SlashWithInfractionReason(ctx, offender, fraction,
		report.Validator().Power(), stakeHeight, stakingtypes.Infraction_INFRACTION_DOUBLE_SIGN)
	if err != nil {
		return err
	}
	return nohalt.CheckValidatorLeft(ctx, app.StakingKeeper)
}

func (app *App) tombstone(ctx sdk.Context, offender sdk.ConsAddress) error {
	// The last second that a protobuf timestamp can hold.
	never := time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC)
	if err := app.SlashingKeeper.JailUntil(ctx, offender, never); err != nil {
		return err
	}
	return app.SlashingKeeper.Tombstone(ctx, offender)
}

func (app *App) jail(ctx sdk.Context, offender sdk.ConsAddress) error {
	// Jailing a validator that no longer exists would panic.
	if validator, found, err := app.validator(ctx, offender); err != nil || !found || validator.IsJailed() {
		return err
	}
	if err := app.SlashingKeeper.Jail(ctx, offender); err != nil {
		return err
	}
	return nohalt.CheckValidatorLeft(ctx, app.StakingKeeper)
}

// validator finds an offender, whose stake may have left long ago.
func (app *App) validator(ctx sdk.Context, offender sdk.ConsAddress) (_ stakingtypes.Validator, found bool, _ error) {
	validator, err := app.StakingKeeper.GetValidatorByConsAddr(ctx, offender)
	if errors.Is(err, stakingtypes.ErrNoValidatorFound) {
		return validator, false, nil
	}
	return validator, err == nil, err
}
