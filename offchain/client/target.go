package client

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Footing is the deals on which a file or a folder rests.
type Footing struct {
	Deals    []Deal
	IsFolder bool
	// Packed is set for a file that shares its deal with others.
	Packed bool
	// Unread is set if providers did not give enough to tell a folder from a file.
	Unread bool
}

// FootingOf returns the deals of a resolved Ref, whoever owns them and whatever their status. For a file
// or a folder in an aggregate it has to read from providers.
func (c *Client) FootingOf(ctx context.Context, r Ref) (footing Footing, _ error) {
	holders := []piece.Name{r.CID}
	problem := c.FindRef(ctx, r, func(found *Copy) error {
		if home, _ := found.Holder(); home == found.cid && !r.Inside && !found.answers(ctx) {
			// Its own deals are known, though not whether it is a folder.
			footing.Unread = true
			return context.Cause(ctx)
		}
		manifest, err := found.Manifest(ctx)
		if err == nil {
			holders, footing, err = holdersOf(found, manifest, r)
		}
		return err
	})
	if problem != nil && (!isCopysFault(problem) || r.Inside) {
		return footing, problem
	}
	if problem != nil && r.Holder != nil {
		holders = append(holders, *r.Holder)
	}
	for _, holder := range holders {
		deals, err := c.DealsByCID(ctx, holder)
		if err != nil {
			return footing, err
		}
		if len(deals) == 0 && problem == nil {
			return footing, fmt.Errorf("%w holds %s, which has some of the folder's files", ErrNotFound, holder)
		}
		footing.Deals = append(footing.Deals, deals...)
	}
	// Deals that cannot be read are still worth describing.
	if len(footing.Deals) == 0 {
		return footing, cmp.Or(problem, errors.New("the file is empty, and needs no deal"))
	}
	return footing, nil
}

// answers reports whether the start of a copy that may be a manifest can be had soon.
func (c *Copy) answers(ctx context.Context) bool {
	if c.Size() < int64(folder.SniffBytes) || c.Size() > folder.MaxManifestBytes {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, c.deal.client.timeout/4)
	defer cancel()
	_, err := c.ReadAt(ctx, make([]byte, 1), 0)
	return err == nil
}

func holdersOf(found *Copy, manifest *folder.Manifest, r Ref) (holders []piece.Name, footing Footing, _ error) {
	home, stored := found.Holder()
	switch {
	case manifest == nil && r.Inside:
		return nil, footing, NotAFolder(found.cid)
	case manifest == nil && !stored:
		return nil, footing, nil
	case manifest == nil:
		return []piece.Name{home.Name()}, Footing{Packed: home != found.cid}, nil
	}
	entry, err := manifest.Resolve(r.Path)
	if err != nil {
		return nil, footing, err
	}
	holders, footing.IsFolder = []piece.Name{home.Name()}, entry.Kind == folder.Dir
	if deal, _, stored := manifest.Locate(entry, home); stored {
		return []piece.Name{deal.Name()}, Footing{Packed: deal != entry.CID}, nil
	}
	for _, deal := range manifest.Deals() {
		if footing.IsFolder {
			holders = append(holders, deal.Name())
		}
	}
	return holders, footing, nil
}

// NotAFolder is the error for a path inside a file.
func NotAFolder(cid piece.CID) error { return fmt.Errorf("%s is a file, not a folder", cid) }

// Change is what is to be done to a file's or a folder's deals.
type Change int

// The changes.
const (
	// Keeping covers extending, renewing and widening, which can harm no other folder.
	Keeping Change = iota
	StoppingRenewal
	Cancelling
)

