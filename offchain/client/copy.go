package client

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/nilchain/nilchain/offchain/client/internal/read"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Copy is a file at one place: a deal of its own, or a part of an aggregate.
type Copy struct {
	client *Client
	cid    piece.CID
	// deal is nil for an empty file that has none.
	deal   *read.File
	offset int64
	// data, if not nil, is all of it.
	data []byte
	// trimmed is set if only an index gave its size, which then leaves out any zeros at its end.
	trimmed bool
	// beside has the other deals that have been opened through it.
	beside []*read.File
}

// CID returns the file's name.
func (c *Copy) CID() piece.CID { return c.cid }

// Size returns the file's length in bytes.
func (c *Copy) Size() int64 { return int64(c.cid.Size) }

// Faults lists the providers that reads have had to do without.
func (c *Copy) Faults() []Fault {
	if c.deal == nil {
		return nil
	}
	faults := c.deal.Faults()
	for _, file := range c.beside {
		faults = append(faults, file.Faults()...)
	}
	return exportFaults(faults)
}

// Holder returns the CID of the deals that the copy is read from: its own, or an
// aggregate's. It reports false for an empty file that has none.
func (c *Copy) Holder() (piece.CID, bool) {
	if c.deal == nil {
		return piece.CID{}, false
	}
	return c.deal.CID(), true
}

// ReadAt is as File.ReadAt.
func (c *Copy) ReadAt(ctx context.Context, p []byte, offset int64) (int, error) {
	if c.data != nil {
		return bytes.NewReader(c.data).ReadAt(p, offset)
	}
	return io.NewSectionReader(readerAt{ctx, c.deal}, c.offset, c.Size()).ReadAt(p, offset)
}

// NewReader returns verified bytes from offset: length of them, or fewer if the
// file ends first. readAhead is as for File.NewReader. The caller closes it.
func (c *Copy) NewReader(ctx context.Context, offset, length int64, readAhead int) io.ReadCloser {
	offset = min(max(offset, 0), c.Size())
	length = min(max(length, 0), c.Size()-offset)
	if c.data != nil {
		return io.NopCloser(bytes.NewReader(c.data[offset : offset+length]))
	}
	return &Reader{c.deal.NewReader(ctx, c.offset+offset, length, readAhead)}
}

func (c *Copy) mayBeManifest() bool {
	return c.Size() >= int64(folder.SniffBytes) && c.Size() <= folder.MaxManifestBytes
}

// Manifest returns the folder that the file describes, or nil for an ordinary file.
func (c *Copy) Manifest(ctx context.Context) (*folder.Manifest, error) {
	start := func(length int64) ([]byte, error) {
		reader, data := c.NewReader(ctx, 0, length, DefaultReadAhead), make([]byte, length)
		defer reader.Close()
		_, err := io.ReadFull(reader, data)
		return data, err
	}
	if !c.mayBeManifest() {
		return nil, nil
	}
	data, err := start(int64(folder.SniffBytes))
	if err != nil || !folder.MayBeManifest(data, c.cid.Size) {
		return nil, err
	}
	if data, err = start(c.Size()); err != nil {
		return nil, err
	}
	manifest, err := folder.ParseManifest(data)
	if errors.Is(err, folder.ErrNotManifest) {
		return nil, nil
	}
	return manifest, err
}

// Matching returns how many of the first size bytes of kept are the copy's from an offset on, so that a
// download can go on from there. It fetches at most the MDU in which the range starts, and may come up
// to an MDU short.
func (c *Copy) Matching(ctx context.Context, kept io.ReaderAt, offset, size int64) (matched int64, _ error) {
	size = min(size, c.Size()-offset)
	if c.data != nil || size <= 0 {
		return 0, nil
	}
	return c.deal.Matching(ctx, kept, c.offset+offset, size)
}
