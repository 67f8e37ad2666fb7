package keeper

import (
	"errors"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"

	"github.com/nilchain/nilchain/internal/nohalt"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

// fault is a reason to slash.
type fault string

const (
	fraud       fault = "fraud"
	withholding fault = "withholding"
	silence     fault = "silence"
)

// penalty returns the fraction to slash, and the worker's note of the candidates already paid for.
func (s step) penalty(f fault, w *types.Worker) (fraction math.LegacyDec, paidBelow *uint64) {
	switch f {
	case fraud:
		return s.rules.SlashFraud, &w.FraudPaidBelow
	case withholding:
		return s.rules.SlashWithholding, &w.WithholdingPaidBelow
	default:
		return s.rules.SlashSilence, &w.SilencePaidBelow
	}
}

func (s step) punishBackers(c *types.Candidate) error {
	f := withholding
	if c.Status == types.StatusInvalid {
		f = fraud
	}
	set, err := s.set(c.Terms.Set)
	if err != nil {
		return err
	}
	for _, i := range c.Backers {
		if err := s.punish(c, set.Members[i], f); err != nil {
			return err
		}
	}
	return nil
}

// punish slashes the stake that a member had in the candidate's set, wherever it has since gone, and
// jails a backer. One slash covers all candidates so far, so that one outage costs one slash. A
// step that staking refuses, or that would leave no validator, is skipped; the verdict stands.
func (s step) punish(c *types.Candidate, member types.Member, f fault) error {
	w, err := s.worker(member.Validator)
	if err != nil {
		return err
	}
	fraction, paidBelow := s.penalty(f, &w)
	if c.Id < *paidBelow {
		return nil
	}
	if err := s.count(func(n *types.Counters) { *paidBelow, n.SetIsStale = n.LastCandidate+1, true }); err != nil {
		return err
	}
	s.sanction("slash", member, func(s step, _ stakingtypes.Validator, address sdk.ConsAddress) error {
		if err := s.with.Slashing.Slash(s.ctx, address, fraction, int64(member.Power), c.StakeHeight); err != nil {
			return err
		}
		return s.ctx.EventManager().EmitTypedEvent(&types.EventSlashed{
			Validator: member.Validator, Candidate: c.Id, Fault: string(f),
		})
	})
	// A worker that is down is no reason to take its validator out of consensus.
	if f != silence {
		s.sanction("jail", member, func(s step, v stakingtypes.Validator, address sdk.ConsAddress) error {
			if v.IsJailed() {
				return nil
			}
			if err := s.with.Slashing.Jail(s.ctx, address); err != nil {
				return err
			}
			return s.with.Slashing.JailUntil(s.ctx, address, s.ctx.BlockTime().Add(s.rules.JailTime))
		})
	}
	return s.workers.Set(s.ctx, w.Validator, w)
}

func (s step) sanction(
	verb string, member types.Member, apply func(step, stakingtypes.Validator, sdk.ConsAddress) error,
) {
	s.try(verb+" "+member.Validator, func(s step) error {
		v, err := s.validator(member.Validator)
		if errors.Is(err, stakingtypes.ErrNoValidatorFound) || err == nil && v.IsUnbonded() {
			return nil // Its stake is out of reach.
		} else if err != nil {
			return err
		}
		address, err := v.GetConsAddr()
		if err != nil {
			return err
		}
		if err := apply(s, v, address); err != nil {
			return err
		}
		return nohalt.CheckValidatorLeft(s.ctx, s.with.Staking)
	})
}

func (s step) validator(account string) (stakingtypes.Validator, error) {
	address, err := sdk.AccAddressFromBech32(account)
	if err != nil {
		return stakingtypes.Validator{}, err
	}
	return s.with.Staking.GetValidator(s.ctx, sdk.ValAddress(address))
}
