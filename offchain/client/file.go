package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// maxReported bounds the deals that one error describes.
const maxReported = 3

// File is a stored file, open for reading. It turns to the file's other deals
// when one fails, follows slots that move, and remembers bad providers, so
// readers of one file should share it. It is safe for concurrent use and needs
// no closing.
type File struct {
	client *Client
	cid    piece.CID

	mu sync.Mutex
	// replicas is never changed in place. The first is tried first.
	replicas []*replica
}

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
	deals, err := c.readableDeals(ctx, name)
	if err != nil {
		return nil, err
	}
	var files []*File
	for _, deal := range deals {
		cid := piece.CID{Root: name.Root(), Size: deal.FileSize}
		if !name.Matches(cid) {
			return nil, fmt.Errorf("the node lists deal %d, of %d bytes, under %s", deal.Id, deal.FileSize, name)
		}
		i := slices.IndexFunc(files, func(f *File) bool { return f.cid == cid })
		if i < 0 {
			i, files = len(files), append(files, &File{client: c, cid: cid})
		}
		files[i].replicas = append(files[i].replicas, newReplica(c, cid, deal))
	}
	if _, sized := name.Size(); sized {
		return files[0], nil
	}
	return onlySize(ctx, name, files)
}

// onlySize picks among the sizes that deals claim for a v1 CID. Anyone can make
// a deal with the right root and too small a size, so each end is read first.
func onlySize(ctx context.Context, name piece.Name, files []*File) (*File, error) {
	var (
		whole []*File
		cut   error
	)
	for _, file := range files {
		n := min(file.Size(), 1)
		index := mdu.Count(file.cid.Size) - 1
		err := file.readMDU(ctx, index, make([]byte, n), mduSize(file.cid.Size, index)-int(n))
		switch {
		case errors.Is(err, transfer.ErrInconsistent) && !errors.Is(err, ErrUnavailable):
			cut = err
		case err != nil && len(files) == 1:
			return nil, err
		default:
			whole = append(whole, file)
		}
	}
	switch len(whole) {
	case 0:
		return nil, cut
	case 1:
		return whole[0], nil
	default:
		return nil, ambiguous(name, whole[0].cid, whole[1].cid)
	}
}

// readableDeals returns at least one deal, the healthiest first.
func (c *Client) readableDeals(ctx context.Context, name piece.Name) ([]types.Deal, error) {
	deals, err := c.deals(ctx, "", name.String())
	if err != nil {
		return nil, err
	}
	if len(deals) == 0 {
		return nil, unknownError{name}
	}
	latest := deals[len(deals)-1]
	deals = slices.DeleteFunc(deals, func(d types.Deal) bool { return !d.Status.Readable() })
	if len(deals) == 0 {
		return nil, fmt.Errorf("%w holds %s: deal %d is %s", ErrNotFound, name, latest.Id, latest.Status.Word())
	}
	slices.SortStableFunc(deals, func(a, b types.Deal) int { return cmp.Compare(b.Good(), a.Good()) })
	return deals, nil
}

// CID returns the file's name.
func (f *File) CID() piece.CID { return f.cid }

// Size returns the file's length in bytes.
func (f *File) Size() int64 { return int64(f.cid.Size) }

// Faults lists the providers that reads have had to do without.
func (f *File) Faults() []Fault {
	var faults []Fault
	for _, r := range f.current() {
		faults = append(faults, r.faults()...)
	}
	return faults
}

// ReadAt is io.ReaderAt's method with a context. It fetches only the blobs that
// hold those bytes, unless it has to rebuild them. After an error other than
// io.EOF, p beyond the count returned is undefined.
func (f *File) ReadAt(ctx context.Context, p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, fmt.Errorf("offset %d is negative", offset)
	}
	n := 0
	for n < len(p) {
		if offset >= f.Size() {
			return n, io.EOF
		}
		index, within := uint64(offset/mdu.UserBytes), int(offset%mdu.UserBytes)
		part := min(len(p)-n, mduSize(f.cid.Size, index)-within)
		if err := f.readMDU(ctx, index, p[n:n+part], within); err != nil {
			return n, err
		}
		n, offset = n+part, offset+int64(part)
	}
	return n, nil
}

// readMDU tries every deal, and then any that the chain has changed or added.
func (f *File) readMDU(ctx context.Context, index uint64, dst []byte, offset int) error {
	var failures failures
	tried := map[*replica]bool{}
	for _, refresh := range []bool{false, true} {
		if refresh {
			if err := f.refresh(ctx); errors.Is(err, ErrNotFound) {
				return err // The providers were right not to have it.
			} else if err != nil {
				return append(failures, err)
			}
		}
		for _, r := range f.current() {
			if tried[r] {
				continue
			}
			tried[r] = true
			err := r.read(ctx, index, dst, offset)
			switch {
			case err == nil:
				f.prefer(r)
				return nil
			case ctx.Err() != nil:
				return context.Cause(ctx)
			}
			failures = append(failures, err)
		}
	}
	return failures
}

func (f *File) current() []*replica {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.replicas
}

func (f *File) prefer(r *replica) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if i := slices.Index(f.replicas, r); i > 0 {
		f.replicas = slices.Concat([]*replica{r}, f.replicas[:i], f.replicas[i+1:])
	}
}

// refresh reads the deals again, and keeps each replica whose providers are as they were.
func (f *File) refresh(ctx context.Context) error {
	if f.client.node == nil {
		return chain.ErrUnreachable
	}
	deals, err := f.client.readableDeals(ctx, f.cid.Name())
	if err != nil {
		return err
	}
	known := map[types.DealID]*replica{}
	for _, r := range f.current() {
		known[r.deal.Id] = r
	}
	replicas := make([]*replica, len(deals))
	for i, deal := range deals {
		if replicas[i] = known[deal.Id]; replicas[i] == nil || !replicas[i].describes(ctx, &deal) {
			replicas[i] = newReplica(f.client, f.cid, deal)
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.replicas = replicas
	return nil
}

// failures is why each deal of a file could not be read, on one line.
type failures []error

func (f failures) Error() string {
	var parts []string
	for _, err := range f[:min(len(f), maxReported)] {
		parts = append(parts, err.Error())
	}
	if len(f) > maxReported {
		parts = append(parts, fmt.Sprintf("%d more failures", len(f)-maxReported))
	}
	return strings.Join(slices.Compact(parts), "; and ")
}

func (f failures) Unwrap() []error { return f }
