package keeper

import (
	"bytes"
	"context"
	"fmt"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/internal/queue"
)

// The most that one block takes from each queue. A candidate passes through its queue three times at
// most, and a block's gas pays for under 100 candidates or 200 challenges.
const (
	candidatesPerBlock = 300
	challengesPerBlock = 200
	setsPerBlock       = 4
)

// BeginBlock follows the validator set and works through a bounded part of each queue. Work that
// fails is undone and tried again once the rest of its queue has had a turn.
func (k Keeper) BeginBlock(ctx context.Context) error {
	s, err := k.begin(ctx, 0)
	if err != nil {
		return err
	}
	s.try("follow the validator set", step.refreshSet)
	if err := s.drain(queueChallenges, s.height, challengesPerBlock, step.expireChallenge); err != nil {
		return err
	}
	if err := s.drain(queueCandidates, s.height, candidatesPerBlock, step.advance); err != nil {
		return err
	}
	return s.drain(queueSets, s.height-int64(s.rules.BackingBlocks), setsPerBlock, step.retireSet)
}

// drain works on the next records whose value in the queue is below height.
func (s step) drain(index byte, height int64, limit int, work func(step, uint64) error) error {
	end := timer(index, height, 0)
	_, err := queue.Queue[[]byte, collections.NoValue]{
		Name: fmt.Sprint(index), Source: s.indexes, Start: []byte{index}, Limit: limit,
		Due: func(key []byte) bool { return bytes.Compare(key, end) < 0 },
	}.Drain(s.ctx, s.cursors, func(key []byte) queue.Outcome {
		if s.try("do queued work", func(s step) error { return work(s, idOf(key)) }) {
			return queue.Done
		}
		return queue.Failed
	})
	return err
}

// advance takes a candidate whose time is up to its next stage.
func (s step) advance(id uint64) error {
	c, err := s.candidate(id)
	switch {
	case err != nil:
		return err
	case c.SlashDue:
		err = s.punishBackers(&c)
		c.SlashDue = false
	case !c.Open:
		return s.settle(&c)
	case c.Status == types.StatusPending:
		err = s.drop(&c)
	}
	if err != nil {
		return err
	}
	c.Open = false
	return s.save(id, &c)
}

// drop gives up on a candidate that was never decided, and returns its deposit.
func (s step) drop(c *types.Candidate) error {
	if err := s.pay(c.Terms.Submitter, c.Deposit); err != nil {
		return err
	}
	c.Deposit = 0
	return s.decide(c, types.StatusDropped)
}

// decide gives a candidate a status other than pending. The caller saves it.
func (s step) decide(c *types.Candidate, status types.Status) error {
	if c.Status == types.StatusPending {
		c.DecidedHeight, c.RetainHeight = s.height, s.height+int64(s.rules.RetentionBlocks)
		c.CloseHeight = s.height + int64(s.rules.GraceBlocks)
	}
	c.Status, c.Open = status, status == types.StatusAvailable
	// Slashing is too dear for a transaction, which could fail at its end and so ask for it again.
	c.SlashDue = status == types.StatusUnavailable || status == types.StatusInvalid
	return s.announce(c)
}

func (s step) announce(c *types.Candidate) error {
	return s.ctx.EventManager().EmitTypedEvent(&types.EventCandidate{
		Id: c.Id, Root: c.Terms.ErasureRoot().String(), Status: c.Status,
	})
}

// settle shares the fee among the attesters by stake, returns what is left of the deposit and
// deletes the record. The part of an attester that has since failed a challenge goes to the stakers.
func (s step) settle(c *types.Candidate) error {
	set, err := s.set(c.Terms.Set)
	if err != nil {
		return err
	}
	rest := c.Fee
	for i := range types.Bitfield(c.Attested).All() {
		member := set.Members[i]
		part := math.NewIntFromUint64(c.Fee).Mul(math.NewIntFromUint64(member.Power)).Quo(
			math.NewIntFromUint64(c.AttestedPower))
		if err := s.updateWorker(member.Validator, func(w *types.Worker) {
			if c.Id >= w.SilencePaidBelow {
				w.Earnings, rest = w.Earnings.Add(part), rest-part.Uint64()
			}
		}); err != nil {
			return err
		}
	}
	if err := s.payStakers(rest); err != nil {
		return err
	}
	if err := s.pay(c.Terms.Submitter, c.Deposit); err != nil {
		return err
	}
	if err := s.save(c.Id, nil); err != nil {
		return err
	}
	if err := s.releaseSet(set); err != nil {
		return err
	}
	return s.ctx.EventManager().EmitTypedEvent(&types.EventSettled{Id: c.Id})
}
