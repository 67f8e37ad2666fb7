package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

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
	health    health
}

// NewFetcher returns a Fetcher that asks the given sources, in slot order. It
// uses the committer only to check parity blobs.
func NewFetcher(client *Client, committer kzg.Committer, deal uint64, sources []Source) *Fetcher {
	return &Fetcher{client: client, committer: committer, deal: deal, sources: sources[:min(len(sources), mdu.MaxSlots)]}
}

// Faults lists every provider that has failed so far, with the cause.
func (f *Fetcher) Faults() []Fault {
	var faults []Fault
	for slot := range mdu.Slot(len(f.sources)) {
		if fault := f.health.fault(slot); fault.Err != nil {
			faults = append(faults, fault)
		}
	}
	return faults
}

// source is whom to ask for a slot now.
func (f *Fetcher) source(slot mdu.Slot) Source {
	if f.health.usesSpare(slot) {
		return f.sources[slot].spare()
	}
	return f.sources[slot]
}

// shunned marks the slots to ask last: those that have failed lately, and suspect ones.
func (f *Fetcher) shunned() [mdu.MaxSlots]bool {
	shunned := f.health.shunned()
	for slot, source := range f.sources {
		shunned[slot] = shunned[slot] || source.Suspect
	}
	return shunned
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
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type answer struct {
		slot   mdu.Slot
		source Source
		header *mdu.Header
		err    error
	}
	answers := make(chan answer, len(f.sources))
	queue, share := f.headerOrder(first), f.client.link.now()
	asked := map[mdu.Slot]time.Time{}
	patience := f.health.patience()
	for more := 1; len(queue)+len(asked) > 0; {
		for ; more > 0 && len(queue) > 0; more, queue = more-1, queue[1:] {
			slot := queue[0]
			source := f.source(slot)
			asked[slot] = time.Now()
			go func() {
				header, err := f.client.header(ctx, source.Endpoint, f.deal, index)
				if errors.Is(err, mdu.ErrInvalidHeader) || err == nil && header.Roots() != roots {
					err = fmt.Errorf("%w for the header of MDU %d", ErrWrongData, index)
				}
				answers <- answer{slot, source, header, err}
			}()
		}
		select {
		case <-time.After(patience):
			if !f.client.link.explains(share) {
				more = mdu.Slots - mdu.DataSlots
			}
		case a := <-answers:
			if ctx.Err() != nil {
				return nil, context.Cause(ctx)
			}
			delete(asked, a.slot)
			if a.err == nil {
				for slot, since := range asked {
					if time.Since(since) >= f.Pace.patience(patience) {
						f.health.blame(slot, f.source(slot), ErrSlow)
					}
				}
				return a.header, nil
			}
			f.health.blame(a.slot, a.source, a.err)
			more = 1
		}
	}
	return nil, f.unavailable("no provider has the header of MDU %d of deal %d", index, f.deal)
}

func (f *Fetcher) headerOrder(start mdu.Slot) []mdu.Slot {
	var first, last []mdu.Slot
	shunned := f.shunned()
	for slot := range mdu.Slot(len(f.sources)) {
		if slot.IsData() {
			slot = (slot + start) % mdu.DataSlots
		}
		switch {
		case f.sources[slot].Endpoint == "":
		case shunned[slot]:
			last = append(last, slot)
		default:
			first = append(first, slot)
		}
	}
	return append(first, last...)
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
	j.take = func(row int, slot mdu.Slot, blob *kzg.Blob) error {
		if slot.IsData() {
			if err := header.ReadBlob(row*mdu.DataSlots+int(slot), blob, nil); err != nil {
				return err
			}
		}
		*want[row][slot] = *blob
		return nil
	}
	return j.run(ctx)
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
	overrun := fmt.Errorf("%w: deal %d has data beyond its size", ErrInconsistent, f.deal)
	j := f.newJob(index, header)
	for b, root := range header.BlobRoots {
		start := b * mdu.BlobUserBytes
		if start >= size && root != piece.Zero(mdu.BlobHeight) {
			return overrun
		}
		j.cells[b/mdu.DataSlots][b%mdu.DataSlots].wanted = max(start, offset) < min(start+mdu.BlobUserBytes, offset+len(dst))
	}
	j.take = func(row int, slot mdu.Slot, blob *kzg.Blob) error {
		b := row*mdu.DataSlots + int(slot)
		start := b * mdu.BlobUserBytes
		if start >= offset && start+mdu.BlobUserBytes <= offset+len(dst) {
			return header.ReadBlob(b, blob, dst[start-offset:])
		}
		scratch := newBlob()
		defer blobPool.Put(scratch)
		user := scratch[:mdu.BlobUserBytes]
		if err := header.ReadBlob(b, blob, user); err != nil {
			return err
		}
		if slices.ContainsFunc(user[min(size-start, len(user)):], func(c byte) bool { return c != 0 }) {
			return overrun
		}
		copy(dst[max(start-offset, 0):], user[max(offset-start, 0):])
		return nil
	}
	return j.run(ctx)
}

var blobPool = sync.Pool{New: func() any { return new(kzg.Blob) }}

// newBlob returns a blob of undefined content, to be put back in blobPool.
func newBlob() *kzg.Blob {
	blob, _ := blobPool.Get().(*kzg.Blob)
	return blob
}
