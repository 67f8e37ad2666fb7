package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nilchain/nilchain/offchain/client/internal/read"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// ErrUnlisted is the ErrNotFound of a file that may still lie in an aggregate, further down than providers list.
var ErrUnlisted = errors.New("providers list only 8,192 files for each MDU of an aggregate")

// ErrInconclusive marks the failure of a search that heard from too few providers to rule out an aggregate.
var ErrInconclusive = errors.New("too few providers have answered")

// inconclusiveError is an error that also matches ErrInconclusive.
type inconclusiveError struct{ error }

func (e inconclusiveError) Unwrap() []error { return []error{e.error, ErrInconclusive} }

func unlisted(name piece.Name) error {
	return fmt.Errorf("%w as far as providers can tell; %w, so a file of a large folder may have to be asked for "+
		"as FOLDER/path", read.UnknownError{Name: name}, ErrUnlisted)
}

// FindInFolders is Find for a file that providers do not list. It reads the manifests of those of an owner's
// public folders that have enough files for that, the latest first.
func (c *Client) FindInFolders(ctx context.Context, owner string, name piece.Name, use func(*Copy) error) error {
	inv, err := c.Inventory(ctx, owner)
	if err != nil {
		return err
	}
	for _, f := range slices.Backward(inv.Folders) {
		if f.Files < transfer.ListedPerMDU || isUnreadable(inv.Deal(f.DealId)) {
			continue
		}
		var file *Copy
		err := c.FindRef(ctx, inv.refOf(f.Cid), func(found *Copy) error {
			manifest, err := found.Manifest(ctx)
			if manifest == nil {
				return err
			}
			isFile := func(e folder.Entry) bool { return e.Kind.IsFile() && name.Matches(e.CID) }
			if i := slices.IndexFunc(manifest.Entries(), isFile); i >= 0 {
				file, err = c.OpenEntry(ctx, manifest, found, manifest.Entries()[i])
			}
			return err
		})
		if err == nil && file != nil {
			return use(file)
		} else if err != nil && !isCopysFault(err) {
			return err
		}
	}
	return unlisted(name)
}
