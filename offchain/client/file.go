package client

import (
	"context"
	"io"

	"github.com/nilchain/nilchain/offchain/client/internal/read"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Bounds on a Reader's read-ahead.
const (
	// MinReadAhead is one row, the unit in which lost blobs are rebuilt.
	MinReadAhead = read.MinAhead
	// DefaultReadAhead suits a single large download.
	DefaultReadAhead = 4 * mdu.UserBytes
	// MaxReadAhead is the most that is used, whatever is asked for.
	MaxReadAhead = read.MaxAhead
)

// MaxRouteSize is the largest file that has a route: one whose roots a File keeps all at once.
const MaxRouteSize = read.MaxRouteSize

// Get writes a whole file to w, wherever Find finds it; for a folder, that is its
// manifest. If it fails, what it has written is a correct beginning of the file.
func (c *Client) Get(ctx context.Context, name piece.Name, w io.Writer) error {
	var written int64
	return c.Find(ctx, name, func(found *Copy) error {
		reader := found.NewReader(ctx, written, found.Size(), DefaultReadAhead)
		defer reader.Close()
		n, err := io.Copy(w, reader)
		written += n
		return err
	})
}

// Open finds the readable deals of a CID, or returns ErrNotFound. A v1 CID does
// not say how many zeros end the file, so it is refused if its deals disagree.
func (c *Client) Open(ctx context.Context, name piece.Name) (*File, error) {
	return asFile(c.files.Open(ctx, name))
}

// Route returns what OpenRoute needs to read a file while no node answers. It is good for as long as 8 of
// the file's providers stay where they are.
func (c *Client) Route(ctx context.Context, cid piece.CID) ([]byte, error) {
	return c.files.Route(ctx, cid)
}

// OpenRoute is Open without the node, which the File asks only if the route has stopped working.
func (c *Client) OpenRoute(cid piece.CID, data []byte) (*File, error) {
	return asFile(c.files.OpenRoute(cid, data))
}

// File is a stored file, open for reading. It turns to the file's other deals
// when one fails, follows slots that move, and remembers bad providers, so
// readers of one file should share it. It is safe for concurrent use and needs
// no closing.
type File struct{ file *read.File }

func asFile(file *read.File, err error) (*File, error) {
	if err != nil {
		return nil, err
	}
	return &File{file}, nil
}

// CID returns the file's name.
func (f *File) CID() piece.CID { return f.file.CID() }

// Size returns the file's length in bytes.
func (f *File) Size() int64 { return f.file.Size() }

// Faults lists the providers that reads have had to do without.
func (f *File) Faults() []Fault { return exportFaults(f.file.Faults()) }

// ReadAt is io.ReaderAt's method with a context. It fetches only the blobs that
// hold those bytes, unless it has to rebuild them. After an error other than
// io.EOF, p beyond the count returned is undefined.
func (f *File) ReadAt(ctx context.Context, p []byte, offset int64) (int, error) {
	return f.file.ReadAt(ctx, p, offset)
}

// NewReader returns a reader of length bytes from offset, or of fewer if the
// file ends first. From the first read on it fetches up to readAhead bytes ahead,
// never beyond the range, in at most 2.5 times that much memory. The caller
// closes it.
func (f *File) NewReader(ctx context.Context, offset, length int64, readAhead int) *Reader {
	return &Reader{f.file.NewReader(ctx, offset, length, readAhead)}
}

// Reader streams a range of a File. It is not safe for concurrent use.
type Reader struct{ reader *read.Reader }

// Read implements io.Reader.
func (r *Reader) Read(p []byte) (int, error) { return r.reader.Read(p) }

// WriteTo implements io.WriterTo, with one copy fewer than Read.
func (r *Reader) WriteTo(w io.Writer) (int64, error) { return r.reader.WriteTo(w) }

// Close stops the fetches that are under way. It never fails.
func (r *Reader) Close() error { return r.reader.Close() }
