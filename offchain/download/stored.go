package download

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

// stored is all that a download needs of a copy of a file or a folder. Its bytes are the plaintext, if it has one.
type stored interface {
	private.Source
	CID() piece.CID
	Holder() (piece.CID, bool)
	// Manifest is nil for a file.
	Manifest(ctx context.Context) (*folder.Manifest, error)
	// notAFolder is the error for a file that was asked for as a folder.
	notAFolder(ctx context.Context) error
	// deals returns the home and the reader that the methods of its manifest take.
	deals() (piece.CID, folder.RangeFunc)
	openEntry(ctx context.Context, manifest *folder.Manifest, entry folder.Entry) (private.Source, error)
	restore(ctx context.Context, manifest *folder.Manifest, target, partial string, progress io.Writer) error
}

// open decrypts if there are identities.
func open(ctx context.Context, c *client.Client, found *client.Copy, identities []age.Identity) (stored, error) {
	if len(identities) == 0 {
		return public{found, c}, nil
	}
	plain, err := private.Open(ctx, found, identities...)
	if err != nil {
		return nil, fmt.Errorf("cannot decrypt %s: %w", found.CID(), err)
	}
	return decrypted{plain, found}, nil
}

type public struct {
	*client.Copy
	client *client.Client
}

func (p public) notAFolder(ctx context.Context) error {
	err := client.NotAFolder(p.CID())
	if encrypted, _ := IsEncrypted(ctx, p); encrypted {
		return fmt.Errorf("%w, or else %w", err, ErrEncrypted)
	}
	return err
}

func (p public) deals() (piece.CID, folder.RangeFunc) {
	home, _ := p.Holder()
	return home, p.Ranges()
}

func (p public) openEntry(ctx context.Context, m *folder.Manifest, entry folder.Entry) (private.Source, error) {
	return p.client.OpenEntry(ctx, m, p.Copy, entry)
}

func (p public) restore(ctx context.Context, m *folder.Manifest, target, partial string, progress io.Writer) error {
	home, ranges := p.deals()
	return m.Resume(ctx, target, partial, home, ranges.Tee(progress))
}

type decrypted struct {
	*private.Plaintext
	found *client.Copy
}

func (p decrypted) CID() piece.CID                   { return p.found.CID() }
func (p decrypted) Holder() (piece.CID, bool)        { return p.found.Holder() }
func (p decrypted) notAFolder(context.Context) error { return client.NotAFolder(p.CID()) }

func (p decrypted) deals() (piece.CID, folder.RangeFunc) {
	return p.CID(), p.Ranges(p.CID())
}

func (p decrypted) openEntry(ctx context.Context, m *folder.Manifest, entry folder.Entry) (private.Source, error) {
	return p.OpenEntry(ctx, m, p.CID(), entry)
}

func (p decrypted) restore(ctx context.Context, m *folder.Manifest, target, partial string, progress io.Writer) error {
	return p.Restore(ctx, m, p.CID(), target, partial, progress)
}

// IsEncrypted reports whether a file starts as an encrypted one does.
func IsEncrypted(ctx context.Context, file private.Source) (bool, error) {
	reader := file.NewReader(ctx, 0, private.SniffBytes, client.MinReadAhead)
	defer reader.Close()
	start, err := io.ReadAll(reader)
	return private.IsEncrypted(start), err
}
