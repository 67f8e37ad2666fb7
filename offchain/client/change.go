package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Change is what is to be done to a file's or a folder's deals.
type Change int

// The changes.
const (
	// Keeping covers extending, renewing and widening, which can harm no other folder.
	Keeping Change = iota
	StoppingRenewal
	Cancelling
)

// ErrKept reports data that only other pins keep, so that there is nothing to stop or to cancel.
var ErrKept = errors.New("nothing was changed")

// PinChange is a change to a pin that has yet to be sent. Its lists say what is expected: the chain
// decides what is spared when it runs the messages.
type PinChange struct {
	// Transactions may run in any order, and more than once.
	Transactions [][]sdk.Msg
	// Deals are changed. Spared ones are not, because of the Keepers.
	Deals, Spared []Deal
	Keepers       []*Pin
}

// DealsToChange returns an owner's live deals of a resolved Ref, all of them for a folder. It sets those
// aside as spared that another pin needs: any but that of the Ref's name, or of a put of its CID without
// a name. A chain without pins can answer only for Keeping; otherwise the error is ErrNoPins.
func (c *Client) DealsToChange(
	ctx context.Context, owner string, r Ref, change Change,
) (deals, spared []Deal, _ error) {
	s, err := newSubject(ctx, c, owner, r)
	if err != nil {
		return nil, nil, err
	}
	if change == Keeping {
		deals, err = s.liveDeals(ctx)
		return deals, nil, err
	}
	plan, err := s.planRelease(ctx, change)
	if errors.Is(err, ErrKept) {
		err = nil
	}
	return plan.Deals, plan.Spared, err
}

// PlanRenewal plans to have a resolved Ref renewed by some epochs at a time, or with 0 no longer. For one
// of the owner's names it changes that name's pin. For a CID it changes the pin that has no name, and
// makes that if it is to renew; if there is none to stop, and others renew the data, the error is ErrKept.
func (c *Client) PlanRenewal(ctx context.Context, owner string, r Ref, epochs uint64) (PinChange, error) {
	s, err := newSubject(ctx, c, owner, r)
	if err != nil {
		return PinChange{}, err
	}
	if epochs == 0 {
		return s.planRelease(ctx, StoppingRenewal)
	}
	return s.planRenewal(ctx, epochs)
}

// PlanCancel plans to remove the pin that PlanRenewal would change, and to cancel the deals on which no
// other rests. A name stays, and keeps nothing.
func (c *Client) PlanCancel(ctx context.Context, owner string, r Ref) (PinChange, error) {
	s, err := newSubject(ctx, c, owner, r)
	if err != nil {
		return PinChange{}, err
	}
	return s.planRelease(ctx, Cancelling)
}

// PlanCancelUnfinished is PlanCancel for the unfinished puts under a Ref's label, or else of its CID. The
// Ref need not be resolved.
func (c *Client) PlanCancelUnfinished(ctx context.Context, owner string, r Ref) (PinChange, error) {
	s, err := newSubject(ctx, c, owner, r)
	if err != nil {
		return PinChange{}, err
	}
	if !s.inv.hasPins {
		return PinChange{}, fmt.Errorf("%w; give a deal's number", ErrNoPins)
	}
	var (
		pins  []*Pin
		deals []Deal
		msgs  [][]sdk.Msg
	)
	for i := range s.inv.Pins {
		pin := &s.inv.Pins[i]
		if pin.Unfinished && (r.Label == "" && pin.Cid == s.cid || s.label != "" && pin.Label == s.label) {
			pins, deals = append(pins, pin), append(deals, s.inv.DealsHeld(pin)...)
			msgs = append(msgs, []sdk.Msg{&types.MsgUnpin{Owner: owner, Pin: pin.Ref(), Cancel: true}})
		}
	}
	if len(pins) == 0 {
		return PinChange{}, fmt.Errorf("%s has no unfinished put of %s", owner, s)
	}
	plan := s.inv.spare(distinctLive(deals), pins, Cancelling)
	plan.Transactions = msgs
	return plan, nil
}