// DealsToChange returns an owner's live deals of a resolved Ref, all of them for a folder. It sets those
// aside as spared that the change would take from the owner's other folders or named files.
func (c *Client) DealsToChange(ctx context.Context, owner string, r Ref, change Change) (deals, spared []Deal, _ error) {
	if r.Path != "" {
		return nil, nil, fmt.Errorf("%q shares deals with the rest of its folder; leave the path out", r.Path)
	}
	inv, err := c.Inventory(ctx, owner)
	if err != nil {
		return nil, nil, err
	}
	deals, isFolder := inv.under(r.CID.String())
	if !isFolder {
		footing, err := c.FootingOf(ctx, r)
		if err != nil {
			return nil, nil, err
		}
		if footing.Packed && change != Keeping {
			return nil, nil, fmt.Errorf("%s shares deal %d with other files; give that number, or its folder", r.CID, footing.Deals[0].Id)
		}
		deals = distinctLive(slices.DeleteFunc(footing.Deals, func(d Deal) bool { return d.Owner != owner }))
	}
	if len(deals) == 0 {
		return nil, nil, fmt.Errorf("%s has no live deal of %s", owner, r.CID)
	}
	if change == Keeping {
		return deals, nil, nil
	}
	needed := inv.needed(r.CID.String(), change == StoppingRenewal)
	if err := c.addUnrecorded(ctx, inv, deals, needed); err != nil {
		return nil, nil, fmt.Errorf("cannot tell which deals your other folders share: %w", err)
	}
	spared = slices.DeleteFunc(slices.Clone(deals), func(d Deal) bool { return !needed[d.Id] })
	return slices.DeleteFunc(deals, func(d Deal) bool { return needed[d.Id] }), spared, nil
}

// addUnrecorded marks those of some deals that a folder without a record needs. There can be such folders
// only from state format 1, or with more deals than a record takes.
func (c *Client) addUnrecorded(ctx context.Context, inv *Inventory, deals []Deal, needed map[types.DealID]bool) error {
	doubtful := func(d Deal) bool { return d.Ordinal == 0 || len(inv.Deals) > types.MaxFolderParts }
	if !slices.ContainsFunc(deals, func(d Deal) bool { return doubtful(d) && !needed[d.Id] }) {
		return nil
	}
	known := map[types.DealID]bool{}
	for _, f := range inv.Folders {
		known[f.DealId] = true
	}
	for _, d := range deals {
		known[d.Id] = true
	}
	parts := map[string]bool{}
	for _, d := range inv.Deals {
		if known[d.Id] || !doubtful(d) || !d.Status.Readable() {
			continue
		}
		found, err := c.partsNamedIn(ctx, d)
		if err != nil {
			return fmt.Errorf("deal %d: %w", d.Id, err)
		}
		for _, cid := range found {
			parts[cid.String()] = true
		}
	}
	for _, d := range deals {
		needed[d.Id] = needed[d.Id] || parts[d.Cid]
	}
	return nil
}

// partsNamedIn returns the further deals of every manifest that a deal is, or holds.
func (c *Client) partsNamedIn(ctx context.Context, d Deal) (parts []piece.CID, _ error) {
	name, err := piece.ParseName(d.Cid)
	if err != nil {
		return nil, err
	}
	file, err := c.Open(ctx, name)
	if err != nil {
		return nil, err
	}
	entries, data := []aggregate.Entry{{Size: aggregate.PaddedSize(d.FileSize)}}, readerAt{ctx, file}
	if layout := d.Layout.Parse(); layout.Validate(file.cid) == nil {
		index, err := aggregate.ReadIndex(data, d.FileSize, layout)
		if err != nil {
			return nil, err
		}
		least := folder.MinManifestBytes(len(index.Entries()) - 1)
		entries = append(entries, slices.DeleteFunc(slices.Clone(index.Entries()), func(e aggregate.Entry) bool { return e.Size < least })...)
	}
	for _, e := range entries {
		found, err := folder.PeekDeals(bufio.NewReader(io.NewSectionReader(data, int64(aggregate.Unpadded(e.Offset)), int64(aggregate.Unpadded(e.Size)))))
		if err != nil {
			return nil, err
		}
		parts = append(parts, found...)
	}
	return parts, nil
}
