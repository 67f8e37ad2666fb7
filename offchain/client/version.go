package client

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// errStalePlan marks a plan that rests on a deal which is gone.
var errStalePlan = errors.New("put the folder again")

// PutTree plans a tree and stores it, as PlanFolder and PutFolder do. If another command takes away a deal
// that the plan rests on, it plans afresh. Unless planned is nil, it is told of each plan before that is paid for.
func (c *Client) PutTree(
	ctx context.Context, signer *chain.Signer, tree *folder.Tree, options PutOptions,
	planned func(*folder.Plan, FolderQuote),
) (*folder.Plan, []*Stored, error) {
	name, err := c.nameToMove(ctx, signer, options)
	if err != nil {
		return nil, nil, err
	}
	for attempt := 1; ; attempt++ {
		plan, err := c.PlanFolder(ctx, signer.Address(), tree, options)
		if err != nil {
			return nil, nil, err
		}
		stored, err := c.putPlan(ctx, signer, name, plan, options, planned)
		if !errors.Is(err, errStalePlan) || attempt == maxAttempts {
			return plan, stored, err
		}
	}
}

// PlanFolder plans a tree. If the options' Name points at a folder that the owner has stored, the plan
// rests on that version's deals for the files that have not changed. If that folder cannot be read, the
// tree is planned whole.
func (c *Client) PlanFolder(ctx context.Context, owner string, tree *folder.Tree, options PutOptions) (*folder.Plan, error) {
	if options.Name == "" {
		return tree.Plan(folder.Extended)
	}
	ref, err := c.Resolve(ctx, Ref{Owner: owner, Label: options.Name})
	var inv *Inventory
	if err == nil {
		inv, err = c.Inventory(ctx, owner)
	}
	if err != nil && !errors.Is(err, ErrNotFound) {
		return nil, err
	}
	var (
		base *folder.Base
		same *folder.Plan
	)
	if err == nil {
		sound := map[string]bool{}
		for _, d := range inv.Deals {
			sound[d.Cid] = sound[d.Cid] || d.Status.Readable() && !d.Stalled() && len(d.Slots) >= options.Slots
		}
		usable := func(deal piece.CID) bool { return sound[deal.String()] }
		err = c.FindRef(ctx, ref, func(found *Copy) error {
			manifest, err := found.Manifest(ctx)
			// Only the owner's own manifest can be trusted on where files lie.
			if home, _ := found.Holder(); manifest != nil && usable(home) && inv.recorded(found.cid, home) {
				base = &folder.Base{Manifest: manifest, Home: home, Usable: usable}
				if tree.Same(manifest) && !slices.ContainsFunc(manifest.Deals(), func(deal piece.CID) bool { return !usable(deal) }) {
					same = &folder.Plan{CID: found.cid, Manifest: manifest, Kept: append(slices.Clone(manifest.Deals()), home)}
				}
			}
			return err
		})
	}
	if same != nil || ctx.Err() != nil {
		return same, cmp.Or(context.Cause(ctx), err)
	}
	return tree.PlanOn(folder.Extended, base)
}

// recorded reports whether the owner has recorded a folder in a deal of that CID.
func (inv *Inventory) recorded(cid, home piece.CID) bool {
	return slices.ContainsFunc(inv.Folders, func(f types.Folder) bool { return f.Cid == cid.String() && inv.Deal(f.DealId).Cid == home.String() })
}
