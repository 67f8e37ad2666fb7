package keeper

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/pins"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// dealsPerPinTurn is how many deals follow a pin in one turn of the block hook. If they are to be
	// cancelled, it is one.
	dealsPerPinTurn = 8
	// pinPrunePrice is what taking a pin off a deal costs of the budget for pruning.
	pinPrunePrice = 8
)

// book changes pins. It loads and saves deals itself, so no caller may save an earlier copy afterwards.
func (s step) book() pins.Book { return s.pins.Open(s.ctx, pinnedChain{s}) }

// pinnedChain is the deals and the names, as pins see them.
type pinnedChain struct{ s step }

func (c pinnedChain) SetRenewal(id types.DealID, epochs uint64) error {
	d, err := c.s.deal(id)
	if err != nil || !d.Status.Live() || d.Renewal.GetEpochs() == epochs {
		return err
	}
	d.Renewal = nil
	if epochs > 0 {
		d.Renewal = &types.Renewal{Epochs: epochs, MaxPrice: d.Cost(epochs)}
	}
	return c.s.deals.Set(c.s.ctx, id, d)
}

func (c pinnedChain) Cancel(id types.DealID) error {
	return c.s.updateDeal(id, func(d *types.Deal) error {
		if !c.s.inTerm(d) {
			return nil
		}
		return c.s.endDeal(d, types.DealCancelled)
	})
}

func (c pinnedChain) Target(owner, label string) (string, error) {
	name, err := c.s.names.Get(c.s.ctx, collections.Join(owner, label))
	if errors.Is(err, collections.ErrNotFound) {
		return "", nil
	}
	return name.Cid, err
}

// inTerm reports whether a deal has neither ended nor is waiting to expire.
func (s step) inTerm(d *types.Deal) bool { return s.requireLive(d) == nil }

// resolvePin returns a pin's owner, label and CID as state has them.
func (s step) resolvePin(owner string, ref types.PinRef) (key types.Pin, err error) {
	if key.Owner, err = types.CanonicalAddress("owner", owner); err != nil {
		return key, err
	}
	if ref.Label != "" {
		if key.Label, err = types.ParseLabel(ref.Label); err != nil {
			return key, err
		}
	}
	if ref.Cid != "" || ref.Label == "" {
		key.Cid, err = canonicalCID(ref.Cid)
		return key, err
	}
	key.Cid, err = pinnedChain{s}.Target(key.Owner, key.Label)
	if err == nil && key.Cid == "" {
		err = types.ErrPinNotFound.Wrapf("there is no name %s", key.Label)
	}
	return key, err
}

// existingPin returns the pin that a message names.
func (s step) existingPin(owner string, ref types.PinRef) (*types.Pin, error) {
	key, err := s.resolvePin(owner, ref)
	if err != nil {
		return nil, err
	}
	p, err := s.pins.Find(s.ctx, key.Owner, key.Label, key.Cid)
	switch {
	case err != nil:
		return nil, err
	case ref.Id != 0 && (p == nil || p.Id != ref.Id):
		return nil, types.ErrPinNotFound.Wrapf("pin %d, of %s, has been removed", ref.Id, key.Cid)
	case p == nil:
		return nil, types.ErrPinNotFound.Wrapf("%s has none of %s with the label %q", key.Owner, key.Cid, key.Label)
	default:
		return p, nil
	}
}

// makePin returns the pin that a message names, which it makes unless the message gives its id.
func (s step) makePin(owner string, ref types.PinRef) (*types.Pin, error) {
	if ref.Id != 0 {
		if _, err := s.existingPin(owner, ref); err != nil {
			return nil, err
		}
	}
	key, err := s.resolvePin(owner, ref)
	if err != nil {
		return nil, err
	}
	return s.book().Make(key.Owner, key.Label, key.Cid, false)
}

// addToPin has the pin that a message names rest on deals.
func (s step) addToPin(owner string, ref types.PinRef, ids ...types.DealID) (*types.Pin, error) {
	p, err := s.makePin(owner, ref)
	if err != nil {
		return nil, err
	}
	if p.Deals == 0 && p.Label != "" {
		if err := s.makeRoomUnderLabel(p); err != nil {
			return nil, err
		}
	}
	links := make([]types.PinnedDeal, len(ids))
	for i, id := range ids {
		links[i] = types.PinnedDeal{DealId: id, RenewalEpochs: p.RenewalEpochs}
	}
	return p, s.book().Add(p, links...)
}

