package app

import (
	"errors"
	"time"

	"cosmossdk.io/core/comet"

	sdk "github.com/cosmos/cosmos-sdk/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"

	"github.com/nilchain/nilchain/internal/nohalt"
)

// punisher deals with validators that have signed twice.
type punisher struct{ *Keepers }

// punishDoubleSigning slashes, tombstones and jails each validator that the
// block reports. CometBFT has already checked the evidence and its age.
// Nothing here can halt the chain: a step that fails is undone and logged.
//
// The SDK does this in x/evidence, a separate Go module. That one would jail
// even the last validator, which halts the chain, and it brings a store and a
// message for other kinds of evidence, of which this chain has none.
func (p punisher) punishDoubleSigning(ctx sdk.Context) {
	reports := ctx.CometInfo().GetEvidence()
	for i := range reports.Len() {
		report := reports.Get(i)
		if kind := report.Type(); kind == comet.DuplicateVote || kind == comet.LightClientAttack {
			p.punish(ctx, report)
		}
	}
	// An offender who was spared jail as the last validator goes there as soon
	// as another has joined.
	if votes := ctx.VoteInfos(); len(votes) > 1 {
		for _, vote := range votes {
			if p.SlashingKeeper.IsTombstoned(ctx, vote.Validator.Address) {
				p.attempt(ctx, "jail", vote.Validator.Address, p.jail)
			}
		}
	}
}

func (p punisher) punish(ctx sdk.Context, report comet.Evidence) {
	offender := sdk.ConsAddress(report.Validator().Address())
	// A key that never validated has nothing to lose, and one fault is paid
	// for once however many blocks it touched.
	if !p.SlashingKeeper.HasValidatorSigningInfo(ctx, offender) || p.SlashingKeeper.IsTombstoned(ctx, offender) {
		return
	}
	p.attempt(ctx, "slash", offender, func(ctx sdk.Context, offender sdk.ConsAddress) error {
		return p.slash(ctx, offender, report)
	})
	p.attempt(ctx, "tombstone", offender, p.tombstone)
	p.attempt(ctx, "jail", offender, p.jail)
}

// attempt keeps the effects of one step only if it succeeds.
func (p punisher) attempt(
	ctx sdk.Context, name string, offender sdk.ConsAddress, step func(sdk.Context, sdk.ConsAddress) error,
) {
	nohalt.Try(ctx, name+" "+offender.String()+", which signed twice", func(ctx sdk.Context) error {
		return step(ctx, offender)
	})
}

func (p punisher) slash(ctx sdk.Context, offender sdk.ConsAddress, report comet.Evidence) error {
	if validator, found, err := p.validator(ctx, offender); err != nil || !found || validator.IsUnbonded() {
		return err
	}
	fraction, err := p.SlashingKeeper.SlashFractionDoubleSign(ctx)
	if err != nil {
		return err
	}
	// The stake that gave the validator its power was bonded this much earlier.
	stakeHeight := report.Height() - sdk.ValidatorUpdateDelay
	err = p.SlashingKeeper.SlashWithInfractionReason(ctx, offender, fraction,
		report.Validator().Power(), stakeHeight, stakingtypes.Infraction_INFRACTION_DOUBLE_SIGN)
	if err != nil {
		return err
	}
	return nohalt.CheckValidatorLeft(ctx, p.StakingKeeper)
}

func (p punisher) tombstone(ctx sdk.Context, offender sdk.ConsAddress) error {
	// The last second that a protobuf timestamp can hold.
	never := time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC)
	if err := p.SlashingKeeper.JailUntil(ctx, offender, never); err != nil {
		return err
	}
	return p.SlashingKeeper.Tombstone(ctx, offender)
}

func (p punisher) jail(ctx sdk.Context, offender sdk.ConsAddress) error {
	// Jailing a validator that no longer exists would panic.
	if validator, found, err := p.validator(ctx, offender); err != nil || !found || validator.IsJailed() {
		return err
	}
	if err := p.SlashingKeeper.Jail(ctx, offender); err != nil {
		return err
	}
	return nohalt.CheckValidatorLeft(ctx, p.StakingKeeper)
}

// validator finds an offender, whose stake may have left long ago.
func (p punisher) validator(ctx sdk.Context, offender sdk.ConsAddress) (_ stakingtypes.Validator, found bool, _ error) {
	validator, err := p.StakingKeeper.GetValidatorByConsAddr(ctx, offender)
	if errors.Is(err, stakingtypes.ErrNoValidatorFound) {
		return validator, false, nil
	}
	return validator, err == nil, err
}
