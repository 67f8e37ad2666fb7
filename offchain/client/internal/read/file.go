// Package read gives the verified bytes of a file that has deals of its own.
//
// A read passes through three layers:
//
//  1. A Reader cuts a range into parts of whole rows, and fetches several ahead, each in a goroutine.
//  2. A File reads each MDU from the first of its deals that can give it. When all have failed it asks the chain again,
//     and tries the deals that are new or whose providers have changed.
//  3. A replica is one of those deals. It checks a window of the chain's roots against the CID, and keeps it. Its
//     Fetcher checks a header against the roots and each blob against the header, and rebuilds blobs that do not come.
//
// Bytes are decoded straight into the buffer that ReadAt is given. A Reader owns one buffer for each part, which its
// goroutine has until the part is done, and which goes to a later part once it has been read. A File keeps only roots
// and headers.
//
// A File runs nothing between calls, and needs no closing. A Reader stops at its first error or when its context ends,
// and Close waits for its goroutines.
package read

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/nilchain/nilchain/offchain/client/internal/fault"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// ErrAmbiguous reports a v1 CID that more than one stored file has.
var ErrAmbiguous = errors.New("what is stored gives this CID more than one size")

// Ambiguous returns the ErrAmbiguous of a name that two CIDs have.
func Ambiguous(name piece.Name, a, b piece.CID) error {
	return fmt.Errorf("%w: %s; use a v2 CID, such as %s (%d bytes) or %s (%d bytes)",
		ErrAmbiguous, name, a, a.Size, b, b.Size)
}

// UnknownError reports a CID of which the chain has no deal at all.
type UnknownError struct{ Name piece.Name }

func (e UnknownError) Error() string { return fmt.Sprintf("%s holds %s", fault.ErrNotFound, e.Name) }
func (UnknownError) Unwrap() error   { return fault.ErrNotFound }

// Chain is what reading needs of the chain.
type Chain interface {
	Deals(ctx context.Context, owner, cid string) ([]types.Deal, error)
	Window(ctx context.Context, id types.DealID, index uint64) (*types.QueryWindowResponse, error)
	AllRoots(ctx context.Context, id types.DealID) ([]mdu.Roots, error)
	Sources(ctx context.Context, deal *types.Deal, known ...types.ProviderEndpoint) ([]transfer.Source, error)
}

// Fetcher is what reading needs of one deal's providers. A transfer.Fetcher is one.
type Fetcher interface {
	HeaderFrom(ctx context.Context, index uint64, roots mdu.Roots, first mdu.Slot) (*mdu.Header, error)
	Read(ctx context.Context, index uint64, header *mdu.Header, size int, dst []byte, offset int) error
	Contradiction(ctx context.Context, index uint64, header *mdu.Header, first, end int) (*kzg.Blob, int)
	Faults() []transfer.Fault
}

// Opener opens files.
type Opener struct {
	Chain      Chain
	NewFetcher func(id types.DealID, sources []transfer.Source) Fetcher
	// Mismatch makes the error for a blob of an MDU that contradicts its blob root.
	Mismatch func(id types.DealID, index uint64, blob int) error
}

// File is a stored file, open for reading. It is safe for concurrent use.
type File struct {
	opener *Opener
	cid    piece.CID

	mu sync.Mutex
	// replicas is never changed in place. The first is tried first.
	replicas []*replica
}

// Open finds the readable deals of a CID, or returns fault.ErrNotFound. It refuses a v1 CID whose deals disagree.
func (o *Opener) Open(ctx context.Context, name piece.Name) (*File, error) {
	deals, err := o.ReadableDeals(ctx, name)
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
			i, files = len(files), append(files, &File{opener: o, cid: cid})
		}
		files[i].replicas = append(files[i].replicas, newReplica(o, cid, deal))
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
		case errors.Is(err, transfer.ErrInconsistent) && !errors.Is(err, fault.ErrUnavailable):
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
		return nil, Ambiguous(name, whole[0].cid, whole[1].cid)
	}
}

