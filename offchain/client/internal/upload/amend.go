package upload

import (
	"fmt"
	"slices"
	"time"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// refusalPatience is how long a provider that has taken no shard at all may keep failing.
const refusalPatience = 2 * time.Second

// amendments are the supervisor's changes to the deal.
type amendments struct {
	// amended is the height of the last.
	amended int64
	// widening is what widening it has cost.
	widened  bool
	widening math.Int
	// replaced providers have had a slot taken from them. No more are asked for until sparesAt.
	replaced map[string]bool
	sparesAt time.Time
	// prolonged is when its deadline was last put off.
	prolonged time.Time
}

// amend widens a deal that was made with fewer slots, has failing providers replaced, and keeps a
// slow upload from being abandoned.
func (s *supervisor) amend() error {
	if int(s.job.Order.Slots) > len(s.deal.Slots) && s.deal.Status.Readable() && !s.deal.Stalled() {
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
	due := d.Status == types.DealPending && d.ActivationDeadline-s.seen <= int64(s.job.Params.ActivationBlocks/2)
	if !due || s.job.Params.DeadlineAfterCommit(d, s.seen) == d.ActivationDeadline {
		return
	}
	s.delegation.hurry(d.ActivationDeadline)
	if d.CommittedMdus == 0 || !s.advanced.After(s.prolonged) {
		return
	}
	owner, began := s.job.Order.Owner, time.Now()
	roots, err := s.env.Chain.Roots(s.ctx, s.id, 0)
	if err != nil {
		return
	}
	repeat := &types.MsgCommitMDU{Owner: owner, DealId: s.id, Roots: []types.MDURoots{types.NewMDURoots(roots)}}
	height, err := s.env.Send(s.ctx, repeat, nil)
	if err == nil {
		s.amended, s.prolonged = height, began
	}
}

func (s *supervisor) widen() error {
	order := s.job.Order
	epoch, err := s.env.Chain.Epoch(s.ctx)
	if err != nil {
		return err
	}
	cost := s.deal.WideningCost(int(order.Slots), epoch)
	if order.MaxPrice.Denom != types.Denom || order.MaxPrice.Amount.LT(cost) {
		return types.ErrPriceTooHigh.Wrapf("widening deal %d to %d slots costs %s, above the limit of %s",
			s.id, order.Slots, types.Coin(cost), order.MaxPrice)
	}
	height, err := s.env.Send(s.ctx, &types.MsgResizeDeal{Owner: order.Owner, DealId: s.id, Slots: order.Slots}, nil)
	if err != nil {
		return fmt.Errorf("cannot widen the deal: %w", err)
	}
	s.widening, s.widened = cost, true
	s.noteAmended(height)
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
		if sender == nil || s.deal.Slots[slot].Attested || s.replaced[sender.provider] || sender.isPrivate() {
			continue
		}
		patience := s.env.Timeout
		if sender.sent == 0 {
			patience = min(patience, refusalPatience)
		}
		refuses := sender.err != nil && (time.Since(sender.failing) >= patience || last && sender.sent == 0)
		// Time counts up to the last block, since nobody can attest on a halted chain.
		overdue := !sender.accepted.IsZero() && s.refreshed.Sub(sender.accepted) > s.env.Timeout/2+s.attestTime
		if refuses || sender.sent == s.mdus && overdue && !s.deal.Status.Readable() {
			slots = append(slots, uint32(slot))
		}
	}
	return slots
}

// reassign goes on without the chain's help if it has none to give: the upload may yet succeed.
func (s *supervisor) reassign(slots []uint32) {
	var response types.MsgReassignSlotsResponse
	msg := &types.MsgReassignSlots{Owner: s.job.Order.Owner, DealId: s.id, Slots: slots}
	height, err := s.env.Send(s.ctx, msg, &response)
	if err != nil || len(response.Slots) < len(slots) {
		s.sparesAt = time.Now().Add(s.env.Timeout / 2)
	}
	for _, slot := range slots {
		if err == nil && slices.Contains(response.Slots, slot) {
			s.replaced[s.deal.Slots[slot].Provider] = true
			s.noteAmended(height)
		}
	}
}

// noteAmended gives the deal's new providers the time that its first had.
func (s *supervisor) noteAmended(height int64) {
	s.amended, s.advanced, s.active, s.delivered = height, time.Now(), time.Time{}, 0
	// A new provider must not refuse a shard on a state from before it had the slot.
	s.update(func() { s.height = max(s.height, height) })
}
