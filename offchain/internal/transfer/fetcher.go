package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// ErrInconsistent reports a deal whose owner committed things that contradict
// each other. No provider is to blame, and asking again will not help.
var ErrInconsistent = errors.New("the deal contradicts itself")

// Fetcher gets verified data of one deal from its providers. It asks for no
// more than is wanted while they are healthy, rebuilds around those that are
// not, and remembers them. It is safe for concurrent use.
//
// When too many fail, the error is an *UnavailableError.
type Fetcher struct {
	// Pace may be set before the first use.
	Pace Pace

	client    *Client
	committer kzg.Committer
	deal      uint64
	sources   []Source
	health    Health[int]
}

// NewFetcher returns a Fetcher that asks the given sources, in slot order. It
// uses the committer only to check parity blobs.
func NewFetcher(client *Client, committer kzg.Committer, deal uint64, sources []Source) *Fetcher {
	sources = sources[:min(len(sources), mdu.MaxSlots)]
	return &Fetcher{client: client, committer: committer, deal: deal, sources: sources}
}

// Faults lists every provider that has failed so far, with the cause.
func (f *Fetcher) Faults() []Fault { return f.health.Faults() }

func (f *Fetcher) blame(slot int, from Source, err error) {
	f.health.Blame(slot, Fault{mdu.Slot(slot), from, err}, retry.BackOff{First: minShun, Longest: maxShun})
}

// source is whom to ask for a slot now.
func (f *Fetcher) source(slot int) Source {
	if f.health.standing(slot).useSpare {
		return f.sources[slot].spare()
	}
	return f.sources[slot]
}

// shunned marks the slots to ask last: those that have failed lately, and suspect ones.
func (f *Fetcher) shunned() (shunned [mdu.MaxSlots]bool) {
	for slot := range f.sources {
		shunned[slot] = f.sources[slot].Suspect || f.health.Shunned(slot)
	}
	return shunned
}

// order lists the slots that have a provider: the data slots from first on, then parity, then the shunned.
func (f *Fetcher) order(first mdu.Slot) []int {
	order, shunned := make([]int, 0, len(f.sources)), f.shunned()
	for _, last := range []bool{false, true} {
		for slot := range f.sources {
			if slot < mdu.DataSlots {
				slot = (slot + int(first)) % mdu.DataSlots
			}
			if f.sources[slot].Endpoint != "" && shunned[slot] == last {
				order = append(order, slot)
			}
		}
	}
	return order
}

func (f *Fetcher) rowUnavailable(index uint64, row int) error {
	return f.unavailable("too few providers can serve row %d of MDU %d of deal %d, which takes %d of %d",
		row, index, f.deal, mdu.DataSlots, len(f.sources))
}

func (f *Fetcher) unavailable(format string, args ...any) error {
	faults := f.Faults()
	for slot, source := range f.sources {
		if source.Endpoint == "" {
			faults = append(faults, Fault{Slot: mdu.Slot(slot), Err: errNoProvider})
		}
	}
	return &UnavailableError{What: fmt.Sprintf(format, args...), Faults: faults}
}

// Header returns the header of an MDU that has the given roots on chain.
func (f *Fetcher) Header(ctx context.Context, index uint64, roots mdu.Roots) (*mdu.Header, error) {
	// Headers are spread over the data slots, which a reader needs anyway.
	return f.HeaderFrom(ctx, index, roots, mdu.Slot(index%mdu.DataSlots))
}

// HeaderFrom is Header that asks a data slot's provider first. A reader of one of its blobs then needs
// only one connection.
func (f *Fetcher) HeaderFrom(ctx context.Context, index uint64, roots mdu.Roots, first mdu.Slot) (*mdu.Header, error) {
	var found *mdu.Header
	share := f.client.link.now()
	widen := func(int, int) int {
		if f.client.link.explains(share) {
			return 0
		}
		return mdu.Slots - mdu.DataSlots
	}
	_, err := Quorum[*mdu.Header]{
		Order: f.order(first), Need: 1, Source: f.source, Blame: f.blame,
		Hedging: Hedging{Widen: widen, Patience: f.health.patience(), Pace: f.Pace},
		Ask: func(ctx context.Context, _ int, from Source) (*mdu.Header, error) {
			header, err := f.client.header(ctx, from.Endpoint, f.deal, index)
			if errors.Is(err, mdu.ErrInvalidHeader) || err == nil && header.Roots() != roots {
				err = fmt.Errorf("%w for the header of MDU %d", ErrWrongData, index)
			}
			return header, err
		},
		Take: func(_ int, header *mdu.Header) error {
			found = header
			return nil
		},
	}.Gather(ctx)
	if errors.Is(err, ErrTooFew) {
		return nil, f.unavailable("no provider has the header of MDU %d of deal %d", index, f.deal)
	}
	return found, err
}