// subject is the file or the folder that an owner wants changed.
type subject struct {
	account
	owner string
	ref   Ref
	// label is empty unless the Ref is one of the owner's own names. With cid it says which pin is meant.
	label, cid string
}

func newSubject(ctx context.Context, c *Client, owner string, r Ref) (*subject, error) {
	if r.Path != "" {
		return nil, fmt.Errorf("%q shares deals with the rest of its folder; leave the path out", r.Path)
	}
	inv, err := c.Inventory(ctx, owner)
	if err != nil {
		return nil, err
	}
	r.CID, r.Inside = inv.exact(r.CID), false
	s := &subject{account: account{c, inv}, owner: owner, ref: r, cid: r.CID.String()}
	if strings.EqualFold(r.Owner, owner) {
		s.label = r.Label
	}
	return s, nil
}

func (s *subject) String() string {
	if s.ref.Label != "" {
		return s.ref.Label
	}
	return s.cid
}

func (s *subject) noDeals() error { return fmt.Errorf("%s has no live deal of %s", s.owner, s) }

// liveDeals returns the owner's deals of the subject, even if it has lost some.
func (s *subject) liveDeals(ctx context.Context) ([]Deal, error) {
	deals, isFolder := s.inv.under(s.cid)
	if isFolder {
		// A pin may rest on a deal that has taken the place of one in the folder's record.
		for i := range s.inv.Pins {
			if pin := &s.inv.Pins[i]; pin.Cid == s.cid && !pin.Unfinished {
				deals = append(deals, s.inv.DealsHeld(pin)...)
			}
		}
	} else {
		set, err := s.client.DealSetOf(ctx, s.ref)
		if err != nil {
			return nil, err
		}
		deals = slices.DeleteFunc(set.Deals, func(d Deal) bool { return d.Owner != s.owner })
	}
	if deals = distinctLive(deals); len(deals) == 0 {
		return nil, s.noDeals()
	}
	return deals, nil
}

func (s *subject) planRenewal(ctx context.Context, epochs uint64) (plan PinChange, err error) {
	if !s.inv.hasPins {
		plan.Deals, err = s.liveDeals(ctx)
		msgs := make([]sdk.Msg, len(plan.Deals))
		for i, d := range plan.Deals {
			msgs[i] = &types.MsgSetRenewal{Owner: s.owner, DealId: d.Id, Epochs: epochs}
		}
		plan.Transactions = slices.Collect(slices.Chunk(msgs, BatchMessages))
		return plan, err
	}
	plan.Deals, err = s.dealsToRenew(ctx)
	if err != nil {
		return plan, err
	}
	ids := idsOf(plan.Deals)
	if pin := s.inv.pin(s.label, s.cid); pin != nil && s.label != "" {
		ids = pin.lacking(ids)
	}
	renew := &types.MsgRenewPin{Owner: s.owner, Pin: s.pinRef(), Epochs: epochs}
	for batch := range slices.Chunk(ids, types.MaxDealsPerPinMessage) {
		hold := &types.MsgPinDeals{Owner: s.owner, Pin: types.PinRef{Label: s.label, Cid: s.cid}, DealIds: batch}
		plan.Transactions = append(plan.Transactions, []sdk.Msg{hold, renew})
	}
	if len(ids) == 0 {
		plan.Transactions = [][]sdk.Msg{{renew}}
	}
	return plan, nil
}

// dealsToRenew refuses a folder that lacks some of its files, as after an interrupted put.
func (s *subject) dealsToRenew(ctx context.Context) ([]Deal, error) {
	if pin := s.inv.pin(s.label, s.cid); pin != nil {
		deals := distinctLive(s.inv.DealsHeld(pin))
		if len(deals) == 1 && deals[0].Cid == s.cid && !deals[0].Status.Readable() {
			return deals, nil
		}
	}
	h, err := s.holdingOf(ctx, s.ref)
	if rest, _ := s.inv.under(s.cid); err != nil && len(rest) > 0 {
		return nil, fmt.Errorf("%w; to renew what is left, give the numbers of its deals: %s", err, ListDeals(rest))
	}
	if err != nil {
		return nil, err
	}
	if len(h.deals) == 0 {
		return nil, s.noDeals()
	}
	s.cid = h.cid.String()
	return h.dealsFor(s.inv, s.inv.pin(s.label, s.cid)), nil
}

