package client

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// PlanFolder plans a tree. If the options' Name points at a folder that the owner has stored, the plan
// rests on that version's deals for the files that have not changed. If that folder cannot be read, the
// tree is planned whole.
func (c *Client) PlanFolder(
	ctx context.Context, owner string, tree *folder.Tree, options PutOptions,
) (*folder.Plan, error) {
	var cid piece.CID
	read := func(found *Copy) (*folder.Manifest, error) {
		cid = found.cid
		return found.Manifest(ctx)
	}
	// Only the owner's own manifest can be trusted on where files lie.
	base, err := baseFinder{c, read, (*Inventory).recorded}.find(ctx, owner, options)
	if err != nil {
		return nil, err
	}
	if kept, same := base.Unchanged(tree); same {
		return &folder.Plan{CID: cid, Manifest: base.Manifest, Kept: kept}, nil
	}
	return tree.PlanOn(folder.Extended, base)
}

// ArchiveBase returns the private folder that the options' Name points at, for a new version to rest on. It is nil
// unless that is a deal of the owner's, in which read finds a manifest.
func (c *Client) ArchiveBase(
	ctx context.Context, owner string, options PutOptions, read func(*Copy) (*folder.Manifest, error),
) (*folder.Base, error) {
	hasOwnDeal := func(_ *Inventory, cid, home piece.CID) bool { return cid == home }
	return baseFinder{c, read, hasOwnDeal}.find(ctx, owner, options)
}

// baseFinder finds the version of a folder that a new one can rest on.
type baseFinder struct {
	client *Client
	read   func(*Copy) (*folder.Manifest, error)
	// trusted reports whether a manifest that lies in that home is the owner's.
	trusted func(inv *Inventory, cid, home piece.CID) bool
}

func (b baseFinder) find(ctx context.Context, owner string, options PutOptions) (*folder.Base, error) {
	if options.Name == "" {
		return nil, nil
	}
	ref, err := b.client.Resolve(ctx, Ref{Owner: owner, Label: options.Name})
	if errors.Is(err, ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	inv, err := b.client.Inventory(ctx, owner)
	if err != nil {
		return nil, err
	}
	sound := map[string]bool{}
	for _, d := range inv.Deals {
		sound[d.Cid] = sound[d.Cid] || d.Status.Readable() && !d.Stalled() && len(d.Slots) >= options.Slots
	}
	usable := func(deal piece.CID) bool { return sound[deal.String()] }
	var base *folder.Base
	err = b.client.FindRef(ctx, ref, func(found *Copy) error {
		manifest, err := b.read(found)
		home, _ := found.Holder()
		if manifest != nil && usable(home) && b.trusted(inv, found.cid, home) {
			base = &folder.Base{Manifest: manifest, Home: home, Usable: usable}
		}
		return err
	})
	if ctx.Err() != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	return base, nil
}

// recorded reports whether the owner has recorded a folder in a deal of that CID.
func (inv *Inventory) recorded(cid, home piece.CID) bool {
	return slices.ContainsFunc(inv.Folders, func(f types.Folder) bool {
		return f.Cid == cid.String() && inv.Deal(f.DealId).Cid == home.String()
	})
}
