package client

import (
	"cmp"
	"context"
	"errors"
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
	found, err := c.node.Nilstore().Name(ctx, &types.QueryNameRequest{Owner: r.Owner, Label: r.Label})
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

// Name returns one of an owner's names. If there is none, it has only its owner and label.
func (c *Client) Name(ctx context.Context, owner, label string) (types.Name, error) {
	label, err := types.ParseLabel(label)
	if err != nil {
		return types.Name{}, err
	}
	found, err := c.node.Nilstore().Name(ctx, &types.QueryNameRequest{Owner: owner, Label: label})
	if chain.IsNotFound(err) {
		return types.Name{Owner: owner, Label: label}, nil
	}
	return found.GetName(), err
}

// SetName points a name at a CID, provided that it is still as Name returned it. Otherwise the error is
// types.ErrNameChanged.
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

// RemoveName removes a name and has its deposit returned. The data stays.
func (c *Client) RemoveName(ctx context.Context, signer *chain.Signer, label string) error {
	name, err := c.existingName(ctx, signer, label)
	if err == nil {
		_, err = signer.Send(ctx, swap(name, ""))
	}
	return err
}

// Rename gives a name another label, which must be free.
func (c *Client) Rename(ctx context.Context, signer *chain.Signer, from, to string) error {
	name, err := c.existingName(ctx, signer, from)
	if err == nil {
		_, err = signer.Send(ctx, swap(name, ""), swap(types.Name{Owner: name.Owner, Label: to}, name.Cid))
	}
	return err
}

func (c *Client) existingName(ctx context.Context, signer *chain.Signer, label string) (types.Name, error) {
	name, err := c.Name(ctx, signer.Address(), label)
	if err == nil && name.Sequence == 0 {
		err = noNameError{name.Owner, name.Label}
	}
	return name, err
}

func swap(name types.Name, cid string) *types.MsgSetName {
	return &types.MsgSetName{Owner: name.Owner, Label: name.Label, Cid: cid, PreviousSequence: name.Sequence, PreviousCid: name.Cid}
}
