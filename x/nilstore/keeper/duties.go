package keeper

import (
	"context"
	"fmt"
	"slices"

	"cosmossdk.io/collections"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Duties tells a mempool what a message would discharge. Listed is the number of duties that it
// claims to, and due names those that its signer owes now; the names are unique for each signer and
// type of message. It does not check that the message would succeed, and changes nothing.
func (k *wired) Duties(ctx context.Context, msg sdk.Msg) (due []string, listed int) {
	ctx, _ = sdk.UnwrapSDKContext(ctx).CacheContext()
	s, err := k.clock.Begin(ctx)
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
		return one(fmt.Sprint(msg.Epoch), k.owesProof(s, msg))
	case *types.MsgAnswerDemand:
		return one(k.owesAnswer(s, msg))
	case *types.MsgSubmitSegment:
		return one(fmt.Sprint(msg.Header.Index), k.owesVote(s, msg))
	case *types.MsgAttestSlot:
		return k.slotsToAttest(s, msg), len(msg.Slots)
	default:
		return nil, 0
	}
}

// owesProof covers roll calls too. It spares drawing the samples, as it is asked after every block.
func (k *wired) owesProof(s *step.Step, msg *types.MsgSubmitProof) bool {
	p, err := k.providers.Load(s, msg.Provider)
	if err != nil || k.proofs.catchUp(s, &p) != nil {
		return false
	}
	if msg.Epoch != s.Now.Number-1 || p.ProofsAccepted > 0 && p.LastProofEpoch == msg.Epoch {
		return false
	}
	if hasProof(msg) {
		return p.DueEpoch == msg.Epoch
	}
	// The chain does not read the other fields of a roll call, so they could only be padding.
	return proofBytes(msg) == 0 && (p.CalledEpoch != 0 || p.Suspect())
}

func (k *wired) owesAnswer(s *step.Step, msg *types.MsgAnswerDemand) (name string, owed bool) {
	provider, providerErr := types.CanonicalAddress("provider", msg.Provider)
	sender, senderErr := types.CanonicalAddress("sender", msg.Sender)
	if providerErr != nil || senderErr != nil {
		return "", false
	}
	open, err := k.demands.Has(s, collections.Join4(provider, msg.DealId, msg.Slot, sender))
	return fmt.Sprint(msg.DealId, "/", msg.Slot, "/", sender), open && err == nil
}

// owesVote is also true of a validator that has voted: votes are counted only when one arrives, so
// one is repeated until the segment is stored.
func (k *wired) owesVote(s *step.Step, msg *types.MsgSubmitSegment) bool {
	history, err := k.history.Get(s)
	if err != nil || msg.Header.Index != history.Segments {
		return false
	}
	power, err := k.archive.power(s, msg.Validator)
	return err == nil && power > 0
}

func (k *wired) slotsToAttest(s *step.Step, msg *types.MsgAttestSlot) (names []string) {
	provider, err := types.CanonicalAddress("provider", msg.Provider)
	if err != nil || len(msg.Slots) > 2*types.MaxSegmentRecords {
		return nil
	}
	d, err := k.deals.Load(s, msg.DealId)
	if err != nil || lifecycle.RequireLive(&d, s.Now.Number) != nil {
		return nil
	}
	for index, slot := range d.Slots {
		if slot.Filler() == provider && slices.Contains(msg.Slots, uint32(index)) {
			names = append(names, fmt.Sprint(d.Id, "/", index))
		}
	}
	return names
}
