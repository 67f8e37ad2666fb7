package keeper

import (
	"context"
	"fmt"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

// Duties tells a mempool what a message would discharge. Listed is the number of duties that it
// claims to, and due names those that its signer owes now; the names are unique for each signer and
// type of message. It does not check that the message would succeed, and changes nothing.
func (k Keeper) Duties(ctx context.Context, msg sdk.Msg) (due []string, listed int) {
	s, err := k.begin(ctx, 0)
	if err != nil {
		return nil, 0
	}
	switch msg := msg.(type) {
	case *types.MsgAttest:
		return s.votesOwed(msg.Validator, msg.First, msg.Bitfield, func(*types.Candidate, int) bool { return true })
	case *types.MsgClaim:
		return s.votesOwed(msg.Validator, msg.First, msg.Bitfield, s.mayClaim)
	case *types.MsgAnswer:
		// Anyone may answer, but only the validator that is challenged has to.
		sender, _ := types.CanonicalAddress("the sender", msg.Sender)
		if challenge, err := s.challenges.Get(s.ctx, msg.Challenge); err == nil && challenge.Validator == sender {
			due = []string{fmt.Sprint(challenge.Id)}
		}
		return due, 1
	default:
		return nil, 0
	}
}

func (s step) votesOwed(
	validator string, first uint64, bitfield types.Bitfield, counts func(*types.Candidate, int) bool,
) (due []string, listed int) {
	listed = bitfield.Count()
	if listed > types.MaxOpenCandidates || checkBallot(first, bitfield) != nil {
		return nil, listed
	}
	err := s.eachOpen(validator, first, bitfield, func(_ step, c *types.Candidate, _ *types.Set, member int) error {
		if counts(c, member) {
			due = append(due, fmt.Sprint(c.Id))
		}
		return nil
	})
	if err != nil {
		return nil, listed
	}
	return due, listed
}
