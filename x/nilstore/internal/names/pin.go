package names

import (
	"cmp"
	"errors"
	"slices"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/pins"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// dealsPerPinTurn is how many deals follow a pin in one turn of the block hook. If they are to be
	// cancelled, it is one.
	dealsPerPinTurn = 8
)

// book changes pins. It loads and saves deals itself, so no caller may save an earlier copy afterwards.
func (n *Registry) book(s *step.Step) pins.Book { return n.Pins.Open(s, pinnedChain{n, s}) }

// pinnedChain is the deals and the names, as pins see them.
type pinnedChain struct {
	n *Registry
	s *step.Step
}

func (c pinnedChain) SetRenewal(id types.DealID, epochs uint64) error {
	d, err := c.n.deals.Load(c.s, id)
	if err != nil || !d.Status.Live() || d.Renewal.GetEpochs() == epochs {
		return err
	}
	d.Renewal = nil
	if epochs > 0 {
		d.Renewal = &types.Renewal{Epochs: epochs, MaxPrice: d.Cost(epochs)}
	}
	return c.n.deals.Save(c.s, &d)
}

func (c pinnedChain) Cancel(id types.DealID) error { return c.n.terms.Cancel(c.s, id) }

func (c pinnedChain) Target(owner, label string) (string, error) {
	name, err := records.OrZero(c.n.Names.Get(c.s, collections.Join(owner, label)))
	return name.Cid, err
}

// resolvePin returns a pin's owner, label and CID as state has them.
func (n *Registry) resolvePin(s *step.Step, owner string, ref types.PinRef) (key types.Pin, err error) {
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
	key.Cid, err = pinnedChain{n, s}.Target(key.Owner, key.Label)
	if err == nil && key.Cid == "" {
		err = types.ErrPinNotFound.Wrapf("there is no name %s", key.Label)
	}
	return key, err
}