// ReadableDeals returns at least one deal, the healthiest first.
func (o *Opener) ReadableDeals(ctx context.Context, name piece.Name) ([]types.Deal, error) {
	deals, err := o.Chain.Deals(ctx, "", name.String())
	if err != nil {
		return nil, err
	}
	if len(deals) == 0 {
		return nil, UnknownError{name}
	}
	latest := deals[len(deals)-1]
	deals = slices.DeleteFunc(deals, func(d types.Deal) bool { return !d.Status.Readable() })
	if len(deals) == 0 {
		return nil, fmt.Errorf("%w holds %s: deal %d is %s", fault.ErrNotFound, name, latest.Id, latest.Status.Word())
	}
	slices.SortStableFunc(deals, func(a, b types.Deal) int { return cmp.Compare(b.Good(), a.Good()) })
	return deals, nil
}

// CID returns the file's name.
func (f *File) CID() piece.CID { return f.cid }

// Size returns the file's length in bytes.
func (f *File) Size() int64 { return int64(f.cid.Size) }

// Faults lists the providers that reads have had to do without.
func (f *File) Faults() []fault.Fault {
	var faults []fault.Fault
	for _, r := range f.current() {
		faults = append(faults, r.faults()...)
	}
	return faults
}

// ReadAt is io.ReaderAt's method with a context.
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

// Layouts returns the different layouts that the file's deals record for it as an aggregate.
func (f *File) Layouts() (layouts []aggregate.Layout) {
	for _, r := range f.current() {
		layout := r.deal.Layout.Parse()
		if layout.Validate(f.cid) == nil && !slices.Contains(layouts, layout) {
			layouts = append(layouts, layout)
		}
	}
	return layouts
}

// Matching returns how many of the first size bytes of kept are the file's from an offset on. It compares up to the
// end of an MDU at a time, and fetches at most the MDU in which the range starts.
func (f *File) Matching(ctx context.Context, kept io.ReaderAt, offset, size int64) (matched int64, _ error) {
	buffer := make([]byte, mdu.UserBytes)
	for {
		at := offset + matched
		part := buffer[:mdu.UserBytes-at%mdu.UserBytes]
		if matched+int64(len(part)) > size || ctx.Err() != nil {
			return matched, context.Cause(ctx)
		}
		if n, err := kept.ReadAt(part, matched); n < len(part) {
			return matched, err
		}
		if same, err := f.has(ctx, part, at); !same || err != nil {
			return matched, err
		}
		matched += int64(len(part))
	}
}

// has compares bytes that end an MDU with the file's: a whole one by its root, and a part by fetching it.
func (f *File) has(ctx context.Context, data []byte, offset int64) (bool, error) {
	if len(data) < mdu.UserBytes {
		own := make([]byte, len(data))
		_, err := f.ReadAt(ctx, own, offset)
		return bytes.Equal(own, data), err
	}
	roots, err := f.current()[0].roots(ctx, uint64(offset/mdu.UserBytes))
	if err != nil {
		return false, err
	}
	cid, err := piece.Sum(bytes.NewReader(data))
	return cid.Root == roots.Piece, err
}

// mduSize is the number of a file's bytes that are in one of its MDUs.
func mduSize(fileSize, index uint64) int {
	return int(min(fileSize-index*mdu.UserBytes, mdu.UserBytes))
}

// readMDU tries every deal, and then any that the chain has changed or added.
func (f *File) readMDU(ctx context.Context, index uint64, dst []byte, offset int) error {
	var failures fault.Errors
	tried := map[*replica]bool{}
	for _, refresh := range []bool{false, true} {
		if refresh {
			if err := f.refresh(ctx); errors.Is(err, fault.ErrNotFound) {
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
	deals, err := f.opener.ReadableDeals(ctx, f.cid.Name())
	if err != nil {
		return err
	}
	known := map[types.DealID]*replica{}
	for _, r := range f.current() {
		known[r.deal.Id] = r
	}
	replicas := make([]*replica, len(deals))
	for i, deal := range deals {
		replicas[i] = known[deal.Id]
		if replicas[i] == nil || !replicas[i].describes(ctx, &deal) {
			replicas[i] = newReplica(f.opener, f.cid, deal)
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.replicas = replicas
	return nil
}
