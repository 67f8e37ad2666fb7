package client

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Restore writes the folder of a manifest, read from the given copy, to a missing
// or empty target. Within Find, a failure leads on to the manifest's next copy.
// If not nil, progress is told of the bytes fetched.
func (c *Client) Restore(ctx context.Context, manifest *folder.Manifest, from *Copy, target string, progress io.Writer) ([]Fault, error) {
	files := []*File{from.deal}
	err := manifest.Resume(ctx, target, c.partialDir, from.deal.cid, func(ctx context.Context, deal piece.CID, offset, length uint64) (io.ReadCloser, error) {
		file := from.deal
		if deal != file.cid {
			var err error
			if file, err = c.Open(ctx, deal.Name()); err != nil {
				return nil, err
			}
			files = append(files, file)
		}
		reader := file.NewReader(ctx, int64(offset), int64(length), DefaultReadAhead)
		if progress == nil {
			return reader, nil
		}
		return struct {
			io.Reader
			io.Closer
		}{io.TeeReader(reader, progress), reader}, nil
	})
	var faults []Fault
	for _, file := range files {
		faults = append(faults, file.Faults()...)
	}
	return faults, err
}

// OpenEntry opens one file of a manifest that was read from the given copy, without
// asking providers where it is. Unless the file has a deal to itself it is first
// checked as a whole; the error is folder.ErrWrongContent if the manifest is wrong.
func (c *Client) OpenEntry(ctx context.Context, manifest *folder.Manifest, from *Copy, entry folder.Entry) (_ *Copy, err error) {
	if !entry.Kind.IsFile() {
		return nil, fmt.Errorf("%q is not a file", entry.Path)
	}
	deal, offset, stored := manifest.Locate(entry, from.deal.cid)
	if !stored {
		return &Copy{cid: entry.CID, data: []byte{}}, nil
	}
	found := &Copy{cid: entry.CID, deal: from.deal, offset: int64(offset)}
	if deal != from.deal.cid {
		if found.deal, err = c.Open(ctx, deal.Name()); err != nil {
			return nil, err
		}
	}
	if deal == entry.CID {
		return found, nil
	}
	if offset+entry.CID.Size > deal.Size {
		return nil, folder.ErrWrongContent
	}
	reader := found.NewReader(ctx, 0, found.Size(), minParts*MinReadAhead)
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
