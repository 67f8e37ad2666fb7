package client

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/nilchain/nilchain/offchain/client/internal/read"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Restore writes the folder of a manifest, read from the given copy, to a missing
// or empty target. Within Find, a failure leads on to the manifest's next copy.
// If not nil, progress is told of the bytes fetched.
func (c *Client) Restore(
	ctx context.Context, manifest *folder.Manifest, from *Copy, target string, progress io.Writer,
) ([]Fault, error) {
	err := manifest.Resume(ctx, target, c.partialDir, from.deal.CID(), from.Ranges().Tee(progress))
	return from.Faults(), err
}

// Ranges returns what reads a folder's deals, for the methods of the manifest that the copy has. Their home is the
// copy's Holder.
func (c *Copy) Ranges() folder.RangeFunc {
	return func(ctx context.Context, deal piece.CID, offset, length uint64) (io.ReadCloser, error) {
		whole, err := c.OpenBeside(ctx, deal)
		if err != nil {
			return nil, err
		}
		return whole.NewReader(ctx, int64(offset), int64(length), DefaultReadAhead), nil
	}
}

// OpenBeside opens all of a deal that the copy refers to, such as another of its folder's. The copy's Faults then
// include that deal's. It must not be called from several goroutines.
func (c *Copy) OpenBeside(ctx context.Context, deal piece.CID) (*Copy, error) {
	if c.deal == nil {
		return nil, fmt.Errorf("%w holds the empty file", ErrNotFound)
	}
	for _, file := range append([]*read.File{c.deal}, c.beside...) {
		if file.CID() == deal {
			return &Copy{client: c.client, cid: deal, deal: file}, nil
		}
	}
	file, err := c.client.files.Open(ctx, deal.Name())
	if err != nil {
		return nil, err
	}
	c.beside = append(c.beside, file)
	return &Copy{client: c.client, cid: deal, deal: file}, nil
}

// OpenEntry opens one file of a manifest that was read from the given copy, without
// asking providers where it is. Unless the file has a deal to itself it is first
// checked as a whole; the error is folder.ErrWrongContent if the manifest is wrong.
func (c *Client) OpenEntry(
	ctx context.Context, manifest *folder.Manifest, from *Copy, entry folder.Entry,
) (_ *Copy, err error) {
	if !entry.Kind.IsFile() {
		return nil, fmt.Errorf("%q is not a file", entry.Path)
	}
	deal, offset, stored := manifest.Locate(entry, from.deal.CID())
	if !stored {
		return &Copy{client: c, cid: entry.CID, data: []byte{}}, nil
	}
	found := &Copy{client: c, cid: entry.CID, deal: from.deal, offset: int64(offset)}
	if deal != from.deal.CID() {
		if found.deal, err = c.files.Open(ctx, deal.Name()); err != nil {
			return nil, err
		}
	}
	if deal == entry.CID {
		return found, nil
	}
	if offset+entry.CID.Size > deal.Size {
		return nil, folder.ErrWrongContent
	}
	reader := found.NewReader(ctx, 0, found.Size(), read.MinParts*MinReadAhead)
	defer reader.Close()
	content := io.Reader(reader)
	if entry.CID.Size <= c.keepBytes {
		found.data = make([]byte, entry.CID.Size)
		if _, err := io.ReadFull(reader, found.data); err != nil {
			return nil, err
		}
		content = bytes.NewReader(found.data)
	}
	if cid, err := piece.Sum(content); err != nil || cid != entry.CID {
		return nil, cmp.Or(err, folder.ErrWrongContent)
	}
	return found, nil
}
