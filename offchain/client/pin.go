package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// ErrNoPins reports a chain that has yet to be upgraded, and so does not record why a deal is kept.
var ErrNoPins = errors.New("this chain does not record what keeps each deal")

// Pin is one of an owner's reasons to keep deals: a name, or a put without one.
type Pin struct {
	types.Pin
	// Held has the deals that it rests on, in the order of their ids.
	Held []types.PinnedDeal
	// Unfinished is set for a put that is under way, or was interrupted.
	Unfinished bool
}

// String says whose reason it is, as in "the name site".
func (p *Pin) String() string {
	switch {
	case p.Unfinished && p.Label != "":
		return "an unfinished put under " + p.Label
	case p.Unfinished:
		return "an unfinished put of " + p.Cid
	case p.Label != "":
		return "the name " + p.Label
	default:
		return "the put of " + p.Cid
	}
}

// RenewsDeal reports whether the pin has one of its deals renewed. A deal's owner can overrule the pin
// for that deal alone.
func (p *Pin) RenewsDeal(id types.DealID) bool {
	i, held := p.find(id)
	if !held || p.State == types.PinUpdating {
		return held && p.Renews()
	}
	return p.Held[i].RenewalEpochs > 0
}

func (p *Pin) find(id types.DealID) (int, bool) {
	return slices.BinarySearchFunc(p.Held, id, func(d types.PinnedDeal, id types.DealID) int {
		return cmp.Compare(d.DealId, id)
	})
}

func (p *Pin) holds(id types.DealID) bool {
	_, held := p.find(id)
	return held
}

// lacking returns those of some deals that the pin does not rest on.
func (p *Pin) lacking(ids []types.DealID) []types.DealID {
	return slices.DeleteFunc(slices.Clone(ids), p.holds)
}

// readPin returns one pin, or the zero value if there is none. With no CID it is that of what the label
// points at.
func readPin(ctx context.Context, view chainview.View, owner, label, cid string) (Pin, error) {
	response, err := view.Nilstore().Pin(ctx, &types.QueryPinRequest{Owner: owner, Label: label, Cid: cid})
	var pin Pin
	if err == nil {
		pin.Pin = response.Pin.Pin
		pin.Held, err = view.PinnedDeals(ctx, response.Pin)
	}
	if isNoPin(err) {
		return Pin{}, nil
	}
	return pin, err
}

func isNoPin(err error) bool { return chain.IsNotFound(err) || errors.Is(err, types.ErrPinNotFound) }

// readPins lists an owner's pins.
func readPins(ctx context.Context, view chainview.View, owner string) (pins []Pin, _ error) {
	listings, err := view.Pins(ctx, owner)
	if err != nil {
		return nil, err
	}
	for _, listing := range listings {
		held, err := view.PinnedDeals(ctx, listing)
		if err != nil {
			return nil, err
		}
		pins = append(pins, Pin{Pin: listing.Pin, Held: held})
	}
	return pins, nil
}

// PinsOn lists the pins that keep a deal, each with that deal alone. A chain without pins has none.
func (c *Client) PinsOn(ctx context.Context, deal Deal) ([]*Pin, error) {
	hasPins, err := c.view.HasPins(ctx)
	if err != nil || !hasPins {
		return nil, err
	}
	listings, err := c.view.DealPins(ctx, deal.Id)
	if err != nil {
		return nil, err
	}
	var pins []*Pin
	for _, listing := range listings {
		pin := &Pin{Pin: listing.Pin, Held: listing.Deals, Unfinished: deal.Status == types.DealPending}
		if pin.Label != "" {
			name, err := c.Name(ctx, pin.Owner, pin.Label)
			if err != nil {
				return nil, err
			}
			pin.Unfinished = name.Cid != pin.Cid
		}
		pins = append(pins, pin)
	}
	return pins, nil
}

// Unpin removes one of the signer's pins, if it is there. The deals on which no other pin rests stop
// renewing, and with cancel they end at once. On a chain without pins the error is ErrNoPins.
func (c *Client) Unpin(ctx context.Context, signer *chain.Signer, ref types.PinRef, cancel bool) error {
	hasPins, err := c.view.HasPins(ctx)
	if err != nil {
		return err
	}
	if !hasPins {
		return fmt.Errorf("cannot unpin: %w", ErrNoPins)
	}
	_, err = signer.Send(ctx, &types.MsgUnpin{Owner: signer.Address(), Pin: ref, Cancel: cancel})
	if errors.Is(err, types.ErrPinNotFound) {
		return nil
	}
	return err
}
