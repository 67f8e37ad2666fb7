package client

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// refusalPatience is how long a provider that has taken no shard at all may keep failing.
const refusalPatience = 2 * time.Second

// amend widens a deal that was made with fewer slots, has failing providers replaced, and keeps a
// slow upload from being abandoned.
func (s *supervisor) amend() error {
	if int(s.order.Slots) > len(s.deal.Slots) && s.deal.Status.Readable() && !s.deal.Stalled() {
		return s.widen()
	}
	if slots := s.failingSlots(); len(slots) > 0 && time.Now().After(s.sparesAt) {
		s.reassign(slots)
	}
	s.prolong()
	return nil
}

// prolong acts once half of the time to a pending deal's deadline has gone. Only a commit puts the deadline off.
// So it has the next root made without waiting for providers, and it repeats a commit if a shard has been accepted
// since it last did. If that fails, the next block brings another try.
func (s *supervisor) prolong() {
	d := &s.deal
	due := d.Status == types.DealPending && d.ActivationDeadline-s.seen <= int64(s.params.ActivationBlocks/2)
	if !due || s.params.DeadlineAfterCommit(d, s.seen) == d.ActivationDeadline {
		return
	}
	s.delegation.hurry(d.ActivationDeadline)
	if d.CommittedMdus == 0 || !s.advanced.After(s.prolonged) {
		return
	}
	began := time.Now()
	roots, err := s.mduRoots(s.ctx, s.id, 0)
	if err != nil {
		return
	}
	repeat := &types.MsgCommitMDU{Owner: s.order.Owner, DealId: s.id, Roots: []types.MDURoots{types.NewMDURoots(roots)}}
	result, err := s.signer.Send(s.ctx, repeat)
	if err == nil {
		s.amended, s.prolonged = result.Height, began
	}
}

func (s *supervisor) widen() error {
	cost, err := s.wideningCost(s.ctx, &s.deal, int(s.order.Slots))
	if err != nil {
		return err
	}
	if limit := s.order.MaxPrice; limit.Denom != types.Denom || limit.Amount.LT(cost) {
		return types.ErrPriceTooHigh.Wrapf("widening deal %d to %d slots costs %s, above the limit of %s", s.id, s.order.Slots, types.Coin(cost), limit)
	}
	result, err := s.signer.Send(s.ctx, &types.MsgResizeDeal{Owner: s.order.Owner, DealId: s.id, Slots: s.order.Slots})
	if err != nil {
		return fmt.Errorf("cannot widen the deal: %w", err)
	}
	s.widening, s.widened = cost, true
	s.noteAmended(result.Height)
	return nil
}

// failingSlots lists the slots that are worth giving to other providers. There are none unless some
// provider works, as the fault is otherwise likely to be at this end.
func (s *supervisor) failingSlots() (slots []uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.furthest == 0 && s.deal.Attested() == 0 {
		return nil
	}
	// The upload is about to end, so there is no time left to be patient in.
	last := s.deal.Status.Readable() && !slices.ContainsFunc(s.senders, s.working)
	for slot, sender := range s.senders {
		if sender == nil || s.deal.Slots[slot].Attested || s.replaced[sender.provider] || errors.Is(sender.err, ErrPrivateEndpoint) {
			continue
		}
		patience := s.timeout
		if sender.sent == 0 {
			patience = min(patience, refusalPatience)
		}
		refuses := sender.err != nil && (time.Since(sender.failing) >= patience || last && sender.sent == 0)
		// Time counts up to the last block, since nobody can attest on a halted chain.
		mute := sender.sent == s.mdus && !sender.accepted.IsZero() && s.refreshed.Sub(sender.accepted) > s.timeout/2+attestBlocks*s.params.BlockTime
		if refuses || mute && !s.deal.Status.Readable() {
			slots = append(slots, uint32(slot))
		}
	}
	return slots
}

// reassign goes on without the chain's help if it has none to give: the upload may yet succeed.
func (s *supervisor) reassign(slots []uint32) {
	var response types.MsgReassignSlotsResponse
	result, err := s.signer.Send(s.ctx, &types.MsgReassignSlots{Owner: s.order.Owner, DealId: s.id, Slots: slots})
	if err == nil {
		err = result.Response(0, &response)
	}
	if err != nil || len(response.Slots) < len(slots) {
		s.sparesAt = time.Now().Add(s.timeout / 2)
	}
	for _, slot := range slots {
		if err == nil && slices.Contains(response.Slots, slot) {
			s.replaced[s.deal.Slots[slot].Provider] = true
			s.noteAmended(result.Height)
		}
	}
}

// noteAmended gives the deal's new providers the time that its first had.
func (s *supervisor) noteAmended(height int64) {
	s.amended, s.advanced, s.active, s.delivered = height, time.Now(), time.Time{}, 0
	// A new provider must not refuse a shard on a state from before it had the slot.
	s.update(func() { s.height = max(s.height, height) })
}
