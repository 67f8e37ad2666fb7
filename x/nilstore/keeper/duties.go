package keeper

import (
	"context"
	"fmt"
	"slices"

	"cosmossdk.io/collections"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Duties tells a mempool what a message would discharge. Listed is the number of duties that it
// claims to, and due names those that its signer owes now; the names are unique for each signer and
// type of message. It does not check that the message would succeed, and changes nothing.
func (k Keeper) Duties(ctx context.Context, msg sdk.Msg) (due []string, listed int) {
	ctx, _ = sdk.UnwrapSDKContext(ctx).CacheContext()
	s, err := k.begin(ctx)
	if err != nil {
		return nil, 0
	}
	one := func(name string, owed bool) ([]string, int) {
		if !owed {
			return nil, 1
		}
		return []string{name}, 1
	}
	switch msg := msg.(type) {
	case *types.MsgSubmitProof:
		return one(fmt.Sprint(msg.Epoch), s.owesProof(msg))
	case *types.MsgAnswerDemand:
		return one(s.owesAnswer(msg))
	case *types.MsgSubmitSegment:
		return one(fmt.Sprint(msg.Header.Index), s.owesVote(msg))
	case *types.MsgAttestSlot:
		return s.slotsToAttest(msg), len(msg.Slots)
	default:
		return nil, 0
	}
}

// owesProof covers roll calls too. It spares drawing the samples, as it is asked after every block.
func (s step) owesProof(msg *types.MsgSubmitProof) bool {
	p, err := s.provider(msg.Provider)
	if err != nil || s.catchUp(&p) != nil || msg.Epoch != s.now.Number-1 || p.ProofsAccepted > 0 && p.LastProofEpoch == msg.Epoch {
		return false
	}
	if len(msg.Evidence) > 0 {
		return p.DueEpoch == msg.Epoch
	}
	// The chain does not read the other fields of a roll call, so they could only be padding.
	padded := len(msg.Secret)+len(msg.NextSecretCommitment)+len(msg.Value)+len(msg.Proof) > 0
	return !padded && (p.CalledEpoch != 0 || p.Suspect())
}

func (s step) owesAnswer(msg *types.MsgAnswerDemand) (name string, owed bool) {
	provider, providerErr := types.CanonicalAddress("provider", msg.Provider)
	sender, senderErr := types.CanonicalAddress("sender", msg.Sender)
	if providerErr != nil || senderErr != nil {
		return "", false
	}
	open, err := s.demands.Has(s.ctx, collections.Join4(provider, msg.DealId, msg.Slot, sender))
	return fmt.Sprint(msg.DealId, "/", msg.Slot, "/", sender), open && err == nil
}

// owesVote is also true of a validator that has voted: votes are counted only when one arrives, so
// one is repeated until the segment is stored.
func (s step) owesVote(msg *types.MsgSubmitSegment) bool {
	history, err := s.history.Get(s.ctx)
	if err != nil || msg.Header.Index != history.Segments {
		return false
	}
	power, err := s.power(msg.Validator)
	return err == nil && power > 0
}

func (s step) slotsToAttest(msg *types.MsgAttestSlot) (names []string) {
	provider, err := types.CanonicalAddress("provider", msg.Provider)
	if err != nil || len(msg.Slots) > 2*types.MaxSegmentRecords {
		return nil
	}
	d, err := s.deal(msg.DealId)
	if err != nil || s.requireLive(&d) != nil {
		return nil
	}
	for index, slot := range d.Slots {
		if slot.Filler() == provider && slices.Contains(msg.Slots, uint32(index)) {
			names = append(names, fmt.Sprint(d.Id, "/", index))
		}
	}
	return names
}