// Grid has a place for each blob of an MDU, by row and slot.
type Grid [mdu.Rows][mdu.MaxSlots]*kzg.Blob

// Blobs fills the non-nil entries of want, given the MDU's verified header.
func (f *Fetcher) Blobs(ctx context.Context, index uint64, header *mdu.Header, want *Grid) error {
	j := f.newJob(index, header)
	for row := range want {
		for slot, blob := range want[row] {
			j.cells[row][slot].wanted = blob != nil
		}
	}
	j.deliver = func(row int, slot mdu.Slot, blob *kzg.Blob) error {
		if slot.IsData() {
			if err := header.ReadBlob(row*mdu.DataSlots+int(slot), blob, nil); err != nil {
				return err
			}
		}
		*want[row][slot] = *blob
		return nil
	}
	return j.fetch(ctx)
}

// Shard fills dst with a slot's shard, given the MDU's verified header.
func (f *Fetcher) Shard(ctx context.Context, index uint64, header *mdu.Header, slot mdu.Slot, dst *mdu.Shard) error {
	if int(slot) >= len(f.sources) {
		return fmt.Errorf("deal %d has no slot %d", f.deal, slot)
	}
	var want Grid
	for row := range want {
		want[row][slot] = &dst[row]
	}
	return f.Blobs(ctx, index, header, &want)
}

// Read fills dst with the user bytes at offset in an MDU that has size of them,
// given its verified header. If it reads the last blob it also checks that only
// zeros follow, without which the bytes would not be those of the deal's CID.
func (f *Fetcher) Read(ctx context.Context, index uint64, header *mdu.Header, size int, dst []byte, offset int) error {
	if offset < 0 || size > mdu.UserBytes || offset > size-len(dst) {
		return fmt.Errorf("%d bytes at %d are not within an MDU of %d", len(dst), offset, size)
	}
	overrun := func() error { return fmt.Errorf("%w: deal %d has data beyond its size", ErrInconsistent, f.deal) }
	j, end := f.newJob(index, header), offset+len(dst)
	for b, root := range header.BlobRoots {
		start := b * mdu.BlobUserBytes
		if start >= size && root != piece.Zero(mdu.BlobHeight) {
			return overrun()
		}
		j.cells[b/mdu.DataSlots][b%mdu.DataSlots].wanted = max(start, offset) < min(start+mdu.BlobUserBytes, end)
	}
	j.deliver = func(row int, slot mdu.Slot, blob *kzg.Blob) error {
		b := row*mdu.DataSlots + int(slot)
		start := b * mdu.BlobUserBytes
		if start >= offset && start+mdu.BlobUserBytes <= end {
			return header.ReadBlob(b, blob, dst[start-offset:])
		}
		scratch := newBlob()
		defer blobPool.Put(scratch)
		user := scratch[:mdu.BlobUserBytes]
		if err := header.ReadBlob(b, blob, user); err != nil {
			return err
		}
		if slices.ContainsFunc(user[min(size-start, len(user)):], func(c byte) bool { return c != 0 }) {
			return overrun()
		}
		copy(dst[max(start-offset, 0):], user[max(offset-start, 0):])
		return nil
	}
	return j.fetch(ctx)
}

var blobPool = sync.Pool{New: func() any { return new(kzg.Blob) }}

// newBlob returns a blob of undefined content, to be put back in blobPool.
func newBlob() *kzg.Blob {
	blob, _ := blobPool.Get().(*kzg.Blob)
	return blob
}
