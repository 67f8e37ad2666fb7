package files

import (
	"context"
	"fmt"
	"io"

	"filippo.io/age"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/private"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// opened is a copy of a file or a folder, public or private.
type opened struct {
	found *client.Copy
	// plain is nil unless it is being decrypted.
	plain *private.Plaintext
}

// openCopy decrypts if there are identities.
func openCopy(ctx context.Context, found *client.Copy, identities []age.Identity) (o opened, err error) {
	if o.found = found; len(identities) == 0 {
		return o, nil
	}
	if o.plain, err = private.Open(ctx, found, identities...); err != nil {
		return o, fmt.Errorf("cannot decrypt %s: %w", found.CID(), err)
	}
	return o, nil
}

func (o opened) content() private.Source {
	if o.plain != nil {
		return o.plain
	}
	return o.found
}

// manifest is nil for a file.
func (o opened) manifest(ctx context.Context) (*folder.Manifest, error) {
	if o.plain != nil {
		return o.plain.Manifest(ctx)
	}
	return o.found.Manifest(ctx)
}

// deals returns the home and the reader that the methods of its manifest take.
func (o opened) deals(progress io.Writer) (piece.CID, folder.RangeFunc) {
	if o.plain != nil {
		return o.found.CID(), o.plain.Ranges(o.found.CID(), progress)
	}
	home, _ := o.found.Holder()
	return home, o.found.Ranges(progress)
}

// notAFolder is the error for a file that was asked for as a folder.
func (o opened) notAFolder(ctx context.Context) error {
	err := client.NotAFolder(o.found.CID())
	if encrypted, _ := isEncrypted(ctx, o.found); encrypted && o.plain == nil {
		return fmt.Errorf("%w, or else it is an encrypted one, which takes --%s", err, flagDecrypt)
	}
	return err
}

func isEncrypted(ctx context.Context, found *client.Copy) (bool, error) {
	reader := found.NewReader(ctx, 0, private.SniffBytes, client.MinReadAhead)
	defer reader.Close()
	start, err := io.ReadAll(reader)
	return private.IsEncrypted(start), err
}