// Pin returns the pin that a message names.
func (n *Registry) Pin(s *step.Step, owner string, ref types.PinRef) (*types.Pin, error) {
	key, err := n.resolvePin(s, owner, ref)
	if err != nil {
		return nil, err
	}
	p, err := n.Pins.Find(s, key.Owner, key.Label, key.Cid)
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
func (n *Registry) makePin(s *step.Step, owner string, ref types.PinRef) (*types.Pin, error) {
	if ref.Id != 0 {
		if _, err := n.Pin(s, owner, ref); err != nil {
			return nil, err
		}
	}
	key, err := n.resolvePin(s, owner, ref)
	if err != nil {
		return nil, err
	}
	return n.book(s).Make(key.Owner, key.Label, key.Cid, false)
}

// addToPin has the pin that a message names rest on deals.
func (n *Registry) addToPin(s *step.Step, owner string, ref types.PinRef, ids ...types.DealID) (*types.Pin, error) {
	p, err := n.makePin(s, owner, ref)
	if err != nil {
		return nil, err
	}
	if p.Deals == 0 && p.Label != "" {
		if err := n.makeRoomUnderLabel(s, p); err != nil {
			return nil, err
		}
	}
	links := make([]types.PinnedDeal, len(ids))
	for i, id := range ids {
		links[i] = types.PinnedDeal{DealId: id, RenewalEpochs: p.RenewalEpochs}
	}
	return p, n.book(s).Add(p, links...)
}

// otherPins returns the pins with a name's label, oldest first, except for those of the CIDs given.
func (n *Registry) otherPins(s *step.Step, owner, label string, except ...string) ([]*types.Pin, error) {
	all, err := n.Pins.WithLabel(s, owner, label)
	others := slices.DeleteFunc(all, func(p *types.Pin) bool { return slices.Contains(except, p.Cid) })
	slices.SortFunc(others, func(a, b *types.Pin) int { return cmp.Compare(a.Id, b.Id) })
	return others, err
}

// makeRoomUnderLabel removes the oldest unfinished version of a name, if there are too many beside p.
func (n *Registry) makeRoomUnderLabel(s *step.Step, p *types.Pin) error {
	target, err := pinnedChain{n, s}.Target(p.Owner, p.Label)
	if err != nil {
		return err
	}
	drafts, err := n.otherPins(s, p.Owner, p.Label, p.Cid, target)
	if err != nil || len(drafts)+2 <= types.MaxPinsPerLabel {
		return err
	}
	return n.book(s).Replace(nil, drafts[0])
}

// PinNewDeal gives a deal its first pin.
func (n *Registry) PinNewDeal(s *step.Step, d *types.Deal, ref *types.PinRef) error {
	if ref == nil {
		return n.inferOwnPin(s, d)
	}
	_, err := n.addToPin(s, d.Owner, *ref, d.Id)
	return err
}

// PinDeals has a pin rest on more deals, whose number the caller has bounded.
func (n *Registry) PinDeals(s *step.Step, msg *types.MsgPinDeals) (*types.MsgPinDealsResponse, error) {

	for _, id := range msg.DealIds {
		if _, err := n.deals.LoadOwn(s, msg.Owner, id); err != nil {
			return nil, err
		}
	}
	p, err := n.addToPin(s, msg.Owner, msg.Pin, msg.DealIds...)
	if err != nil {
		return nil, err
	}
	return &types.MsgPinDealsResponse{Pin: *p}, nil
}

// RenewPin sets whether a pin renews.
func (n *Registry) RenewPin(s *step.Step, msg *types.MsgRenewPin) (*types.MsgRenewPinResponse, error) {
	if err := CheckRenewalEpochs(s, msg.Epochs); err != nil {
		return nil, err
	}
	p, err := n.Pin(s, msg.Owner, msg.Pin)
	if err != nil {
		return nil, err
	}
	if err := n.book(s).Renew(p, msg.Epochs, types.MaxDealsPerPinMessage); err != nil {
		return nil, err
	}
	return &types.MsgRenewPinResponse{Pin: *p}, nil
}

// Unpin removes a pin.
func (n *Registry) Unpin(s *step.Step, msg *types.MsgUnpin) (*types.MsgUnpinResponse, error) {
	p, err := n.Pin(s, msg.Owner, msg.Pin)
	if errors.Is(err, types.ErrPinNotFound) && msg.Pin.Id == 0 {
		return &types.MsgUnpinResponse{}, nil
	} else if err != nil {
		return nil, err
	}
	if err := n.book(s).Remove(p, msg.Cancel, types.ReleasesPerMessage); err != nil {
		return nil, err
	}
	return &types.MsgUnpinResponse{Pin: *p}, nil
}

// AdvancePins has more deals follow the first of an owner's pins that has changed.
func (n *Registry) AdvancePins(s *step.Step, owner string) error {
	p, err := n.book(s).NextWork(owner)
	switch {
	case err != nil || p == nil:
		return err
	case p.State == types.PinCancelling:
		return n.book(s).Advance(p, 1)
	default:
		return n.book(s).Advance(p, dealsPerPinTurn)
	}
}

// CheckRenewalEpochs refuses a renewal that is longer than any term.
func CheckRenewalEpochs(s *step.Step, epochs uint64) error {
	if epochs > s.Rules.MaxTermEpochs {
		return types.ErrInvalid.Wrapf("a renewal adds at most %d epochs, not %d", s.Rules.MaxTermEpochs, epochs)
	}
	return nil
}

// Overrule has every pin on a deal renew it as its owner has just said. A deal that renews also gets a pin of its
// own, so that it goes on renewing whatever becomes of the others.
func (n *Registry) Overrule(s *step.Step, d *types.Deal) error {
	if err := n.book(s).Overrule(d.Id, d.Renewal.GetEpochs()); err != nil || d.Renewal == nil {
		return err
	}
	return n.inferOwnPin(s, d)
}

// TakePinsOff takes up to limit pins off a deal that has ended, and returns how many that was.
func (n *Registry) TakePinsOff(s *step.Step, id types.DealID, limit int) (int, error) {
	return n.book(s).Forget(id, limit)
}
