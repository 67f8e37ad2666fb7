package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Name returns one of an owner's names. If there is none, it has only its owner and label.
func (c *Client) Name(ctx context.Context, owner, label string) (types.Name, error) {
	label, err := types.ParseLabel(label)
	if err != nil {
		return types.Name{}, err
	}
	found, err := c.view.Name(ctx, owner, label)
	if chain.IsNotFound(err) {
		return types.Name{Owner: owner, Label: label}, nil
	}
	return found.GetName(), err
}

// NameChange is what moving or removing a name has done.
type NameChange struct {
	// Before has the owner's deals of what the name pointed at, and After those of what it points at
	// now. Both are as they are after the change.
	Before, After []Deal
	// Kept is set if what it pointed at stays as it was, and any renewal goes on. Besides when that is
	// asked for, it is so when the chain cannot tell whether that data was also put without a name.
	Kept bool
	// Retired lists the deals that are no longer renewed.
	Retired []types.DealID
}

// MoveName points a name at what a resolved Ref leads to, and has the name's pin rest on the signer's
// deals of that. The name then renews if it did, or if a pin of the target does. What only the name kept
// stops renewing. The name must still be as Name returned it, or the error is types.ErrNameChanged.
func (c *Client) MoveName(ctx context.Context, signer *chain.Signer, name types.Name, target Ref) (NameChange, error) {
	inv, err := c.Inventory(ctx, name.Owner)
	if err != nil {
		return NameChange{}, err
	}
	h, err := account{c, inv}.holdingOf(ctx, target)
	if err != nil {
		return NameChange{}, err
	}
	p := &pinning{client: c, view: c.view, signer: signer, name: name, cid: h.cid.String(), hasPins: inv.hasPins}
	previous := cmp.Or(inv.pin(name.Label, name.Cid), &Pin{})
	moves := name.Cid != "" && name.Cid != p.cid
	h.deals = h.dealsFor(inv, previous)
	s := settlement{deals: h.deals, keepPrevious: moves && previous.Inferred}
	if epochs := inv.renewalOf(previous, p.cid, target.CID.String()); epochs > 0 {
		s.epochs = cmp.Or(previous.RenewalEpochs, epochs)
	}
	// Any message would have the chain forget that the pin is inferred, so none is sent without need.
	unchanged := !moves && previous.Inferred && len(previous.lacking(idsOf(h.deals))) == 0 &&
		(s.epochs == 0 || previous.Renews())
	if !unchanged {
		if err := p.settle(ctx, s); err != nil {
			return NameChange{}, err
		}
	}
	if !moves {
		previous = &Pin{}
	}
	kept := s.keepPrevious || moves && !inv.hasPins
	return namer{c, signer}.outcome(ctx, name.Owner, previous, kept, idsOf(h.deals))
}

// DropName removes a name with its pin, and has its deposit returned. What only the name kept stops
// renewing and runs to the end of its term, unless keep is set.
func (c *Client) DropName(ctx context.Context, signer *chain.Signer, label string, keep bool) (NameChange, error) {
	previous, kept, err := namer{c, signer}.remove(ctx, label, keep)
	if err != nil {
		return NameChange{}, err
	}
	return namer{c, signer}.outcome(ctx, signer.Address(), &previous, kept, nil)
}

// RemoveName removes a name and has its deposit returned. The data stays, and any renewal goes on.
func (c *Client) RemoveName(ctx context.Context, signer *chain.Signer, label string) error {
	_, _, err := namer{c, signer}.remove(ctx, label, true)
	return err
}

// namer reads and changes a signer's names.
type namer struct {
	client *Client
	signer *chain.Signer
}

// existing returns a name that is to be changed, and whether the chain has pins.
func (n namer) existing(ctx context.Context, label string) (_ types.Name, hasPins bool, _ error) {
	name, err := n.client.Name(ctx, n.signer.Address(), label)
	if err != nil {
		return name, false, err
	}
	if name.Sequence == 0 {
		return name, false, noNameError{name.Owner, name.Label}
	}
	hasPins, err = n.client.view.HasPins(ctx)
	return name, hasPins, err
}

// toMove returns the name that a put is to move, or the zero value if it has none.
func (n namer) toMove(ctx context.Context, options PutOptions) (types.Name, error) {
	if options.Name == "" {
		return types.Name{}, nil
	}
	return n.client.Name(ctx, n.signer.Address(), options.Name)
}

func (n namer) remove(ctx context.Context, label string, keep bool) (previous Pin, kept bool, _ error) {
	name, hasPins, err := n.existing(ctx, label)
	if err != nil {
		return previous, false, err
	}
	msg := swap(name, "")
	if hasPins {
		previous, err = readPin(ctx, n.client.view, name.Owner, name.Label, name.Cid)
		if err != nil {
			return previous, false, err
		}
		msg.Pin = &types.PinMove{KeepPrevious: keep || previous.Inferred}
	}
	_, err = n.signer.Send(ctx, msg)
	return previous, !hasPins || msg.Pin.KeepPrevious && previous.Id != 0, err
}

// outcome describes a change that has been made.
func (n namer) outcome(
	ctx context.Context, owner string, previous *Pin, kept bool, after []types.DealID,
) (NameChange, error) {
	inv, err := n.client.Inventory(ctx, owner)
	if err != nil {
		return NameChange{}, fmt.Errorf("the name has been changed, but its deals cannot be listed: %w", err)
	}
	change := NameChange{Before: distinctLive(inv.DealsHeld(previous)), Kept: kept, Retired: inv.retired(previous)}
	for _, id := range after {
		change.After = append(change.After, inv.Deal(id))
	}
	return change, nil
}

// SetName points a name at a CID, provided that it is still as Name returned it. Otherwise the error is
// types.ErrNameChanged. It does not look for the data, and stops no renewal: MoveName does both.
func (c *Client) SetName(ctx context.Context, signer *chain.Signer, name types.Name, cid piece.CID) error {
	if name.Cid == cid.String() {
		return nil
	}
	_, err := signer.Send(ctx, swap(name, cid.String()))
	// A rival may have wanted the same.
	if errors.Is(err, types.ErrNameChanged) {
		if now, _ := c.Name(ctx, name.Owner, name.Label); now.Cid == cid.String() {
			return nil
		}
	}
	return err
}

// Rename gives a name, with its pin, another label, which must be free.
func (c *Client) Rename(ctx context.Context, signer *chain.Signer, from, to string) error {
	name, hasPins, err := namer{c, signer}.existing(ctx, from)
	if err != nil {
		return err
	}
	msgs := []sdk.Msg{&types.MsgRenameName{Owner: name.Owner, Label: name.Label, NewLabel: to}}
	if !hasPins {
		msgs = []sdk.Msg{swap(name, ""), swap(types.Name{Owner: name.Owner, Label: to}, name.Cid)}
	}
	_, err = signer.Send(ctx, msgs...)
	return err
}

func swap(name types.Name, cid string) *types.MsgSetName {
	return &types.MsgSetName{
		Owner: name.Owner, Label: name.Label, Cid: cid, PreviousSequence: name.Sequence, PreviousCid: name.Cid,
	}
}
