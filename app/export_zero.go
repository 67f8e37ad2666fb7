package app

import (
	"fmt"
	"slices"

	sdk "github.com/cosmos/cosmos-sdk/types"
	distrtypes "github.com/cosmos/cosmos-sdk/x/distribution/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"

	"github.com/nilchain/nilchain/internal/nohalt"
)

// heightReset rewrites a state for a chain that counts blocks from the start again.
type heightReset struct{ *Keepers }

// run removes the old chain's block heights from the state.
func (r heightReset) run(ctx sdk.Context, keepValidators []string) error {
	if err := r.NilstoreKeeper.PrepareZeroHeight(ctx); err != nil {
		return fmt.Errorf("move storage deadlines: %w", err)
	}
	if err := r.AvailabilityKeeper.PrepareZeroHeight(ctx); err != nil {
		return fmt.Errorf("move availability deadlines: %w", err)
	}
	if err := r.settleRewards(ctx); err != nil {
		return fmt.Errorf("pay out staking rewards: %w", err)
	}
	if err := r.forgetSlashEvents(ctx); err != nil {
		return fmt.Errorf("drop slash events: %w", err)
	}
	if err := r.jailAllBut(ctx, keepValidators); err != nil {
		return err
	}
	if err := r.resetValidators(ctx); err != nil {
		return err
	}
	if err := r.resetUnbondings(ctx); err != nil {
		return err
	}
	return r.resetSigningInfos(ctx)
}

// settleRewards pays every delegator. Rewards are worked out from the heights
// of delegations and slashes, which mean nothing on the new chain.
func (r heightReset) settleRewards(ctx sdk.Context) error {
	delegations, err := r.StakingKeeper.GetAllDelegations(ctx)
	if err != nil {
		return err
	}
	distribution := r.DistributionKeeper
	for _, d := range delegations {
		delegator, err := sdk.AccAddressFromBech32(d.DelegatorAddress)
		if err != nil {
			return err
		}
		validator, err := sdk.ValAddressFromBech32(d.ValidatorAddress)
		if err != nil {
			return err
		}
		if _, err := distribution.WithdrawDelegationRewards(ctx, delegator, validator); err != nil {
			return fmt.Errorf("delegator %s: %w", d.DelegatorAddress, err)
		}
		start, err := distribution.GetDelegatorStartingInfo(ctx, validator, delegator)
		if err != nil {
			return err
		}
		start.Height = 0
		if err := distribution.SetDelegatorStartingInfo(ctx, validator, delegator, start); err != nil {
			return err
		}
	}
	return nil
}

// forgetSlashEvents drops the slash events, which no reward depends on once
// all are paid, and the hold that each has on a reward period.
func (r heightReset) forgetSlashEvents(ctx sdk.Context) error {
	type hold struct {
		validator sdk.ValAddress
		period    uint64
	}
	var holds []hold
	distribution := r.DistributionKeeper
	note := func(v sdk.ValAddress, _ uint64, e distrtypes.ValidatorSlashEvent) bool {
		holds = append(holds, hold{slices.Clone(v), e.ValidatorPeriod})
		return false
	}
	distribution.IterateValidatorSlashEvents(ctx, note)
	distribution.DeleteAllValidatorSlashEvents(ctx)

	for _, h := range holds {
		rewards, err := distribution.GetValidatorHistoricalRewards(ctx, h.validator, h.period)
		if err != nil {
			return err
		}
		if rewards.ReferenceCount > 1 {
			rewards.ReferenceCount--
			err = distribution.SetValidatorHistoricalRewards(ctx, h.validator, h.period, rewards)
		} else {
			err = distribution.DeleteValidatorHistoricalReward(ctx, h.validator, h.period)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// jailAllBut leaves only the given operators in the validator set. An empty
// list leaves the set alone.
func (r heightReset) jailAllBut(ctx sdk.Context, operators []string) error {
	if len(operators) == 0 {
		return nil
	}
	validators, err := r.StakingKeeper.GetAllValidators(ctx)
	if err != nil {
		return err
	}
	for _, operator := range operators {
		operated := func(v stakingtypes.Validator) bool { return v.OperatorAddress == operator }
		if !slices.ContainsFunc(validators, operated) {
			return fmt.Errorf("%q is not a validator's operator address", operator)
		}
	}
	for _, v := range validators {
		if v.Jailed || slices.Contains(operators, v.OperatorAddress) {
			continue
		}
		address, err := v.GetConsAddr()
		if err != nil {
			return err
		}
		if err := r.StakingKeeper.Jail(ctx, address); err != nil {
			return err
		}
	}
	// Those jailed start to unbond at the time of the last block.
	last, err := r.StakingKeeper.GetHistoricalInfo(ctx, ctx.BlockHeight())
	if err != nil {
		return fmt.Errorf("find the time of the last block: %w", err)
	}
	if _, err := r.StakingKeeper.ApplyAndReturnValidatorSetUpdates(ctx.WithBlockTime(last.Header.Time)); err != nil {
		return err
	}
	return nohalt.CheckValidatorLeft(ctx, r.StakingKeeper)
}

func (r heightReset) resetValidators(ctx sdk.Context) error {
	validators, err := r.StakingKeeper.GetAllValidators(ctx)
	if err != nil {
		return err
	}
	for _, v := range validators {
		v.UnbondingHeight = 0
		if err := r.StakingKeeper.SetValidator(ctx, v); err != nil {
			return err
		}
	}
	return nil
}

// resetUnbondings dates stake that is on the move before the new chain's first
// block, so that no fault on that chain is charged to it.
func (r heightReset) resetUnbondings(ctx sdk.Context) error {
	staking := r.StakingKeeper.ExportGenesis(ctx)
	for _, u := range staking.UnbondingDelegations {
		for i := range u.Entries {
			u.Entries[i].CreationHeight = 0
		}
		if err := r.StakingKeeper.SetUnbondingDelegation(ctx, u); err != nil {
			return err
		}
	}
	for _, d := range staking.Redelegations {
		for i := range d.Entries {
			d.Entries[i].CreationHeight = 0
		}
		if err := r.StakingKeeper.SetRedelegation(ctx, d); err != nil {
			return err
		}
	}
	return nil
}

func (r heightReset) resetSigningInfos(ctx sdk.Context) error {
	for _, signer := range r.SlashingKeeper.ExportGenesis(ctx).SigningInfos {
		address, err := sdk.ConsAddressFromBech32(signer.Address)
		if err != nil {
			return err
		}
		signer.ValidatorSigningInfo.StartHeight = 0
		if err := r.SlashingKeeper.SetValidatorSigningInfo(ctx, address, signer.ValidatorSigningInfo); err != nil {
			return err
		}
	}
	return nil
}
