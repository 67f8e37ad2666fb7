package keeper

import (
	"cmp"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// movePin has the pin follow a name that has just been set, moved or removed. The new deals are held
// before the old are let go.
func (s step) movePin(name *types.Name, previousCID string, move types.PinMove) error {
	if err := s.checkRenewalEpochs(move.RenewalEpochs); err != nil {
		return err
	}
	previous, err := s.pins.Find(s.ctx, name.Owner, name.Label, previousCID)
	if err != nil {
		return err
	}
	var next *types.Pin
	if name.Cid != "" {
		if next, err = s.takeUpPin(name, move.Id, cmp.Or(move.RenewalEpochs, previous.GetRenewalEpochs())); err != nil {
			return err
		}
	}
	if previous != nil && move.KeepPrevious && previousCID != name.Cid {
		if _, err := s.book().Relabel(previous, ""); err != nil {
			return err
		}
	}
	return s.removeOtherPins(name, next)
}

// takeUpPin gives the pin that a name now points at its renewal, and makes the pin if need be.
func (s step) takeUpPin(name *types.Name, id types.PinID, epochs uint64) (*types.Pin, error) {
	p, err := s.makePin(name.Owner, types.PinRef{Label: name.Label, Cid: name.Cid, Id: id})
	if err != nil {
		return nil, err
	}
	allFollow := p.RenewedDeals == min(epochs, 1)*p.Deals
	if p.RenewalEpochs == epochs && allFollow {
		return p, s.book().Save(p)
	}
	return p, s.book().Renew(p, epochs, types.MaxDealsPerPinMessage)
}

// removeOtherPins removes every pin with a name's label but the one that it points at, which may be nil.
// A version that is still being stored could not set the name any more.
func (s step) removeOtherPins(name *types.Name, current *types.Pin) error {
	others, err := s.otherPins(name.Owner, name.Label, name.Cid)
	if err != nil {
		return err
	}
	return s.book().Replace(current, others...)
}

// renamePin has the pin follow a name that has just got another label. Versions that were being stored
// under either label are removed.
func (s step) renamePin(formerLabel string, name *types.Name) error {
	drafts, err := s.otherPins(name.Owner, name.Label)
	if err != nil {
		return err
	}
	if err := s.book().Replace(nil, drafts...); err != nil {
		return err
	}
	p, err := s.pins.Find(s.ctx, name.Owner, formerLabel, name.Cid)
	if err != nil {
		return err
	}
	if p != nil {
		if p, err = s.book().Relabel(p, name.Label); err != nil {
			return err
		}
	}
	return s.removeOtherPins(&types.Name{Owner: name.Owner, Label: formerLabel}, p)
}
