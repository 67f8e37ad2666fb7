package client

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Ref is what a user calls stored data: a CID, ADDRESS/LABEL, or a label of their own, and then any
// path inside that folder.
type Ref struct {
	// CID is set by Resolve if there is a label.
	CID piece.Name
	// Owner is empty for the user's own label, and must then be set before Resolve.
	Owner, Label string
	// Path is relative. Inside is set if there was one, even an empty one after a slash.
	Path   string
	Inside bool
	// Holder, if not nil, is an aggregate that is said to hold the CID.
	Holder *piece.Name
}

// ParseRef reads a Ref.
func ParseRef(text string) (r Ref, _ error) {
	head, rest, more := strings.Cut(strings.TrimSpace(text), "/")
	var notCID error
	if r.CID, notCID = piece.ParseName(head); notCID == nil {
		r.Path, r.Inside = rest, more
		return r, nil
	}
	lower := strings.ToLower(head)
	if strings.HasPrefix(lower, "baga6ea4sea") || strings.HasPrefix(lower, "bafkzc") {
		return r, notCID
	}
	if owner, err := types.CanonicalAddress("owner", head); err == nil {
		r.Owner = owner
		head, rest, more = strings.Cut(rest, "/")
	}
	var err error
	if r.Label, err = types.ParseLabel(head); err != nil && r.Owner == "" {
		return r, notCID
	}
	r.Path, r.Inside = rest, more
	return r, err
}

// Resolve looks a Ref's label up, if it has one. The error is ErrNotFound if there is no such name.
func (c *Client) Resolve(ctx context.Context, r Ref) (Ref, error) {
	if r.Label == "" {
		return r, nil
	}
	found, err := c.view.Name(ctx, r.Owner, r.Label)
	if chain.IsNotFound(err) {
		return r, noNameError{r.Owner, r.Label}
	} else if err != nil {
		return r, err
	}
	if holder, err := piece.ParseName(found.Holder); err == nil && found.Holder != found.Name.Cid {
		r.Holder = &holder
	}
	r.CID, err = piece.ParseName(found.Name.Cid)
	return r, err
}

type noNameError struct{ owner, label string }

func (e noNameError) Error() string { return fmt.Sprintf("%s has no name %q", e.owner, e.label) }
func (noNameError) Unwrap() error   { return ErrNotFound }

// FindRef is Find for a resolved Ref's CID. If that has a holder, nobody is asked unless it fails.
func (c *Client) FindRef(ctx context.Context, r Ref, use func(*Copy) error) error {
	if r.Holder != nil {
		if err := c.FindIn(ctx, r.CID, *r.Holder, use); !isCopysFault(err) || ctx.Err() != nil {
			return err
		}
	}
	return c.Find(ctx, r.CID, use)
}

// FindFile is FindRef that also follows the Ref's path, which must lead to a file or to the folder's top.
func (c *Client) FindFile(ctx context.Context, r Ref, use func(*Copy) error) error {
	return c.FindRef(ctx, r, func(found *Copy) error {
		if !r.Inside {
			return use(found)
		}
		manifest, err := found.Manifest(ctx)
		if manifest == nil {
			return cmp.Or(err, NotAFolder(found.cid))
		}
		entry, err := manifest.Resolve(r.Path)
		if err == nil && entry.Path != "" {
			found, err = c.OpenEntry(ctx, manifest, found, entry)
		}
		if err != nil {
			return err
		}
		return use(found)
	})
}
