package names

import (
	"cmp"

	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// movePin has the pin follow a name that has just been set, moved or removed. The new deals are held
// before the old are let go.
func (n *Registry) movePin(s *step.Step, name *types.Name, previousCID string, move types.PinMove) error {
	if err := CheckRenewalEpochs(s, move.RenewalEpochs); err != nil {
		return err
	}
	previous, err := n.Pins.Find(s, name.Owner, name.Label, previousCID)
	if err != nil {
		return err
	}
	var next *types.Pin
	if name.Cid != "" {
		epochs := cmp.Or(move.RenewalEpochs, previous.GetRenewalEpochs())
		if next, err = n.takeUpPin(s, name, move.Id, epochs); err != nil {
			return err
		}
	}
	if previous != nil && move.KeepPrevious && previousCID != name.Cid {
		if _, err := n.book(s).Relabel(previous, ""); err != nil {
			return err
		}
	}
	return n.removeOtherPins(s, name, next)
}

// takeUpPin gives the pin that a name now points at its renewal, and makes the pin if need be.
func (n *Registry) takeUpPin(s *step.Step, name *types.Name, id types.PinID, epochs uint64) (*types.Pin, error) {
	p, err := n.makePin(s, name.Owner, types.PinRef{Label: name.Label, Cid: name.Cid, Id: id})
	if err != nil {
		return nil, err
	}
	allFollow := p.RenewedDeals == min(epochs, 1)*p.Deals
	if p.RenewalEpochs == epochs && allFollow {
		return p, n.book(s).Save(p)
	}
	return p, n.book(s).Renew(p, epochs, types.MaxDealsPerPinMessage)
}

// removeOtherPins removes every pin with a name's label but the one that it points at, which may be nil.
// A version that is still being stored could not set the name any more.
func (n *Registry) removeOtherPins(s *step.Step, name *types.Name, current *types.Pin) error {
	others, err := n.otherPins(s, name.Owner, name.Label, name.Cid)
	if err != nil {
		return err
	}
	return n.book(s).Replace(current, others...)
}

// renamePin has the pin follow a name that has just got another label. Versions that were being stored
// under either label are removed.
func (n *Registry) renamePin(s *step.Step, formerLabel string, name *types.Name) error {
	drafts, err := n.otherPins(s, name.Owner, name.Label)
	if err != nil {
		return err
	}
	if err := n.book(s).Replace(nil, drafts...); err != nil {
		return err
	}
	p, err := n.Pins.Find(s, name.Owner, formerLabel, name.Cid)
	if err != nil {
		return err
	}
	if p != nil {
		if p, err = n.book(s).Relabel(p, name.Label); err != nil {
			return err
		}
	}
	return n.removeOtherPins(s, &types.Name{Owner: name.Owner, Label: formerLabel}, p)
}