// pinRef follows a name, so that a change applies to whatever that points at when the chain runs it.
func (s *subject) pinRef() types.PinRef {
	if s.label != "" {
		return types.PinRef{Label: s.label}
	}
	return types.PinRef{Cid: s.cid}
}

// planRelease plans to stop or to cancel. With ErrKept the plan still says what is spared.
func (s *subject) planRelease(ctx context.Context, change Change) (PinChange, error) {
	if !s.inv.hasPins {
		deals, err := s.liveDeals(ctx)
		if err != nil {
			return PinChange{}, err
		}
		return PinChange{}, fmt.Errorf("%w, so other files may need those of %s; give the number of each: %s",
			ErrNoPins, s, ListDeals(deals))
	}
	pin := s.inv.pin(s.label, s.cid)
	deals, home, err := s.dealsToRelease(ctx, pin)
	if err != nil {
		return PinChange{}, err
	}
	if names := s.inv.labelsOf(s.cid); pin == nil && s.label == "" && len(names) > 0 {
		return PinChange{Spared: deals}, fmt.Errorf("only your names keep %s, so %w; give the name instead: %s",
			s, ErrKept, strings.Join(names, ", "))
	}
	var (
		pins []*Pin
		msgs []sdk.Msg
	)
	if pin != nil && (len(distinctLive(s.inv.DealsHeld(pin))) > 0 || change == StoppingRenewal && pin.Renews()) {
		pins, msgs = append(pins, pin), append(msgs, s.release(s.pinRef(), change))
	}
	if own := s.manifestsPin(home); own != nil {
		pins, msgs = append(pins, own), append(msgs, s.release(own.Ref(), change))
	}
	plan := s.inv.spare(deals, pins, change)
	if s.inv.unrecordedMayNeed(plan.Deals, deals, home, change) {
		return PinChange{Spared: deals}, fmt.Errorf("a folder of state format 1, which has no record, may need the "+
			"deals of %s, so %w; if none does, give the number of each: %s", s, ErrKept, ListDeals(plan.Deals))
	}
	switch {
	case len(msgs) > 0:
		plan.Transactions = [][]sdk.Msg{msgs}
	case s.label == "" && len(plan.Deals) > 0:
		plan.Transactions = s.releaseUnpinned(plan.Deals, change)
	case len(plan.Spared) > 0:
		plan.Deals = nil
		return plan, fmt.Errorf("the deals of %s (%s) are kept by %s, so %w",
			s, ListDeals(plan.Spared), ListPins(plan.Keepers), ErrKept)
	case s.label != "":
		return PinChange{}, fmt.Errorf("the name %s keeps none of your live deals", s.label)
	default:
		return PinChange{}, s.noDeals()
	}
	return plan, nil
}

// releaseUnpinned is for deals of which no pin is left, such as an earlier version's. A pin that lasts for
// one transaction has the chain decide what to spare.
func (s *subject) releaseUnpinned(deals []Deal, change Change) (transactions [][]sdk.Msg) {
	for batch := range slices.Chunk(idsOf(deals), BatchMessages) {
		hold := &types.MsgPinDeals{Owner: s.owner, Pin: s.pinRef(), DealIds: batch}
		release := &types.MsgUnpin{Owner: s.owner, Pin: s.pinRef(), Cancel: change == Cancelling}
		transactions = append(transactions, []sdk.Msg{hold, release})
	}
	return transactions
}

func (s *subject) release(ref types.PinRef, change Change) sdk.Msg {
	if change == Cancelling {
		return &types.MsgUnpin{Owner: s.owner, Pin: ref, Cancel: true}
	}
	return &types.MsgRenewPin{Owner: s.owner, Pin: ref}
}

