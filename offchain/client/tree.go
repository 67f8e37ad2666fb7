package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// maxPlans is how often a tree is planned before a put gives up.
const maxPlans = 10

// errStalePlan marks a plan that rests on a deal which is gone.
var errStalePlan = errors.New("put the folder again")

// Planner plans a tree as it is now, for an owner. Client.PlanFolder is one.
type Planner func(ctx context.Context, owner string, tree *folder.Tree, options PutOptions) (*folder.Plan, error)

// PutTree plans a tree and stores it, as PlanFolder and PutFolder do. It plans afresh if another command takes
// away a deal that the plan rests on, and with SkipErrors if a file fails. Unless planned is nil, it is told of
// each plan before that is paid for.
func (c *Client) PutTree(
	ctx context.Context, signer *chain.Signer, tree *folder.Tree, options PutOptions,
	planned func(*folder.Plan, FolderQuote),
) (*folder.Plan, []*Stored, error) {
	return c.PutTreeWith(ctx, signer, tree, c.PlanFolder, options, planned)
}

// PutTreeWith is PutTree with another planner.
func (c *Client) PutTreeWith(
	ctx context.Context, signer *chain.Signer, tree *folder.Tree, planner Planner, options PutOptions,
	planned func(*folder.Plan, FolderQuote),
) (*folder.Plan, []*Stored, error) {
	name, err := namer{c, signer}.toMove(ctx, options)
	if err != nil {
		return nil, nil, err
	}
	t := &treePut{client: c, signer: signer, name: name, options: options, planned: planned}
	for attempt := 1; ; attempt++ {
		var (
			plan   *folder.Plan
			stored []*Stored
		)
		if t.salvage != nil {
			plan, err = tree.PlanOn(folder.Extended, t.salvage)
		} else {
			plan, err = planner(ctx, signer.Address(), tree, options)
		}
		if err == nil {
			stored, err = t.try(ctx, plan)
		}
		switch {
		case err == nil || attempt == maxPlans || ctx.Err() != nil:
			return plan, stored, err
		case errors.Is(err, errStalePlan):
			t.salvage = nil
		case options.SkipErrors && isFilesFault(err):
			tree.DropChanged(err)
		default:
			return plan, nil, err
		}
	}
}

// isFilesFault reports whether a put has failed because a file of its tree did.
func isFilesFault(err error) bool {
	return errors.Is(err, folder.ErrUnreadable) || errors.Is(err, ErrSourceChanged) || errors.Is(err, mdu.ErrWrongCID)
}

// treePut is the storing of one folder, by one plan or several in turn.
type treePut struct {
	client  *Client
	signer  *chain.Signer
	name    types.Name
	options PutOptions
	planned func(*folder.Plan, FolderQuote)

	// salvage has what the last plan did store, if it was a public folder's.
	salvage *folder.Base
	// created has the deals that failed plans have paid for, and drafts the pins that those have made.
	created map[types.DealID]bool
	drafts  []types.PinRef
}

func (t *treePut) try(ctx context.Context, plan *folder.Plan) (stored []*Stored, err error) {
	if err := t.cancelUnused(ctx, plan); err != nil {
		return nil, err
	}
	err = withPinning(ctx, t.client, t.signer, t.name, plan.CID.String(), func(pinning *pinning) error {
		price, err := t.client.QuoteFolder(ctx, t.signer.Address(), plan, t.options)
		if err != nil {
			return err
		}
		if t.planned != nil {
			t.planned(plan, price)
		}
		isNew := len(pinning.held) == 0
		p := &folderPut{pinning: pinning, plan: plan, options: t.options, stored: make([]*Stored, len(price.bills))}
		if stored, err = p.run(ctx, price); err != nil {
			t.noteFailure(p, isNew)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return stored, t.removeDrafts(ctx, plan)
}

func (t *treePut) noteFailure(p *folderPut, isNew bool) {
	if t.created == nil {
		t.created = map[types.DealID]bool{}
	}
	for _, id := range p.created {
		t.created[id] = true
	}
	if isNew && p.hasPins {
		t.drafts = append(t.drafts, p.ref())
	}
	done := map[string]bool{}
	for _, stored := range p.stored {
		if stored != nil {
			done[stored.Deal.Cid] = true
		}
	}
	if p.plan.Manifest != nil {
		usable := func(deal piece.CID) bool { return done[deal.String()] }
		t.salvage = &folder.Base{Manifest: p.plan.Manifest, Home: p.plan.Home().CID, Usable: usable}
	}
}

// cancelUnused gets the money back for what failed plans have begun and this one does not need, unless another
// command has come to rely on it.
func (t *treePut) cancelUnused(ctx context.Context, plan *folder.Plan) error {
	if len(t.created) == 0 {
		return nil
	}
	inv, err := t.client.Inventory(ctx, t.signer.Address())
	if err != nil {
		return err
	}
	needed := map[string]bool{}
	for _, cid := range plan.Kept {
		needed[cid.String()] = true
	}
	for _, deal := range plan.Deals {
		needed[deal.CID.String()] = true
	}
	isOthers := func(pin *Pin) bool { return !slices.Contains(t.drafts, types.PinRef{Label: pin.Label, Cid: pin.Cid}) }
	for _, d := range inv.Deals {
		if !t.created[d.Id] || needed[d.Cid] || !d.Status.Live() || slices.ContainsFunc(inv.PinsOn(d.Id), isOthers) {
			continue
		}
		_, err := t.signer.Send(ctx, &types.MsgCancelDeal{Owner: d.Owner, DealId: d.Id})
		if err != nil && !errors.Is(err, types.ErrDealStatus) {
			return fmt.Errorf("cannot cancel deal %d, which was for a file that has changed: %w", d.Id, err)
		}
	}
	return nil
}

// removeDrafts leaves the deals to the pin of the plan that has succeeded. Moving a name has done that already.
func (t *treePut) removeDrafts(ctx context.Context, plan *folder.Plan) error {
	for _, ref := range t.drafts {
		if ref.Label != "" || ref.Cid == plan.CID.String() {
			continue
		}
		if err := t.client.Unpin(ctx, t.signer, ref, false); err != nil {
			return fmt.Errorf("it is stored as %s, but the unfinished put of %s remains: %w", plan.CID, ref.Cid, err)
		}
	}
	return nil
}
