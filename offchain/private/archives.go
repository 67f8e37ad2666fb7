package private

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/nilchain/nilchain/internal/staging"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Manifest returns the folder of which the plaintext is the archive, or nil for an ordinary file.
func (p *Plaintext) Manifest(ctx context.Context) (*folder.Manifest, error) {
	return folder.ReadArchiveManifest(p.length, func(offset, length int64) ([]byte, error) {
		return readRange(ctx, p, offset, length)
	})
}

// Restore writes the folder of the plaintext's manifest to a missing or empty target. The name is the
// ciphertext's, and partial and progress are as for the client's Config.PartialDir and Restore.
func (p *Plaintext) Restore(
	ctx context.Context, manifest *folder.Manifest, name piece.CID, target, partial string, progress io.Writer,
) error {
	err := manifest.Resume(ctx, target, partial, name, p.Ranges(name).Tee(progress))
	if kept, ok := errors.AsType[*staging.SuspendedError](err); ok && errors.Is(err, ErrTampered) {
		// No second try would get further.
		return errors.Join(kept.Cause, os.RemoveAll(kept.Path))
	}
	return err
}

// Ranges returns what reads the plaintext of a folder's archives, for the methods of its manifest. The name is
// this archive's ciphertext's, and is their home.
func (p *Plaintext) Ranges(name piece.CID) folder.RangeFunc {
	opened := map[piece.CID]*Plaintext{name: p}
	return func(ctx context.Context, deal piece.CID, offset, length uint64) (_ io.ReadCloser, err error) {
		if opened[deal] == nil {
			if opened[deal], err = p.earlier(ctx, deal); err != nil {
				return nil, err
			}
		}
		if offset+length > uint64(opened[deal].Size()) {
			return nil, folder.ErrWrongContent
		}
		return opened[deal].NewReader(ctx, int64(offset), int64(length), client.DefaultReadAhead), nil
	}
}

// OpenEntry opens one file of the plaintext's manifest. The name is as for Ranges.
func (p *Plaintext) OpenEntry(
	ctx context.Context, manifest *folder.Manifest, name piece.CID, entry folder.Entry,
) (_ *Plaintext, err error) {
	archive := p
	deal, offset, stored := manifest.Locate(entry, name)
	if stored && deal != name {
		if archive, err = p.earlier(ctx, deal); err != nil {
			return nil, err
		}
	}
	part := archive.Section(int64(offset), int64(entry.CID.Size))
	if uint64(part.Size()) != entry.CID.Size {
		return nil, folder.ErrWrongContent
	}
	return part, nil
}

// earlier opens an archive on which this one rests, on the same network and with the same identities.
func (p *Plaintext) earlier(ctx context.Context, cid piece.CID) (*Plaintext, error) {
	own, stored := p.source.(*client.Copy)
	if !stored {
		return nil, fmt.Errorf("the folder also lies in %s, so it must be opened from a client's copy", cid)
	}
	found, err := own.OpenBeside(ctx, cid)
	if err != nil {
		return nil, fmt.Errorf("some of the folder lies in an earlier archive: %w", err)
	}
	return Open(ctx, found, p.identities...)
}