// dealsToRelease returns the subject's live deals and, for a folder, the CID of the one with its manifest.
// It reads only what may be a folder without a record. The pin may be nil.
func (s *subject) dealsToRelease(ctx context.Context, pin *Pin) (deals []Deal, home string, _ error) {
	deals, isFolder := s.inv.under(s.cid)
	if pin != nil {
		deals = distinctLive(s.inv.DealsHeld(pin))
	}
	for _, f := range s.inv.Folders {
		if f.Cid == s.cid {
			home = s.inv.Deal(f.DealId).Cid
		}
	}
	unknown := len(deals) == 0 || isOfFormat1(deals[0])
	if isFolder || !unknown || pin == nil && s.label != "" || pin != nil && pin.Unfinished {
		return deals, home, nil
	}
	h, err := s.holdingOf(ctx, s.ref)
	switch {
	case err != nil && (pin != nil || len(deals) > 0):
		// What cannot be read must still be possible to end.
		return deals, "", context.Cause(ctx)
	case err != nil:
		return nil, "", err
	case h.packed && pin == nil && len(h.deals) > 0 && !s.inv.named[s.cid]:
		return nil, "", fmt.Errorf("%s shares deal %d with other files; give that number, or its folder",
			s, h.deals[0].Id)
	}
	if pin == nil && len(deals) == 0 {
		s.cid = h.cid.String()
	}
	return distinctLive(append(deals, h.deals...)), h.home, nil
}

// manifestsPin returns the pin that the chain has inferred for the deal with an unnamed folder's manifest,
// or nil. A folder that had no record has such a pin on each of its deals. Only this one surely stands
// for that folder alone: the others may be files that were put by themselves, or parts of other folders.
func (s *subject) manifestsPin(home string) *Pin {
	pin := s.inv.pin("", home)
	if pin == nil || !pin.Inferred || home == s.cid || s.inv.named[s.cid] {
		return nil
	}
	return pin
}

func isOfFormat1(d Deal) bool { return d.Ordinal == 0 }

// unrecordedMayNeed reports whether a change could harm a folder of state format 1, of which neither a pin
// nor a record tells. It could if it takes a deal of that time, other than the home of the subject's own
// manifest, and the owner has another beyond the subject's in which such a folder's manifest may lie.
func (inv *Inventory) unrecordedMayNeed(taken, subjects []Deal, home string, change Change) bool {
	atStake := func(d Deal) bool { return isOfFormat1(d) && (change == Cancelling || d.Renews()) }
	if !slices.ContainsFunc(taken, func(d Deal) bool { return atStake(d) && d.Cid != home }) {
		return false
	}
	known := map[types.DealID]bool{}
	for _, d := range subjects {
		known[d.Id] = true
	}
	for _, f := range inv.Folders {
		known[f.DealId] = true
	}
	return slices.ContainsFunc(inv.Deals, func(d Deal) bool { return atStake(d) && d.Status.Live() && !known[d.Id] })
}

// spare sorts deals by whether any pin but some that are changed keeps them from the change.
func (inv *Inventory) spare(deals []Deal, changed []*Pin, change Change) (plan PinChange) {
	listed := map[*Pin]bool{}
	for _, d := range deals {
		keepers := slices.DeleteFunc(inv.PinsOn(d.Id), func(pin *Pin) bool {
			return slices.Contains(changed, pin) || change == StoppingRenewal && !pin.RenewsDeal(d.Id)
		})
		if len(keepers) == 0 {
			plan.Deals = append(plan.Deals, d)
			continue
		}
		plan.Spared = append(plan.Spared, d)
		for _, pin := range keepers {
			if !listed[pin] {
				plan.Keepers, listed[pin] = append(plan.Keepers, pin), true
			}
		}
	}
	return plan
}

// ListDeals gives the numbers of the first few of some deals, for a message.
func ListDeals(deals []Deal) string { return listSome(idsOf(deals), 20) }

// ListPins describes the first few of some pins, for a message.
func ListPins(pins []*Pin) string { return listSome(pins, 3) }

func listSome[T fmt.Stringer](all []T, most int) string {
	var words []string
	for _, one := range all[:min(len(all), most)] {
		words = append(words, one.String())
	}
	if len(all) > most {
		words = append(words, fmt.Sprintf("and %d more", len(all)-most))
	}
	return strings.Join(words, ", ")
}
