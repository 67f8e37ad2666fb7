package keeper

import (
	"context"
	"errors"
	"math"

	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

func (m msgServer) Attest(ctx context.Context, msg *types.MsgAttest) (*types.MsgAttestResponse, error) {
	return &types.MsgAttestResponse{}, m.vote(ctx, msg.Validator, msg.First, msg.Bitfield, step.attest)
}

func (m msgServer) Claim(ctx context.Context, msg *types.MsgClaim) (*types.MsgClaimResponse, error) {
	return &types.MsgClaimResponse{}, m.vote(ctx, msg.Validator, msg.First, msg.Bitfield, step.claim)
}

// statement is what a member of a candidate's set says about it.
type statement func(s step, c *types.Candidate, set *types.Set, member int) error

func (m msgServer) vote(
	ctx context.Context, validator string, first uint64, bitfield types.Bitfield, apply statement,
) error {
	if err := checkBallot(first, bitfield); err != nil {
		return err
	}
	s, err := m.begin(ctx, gasVote+gasPerCandidate*uint64(bitfield.Count()))
	if err != nil {
		return err
	}
	return s.eachOpen(validator, first, bitfield, apply)
}

func checkBallot(first uint64, bitfield types.Bitfield) error {
	if len(bitfield) > types.MaxBitfieldBytes || first > math.MaxInt64 {
		return types.ErrInvalid.Wrapf("a bitfield has %d bytes at most, and starts at a candidate's id",
			types.MaxBitfieldBytes)
	}
	return nil
}

// eachOpen applies a statement to each candidate in the bitfield that is open and still waits for the
// validator. It passes over the rest, since any may have closed while the message was under way.
func (s step) eachOpen(validator string, first uint64, bitfield types.Bitfield, apply statement) error {
	w, err := s.worker(validator)
	if err != nil {
		return err
	}
	for bit := range bitfield.All() {
		c, err := s.candidate(first + uint64(bit))
		if errors.Is(err, types.ErrNotFound) || err == nil && (!c.Open || s.height > c.CloseHeight) {
			continue
		} else if err != nil {
			return err
		}
		set, err := s.set(c.Terms.Set)
		if err != nil {
			return err
		}
		if member := set.Index(w.Validator); member >= 0 && !types.Bitfield(c.Attested).Has(member) {
			if err := apply(s, &c, set, member); err != nil {
				return err
			}
		}
	}
	return nil
}

// attest withdraws the member's claim, if any. No member counts on both sides, so a candidate with
// over 2/3 attested has under 1/3 claimed.
func (s step) attest(c *types.Candidate, set *types.Set, member int) error {
	power := set.Members[member].Power
	if claimed := types.Bitfield(c.Claimed); claimed.Has(member) {
		claimed.Clear(member)
		c.ClaimedPower -= power
	}
	c.Attested, c.AttestedPower = types.Bitfield(c.Attested).With(member), c.AttestedPower+power
	if c.Status == types.StatusPending && 3*c.AttestedPower > 2*set.TotalPower() {
		if err := s.decide(c, types.StatusAvailable); err != nil {
			return err
		}
	}
	c.Open = c.AttestedPower < set.TotalPower()
	return s.save(c.Id, c)
}

func (s step) mayClaim(c *types.Candidate, member int) bool {
	return c.Status == types.StatusPending && s.height >= c.ClaimHeight && !types.Bitfield(c.Claimed).Has(member)
}

func (s step) claim(c *types.Candidate, set *types.Set, member int) error {
	if !s.mayClaim(c, member) {
		return nil
	}
	c.Claimed, c.ClaimedPower = types.Bitfield(c.Claimed).With(member), c.ClaimedPower+set.Members[member].Power
	if 3*c.ClaimedPower >= 2*set.TotalPower() {
		if err := s.decide(c, types.StatusUnavailable); err != nil {
			return err
		}
		if err := s.payStakers(c.Deposit); err != nil {
			return err
		}
		c.Deposit = 0
	}
	return s.save(c.Id, c)
}
