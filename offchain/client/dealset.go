package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// DealSet is the deals on which a file or a folder rests.
type DealSet struct {
	Deals    []Deal
	IsFolder bool
	// Packed is set for a file that shares its deal with others.
	Packed bool
	// Unread is set if providers did not give enough to tell a folder from a file.
	Unread bool
}

// Footing is the earlier name of DealSet.
//
// Deprecated: Use DealSet.
type Footing = DealSet

// FootingOf is the earlier name of DealSetOf.
//
// Deprecated: Use DealSetOf.
func (c *Client) FootingOf(ctx context.Context, r Ref) (DealSet, error) { return c.DealSetOf(ctx, r) }

// DealSetOf returns the deals of a resolved Ref, whoever owns them and whatever their status. For a file
// or a folder in an aggregate it has to read from providers.
func (c *Client) DealSetOf(ctx context.Context, r Ref) (set DealSet, _ error) {
	holders := []piece.Name{r.CID}
	problem := c.FindRef(ctx, r, func(found *Copy) error {
		if home, _ := found.Holder(); home == found.cid && !r.Inside && !found.answers(ctx) {
			// Its own deals are known, though not whether it is a folder.
			set.Unread = true
			return context.Cause(ctx)
		}
		manifest, err := found.Manifest(ctx)
		if err == nil {
			holders, set, err = holdersOf(found, manifest, r)
		}
		return err
	})
	if problem != nil && (!isCopysFault(problem) || r.Inside) {
		return set, problem
	}
	if problem != nil && r.Holder != nil {
		holders = append(holders, *r.Holder)
	}
	if !set.IsFolder && !set.Packed {
		earlier, err := earlierArchives(ctx, c.view, r)
		if err != nil {
			return set, err
		}
		holders, set.IsFolder = append(holders, earlier...), len(earlier) > 0
	}
	for _, holder := range holders {
		deals, err := c.DealsByCID(ctx, holder)
		if err != nil {
			return set, err
		}
		if len(deals) == 0 && problem == nil {
			return set, fmt.Errorf("%w holds %s, which has some of the folder's files", ErrNotFound, holder)
		}
		set.Deals = append(set.Deals, deals...)
	}
	// Deals that cannot be read are still worth describing.
	if len(set.Deals) == 0 {
		return set, cmp.Or(problem, errors.New("the file is empty, and needs no deal"))
	}
	return set, nil
}

// answers reports whether the start of a copy that may be a manifest can be had soon.
func (c *Copy) answers(ctx context.Context) bool {
	if !c.mayBeManifest() {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, c.client.timeout/4)
	defer cancel()
	_, err := c.ReadAt(ctx, make([]byte, 1), 0)
	return err == nil
}

func holdersOf(found *Copy, manifest *folder.Manifest, r Ref) (holders []piece.Name, set DealSet, _ error) {
	home, stored := found.Holder()
	switch {
	case manifest == nil && r.Inside:
		return nil, set, NotAFolder(found.cid)
	case manifest == nil && !stored:
		return nil, set, nil
	case manifest == nil:
		return []piece.Name{home.Name()}, DealSet{Packed: home != found.cid}, nil
	}
	entry, err := manifest.Resolve(r.Path)
	if err != nil {
		return nil, set, err
	}
	holders, set.IsFolder = []piece.Name{home.Name()}, entry.Kind == folder.Dir
	if deal, _, stored := manifest.Locate(entry, home); stored {
		return []piece.Name{deal.Name()}, DealSet{Packed: deal != entry.CID}, nil
	}
	for _, deal := range manifest.Deals() {
		if set.IsFolder {
			holders = append(holders, deal.Name())
		}
	}
	return holders, set, nil
}

// NotAFolder is the error for a path inside a file.
func NotAFolder(cid piece.CID) error { return fmt.Errorf("%s is a file, not a folder", cid) }
