package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// version is the name under which a Put stores, as it was when that began. A nil one is no name.
type version struct {
	types.Name
	// renewed says that what the name points at is being renewed.
	renewed bool
}

// beginVersion also turns renewal on if the version before has it, as the name would otherwise lapse.
func (c *Client) beginVersion(ctx context.Context, owner string, options *PutOptions) (*version, error) {
	if options.Name == "" {
		return nil, nil
	}
	name, err := c.Name(ctx, owner, options.Name)
	if err != nil || name.Cid == "" {
		return &version{Name: name}, err
	}
	inv, err := c.Inventory(ctx, owner)
	if err != nil {
		return nil, err
	}
	deals, _ := inv.under(name.Cid)
	v := &version{name, len(deals) > 0 && !slices.ContainsFunc(deals, func(d Deal) bool { return !d.Renews() })}
	options.Renew = options.Renew || v.renewed
	return v, nil
}

// endVersion moves the name, and then stops renewing the deals that only the version before needed.
func (c *Client) endVersion(ctx context.Context, signer *chain.Signer, v *version, cid piece.CID, stored *Stored) error {
	if v == nil || v.Cid == cid.String() {
		return nil
	}
	if err := c.SetName(ctx, signer, v.Name, cid); err != nil {
		return fmt.Errorf("it is stored as %s, but the name was not set: %w", cid, err)
	}
	if !v.renewed {
		return nil
	}
	inv, err := c.Inventory(ctx, v.Owner)
	if err == nil && !inv.named[v.Cid] {
		var msgs []sdk.Msg
		deals, _ := inv.under(v.Cid)
		needed := inv.needed(v.Cid, true)
		for _, d := range deals {
			if d.Renews() && !needed[d.Id] {
				msgs, stored.Retired = append(msgs, &types.MsgSetRenewal{Owner: d.Owner, DealId: d.Id}), append(stored.Retired, d.Id)
			}
		}
		err = sendAll(ctx, signer, msgs)
	}
	if err != nil {
		return fmt.Errorf("it is stored and named, but the version before, %s, is still being renewed: %w", v.Cid, err)
	}
	return nil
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