// otherPins returns the pins with a name's label, oldest first, except for those of the CIDs given.
func (s step) otherPins(owner, label string, except ...string) ([]*types.Pin, error) {
	all, err := s.pins.WithLabel(s.ctx, owner, label)
	others := slices.DeleteFunc(all, func(p *types.Pin) bool { return slices.Contains(except, p.Cid) })
	slices.SortFunc(others, func(a, b *types.Pin) int { return cmp.Compare(a.Id, b.Id) })
	return others, err
}

// makeRoomUnderLabel removes the oldest unfinished version of a name, if there are too many beside p.
func (s step) makeRoomUnderLabel(p *types.Pin) error {
	target, err := pinnedChain{s}.Target(p.Owner, p.Label)
	if err != nil {
		return err
	}
	drafts, err := s.otherPins(p.Owner, p.Label, p.Cid, target)
	if err != nil || len(drafts)+2 <= types.MaxPinsPerLabel {
		return err
	}
	return s.book().Replace(nil, drafts[0])
}

// pinNewDeal gives a deal its first pin.
func (s step) pinNewDeal(d *types.Deal, ref *types.PinRef) error {
	if ref == nil {
		return s.inferOwnPin(d)
	}
	_, err := s.addToPin(d.Owner, *ref, d.Id)
	return err
}

func (m msgServer) PinDeals(ctx context.Context, msg *types.MsgPinDeals) (*types.MsgPinDealsResponse, error) {
	if count := len(msg.DealIds); count == 0 || count > types.MaxDealsPerPinMessage {
		return nil, types.ErrInvalid.Wrapf("a message pins from 1 to %d deals, not %d", types.MaxDealsPerPinMessage, count)
	}
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	for _, id := range msg.DealIds {
		if _, err := s.ownDeal(msg.Owner, id); err != nil {
			return nil, err
		}
	}
	p, err := s.addToPin(msg.Owner, msg.Pin, msg.DealIds...)
	if err != nil {
		return nil, err
	}
	return &types.MsgPinDealsResponse{Pin: *p}, nil
}

func (m msgServer) RenewPin(ctx context.Context, msg *types.MsgRenewPin) (*types.MsgRenewPinResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	if err := s.checkRenewalEpochs(msg.Epochs); err != nil {
		return nil, err
	}
	p, err := s.existingPin(msg.Owner, msg.Pin)
	if err != nil {
		return nil, err
	}
	if err := s.book().Renew(p, msg.Epochs, types.MaxDealsPerPinMessage); err != nil {
		return nil, err
	}
	return &types.MsgRenewPinResponse{Pin: *p}, nil
}

func (m msgServer) Unpin(ctx context.Context, msg *types.MsgUnpin) (*types.MsgUnpinResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	p, err := s.existingPin(msg.Owner, msg.Pin)
	if errors.Is(err, types.ErrPinNotFound) && msg.Pin.Id == 0 {
		return &types.MsgUnpinResponse{}, nil
	} else if err != nil {
		return nil, err
	}
	if err := s.book().Remove(p, msg.Cancel, types.ReleasesPerMessage); err != nil {
		return nil, err
	}
	return &types.MsgUnpinResponse{Pin: *p}, nil
}

// drainPins lets owners take turns at having deals follow their pins.
func (s step) drainPins() error {
	return inTurns(s, "pins", s.pins.Waiting, pinTurnsPerBlock, func(owner string) string { return owner }, step.advancePins)
}

func (s step) advancePins(owner string) error {
	p, err := s.book().NextWork(owner)
	switch {
	case err != nil || p == nil:
		return err
	case p.State == types.PinCancelling:
		return s.book().Advance(p, 1)
	default:
		return s.book().Advance(p, dealsPerPinTurn)
	}
}

// prunePins takes pins off a deal that is being removed, until none or no budget is left.
func (s step) prunePins(id types.DealID, budget *uint64) error {
	taken, err := s.book().Forget(id, affords(*budget, pinPrunePrice))
	spend(budget, taken, pinPrunePrice)
	return err
}
