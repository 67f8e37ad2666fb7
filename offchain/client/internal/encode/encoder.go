// Package encode gives any MDU of a file as a header and shards, on demand and in fixed memory.
//
// An MDU passes three stages, each when it is first needed: its bytes are read and cut into data shards, its parity is
// computed, and its blobs are committed, which makes its header. The header is the costly part, and is kept for long.
// Shards are cheap to make again, so a provider that falls behind holds up nobody.
//
// The Encoder owns every buffer. Up to MaxLoads hold bytes on their way from the Source, and up to MaxFrames frames
// hold one encoded MDU each. A frame stays put only during a call, and then goes to another MDU as soon as it is the
// one that will be needed last. A Shard is read straight from its frame, and gets a copy if the frame goes first.
//
// Nothing runs in the background, so there is nothing to stop.
package encode

import (
	"context"
	"fmt"
	"math"
	"sync"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

const (
	// MaxFrames bounds the encoded MDUs in memory, at 12 MiB each. They cover the wait for a commit's block.
	MaxFrames = 10
	// MaxLoads bounds the MDUs being encoded, at 8 MiB each. Each uses every core.
	MaxLoads = 2
	// KeptHeaders bounds the headers in memory, at 5 KiB each.
	KeptHeaders = 4096

	// Nowhere is the cursor of a slot that needs no shards now.
	Nowhere = math.MaxUint64
	// Offers is the slot whose cursor follows the offers to providers.
	Offers = mdu.MaxSlots
)

// Encoder encodes one file. It is safe for concurrent use.
type Encoder struct {
	// Recall, if set before the first use, puts what providers say of a committed MDU's commitments in a header. It
	// returns their columns, and a function to call if the header has had to be corrected.
	Recall func(index uint64, header *mdu.Header) (_ mdu.Columns, blame func())

	source    *Source
	committer kzg.Committer
	// committed has the roots that were on chain before this upload began.
	committed []mdu.Roots
	buffers   chan []byte

	mu      sync.Mutex
	idle    sync.Cond // a frame has no users
	frames  []*frame
	headers [KeptHeaders]keptHeader
	// cursors has the MDU that each slot will ask for next, and then that of the offers.
	cursors [Offers + 1]uint64
}

type keptHeader struct {
	index  uint64
	header *mdu.Header
}

// frame holds one encoded MDU.
type frame struct {
	index uint64
	users int
	open  map[*Shard]bool
	// On their first call, load makes its data shards and blob roots, extend its parity, and header the rest.
	load, extend func() error
	header       func() (*mdu.Header, error)
	mdu          *mdu.MDU
}

// New returns an Encoder whose first headers must have the committed roots.
func New(source *Source, committer kzg.Committer, committed []mdu.Roots) *Encoder {
	e := &Encoder{source: source, committer: committer, committed: committed, buffers: make(chan []byte, MaxLoads)}
	e.idle.L = &e.mu
	for range MaxLoads {
		e.buffers <- nil
	}
	for slot := range e.cursors {
		e.cursors[slot] = Nowhere
	}
	for slot := range mdu.Slots {
		e.cursors[slot] = uint64(len(committed))
	}
	return e
}

// Header returns an MDU's header, which the caller must not change.
func (e *Encoder) Header(ctx context.Context, index uint64) (header *mdu.Header, err error) {
	if header := e.keptHeader(index); header != nil {
		return header, nil
	}
	err = e.with(ctx, index, func(f *frame) (err error) {
		header, err = f.header()
		return err
	})
	return header, err
}

// Expect notes which MDU a slot will ask for next.
func (e *Encoder) Expect(slot mdu.Slot, index uint64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.cursors[slot] = index
}

// Use calls use with an MDU that has its data shards and blob roots, and that use must neither change nor keep.
func (e *Encoder) Use(ctx context.Context, index uint64, use func(*mdu.MDU) error) error {
	return e.with(ctx, index, func(f *frame) error { return use(f.mdu) })
}

func (e *Encoder) with(ctx context.Context, index uint64, use func(*frame) error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	f := e.pin(index)
	defer e.unpin(f)
	if err := f.load(); err != nil {
		return err
	}
	return use(f)
}

func (e *Encoder) pin(index uint64) *frame {
	e.mu.Lock()
	defer e.mu.Unlock()
	for {
		for _, f := range e.frames {
			if f.index == index {
				f.users++
				return f
			}
		}
		if f := e.spareFrame(); f != nil {
			for shard := range f.open {
				shard.detach()
			}
			f.index, f.users, f.open = index, 1, map[*Shard]bool{}
			f.load = sync.OnceValue(func() error { return e.load(index, f.mdu) })
			f.extend = sync.OnceValue(f.mdu.EncodeParity)
			f.header = sync.OnceValues(func() (*mdu.Header, error) { return e.commit(index, f.mdu) })
			return f
		}
		e.idle.Wait()
	}
}

func (e *Encoder) unpin(f *frame) {
	e.mu.Lock()
	defer e.mu.Unlock()
	f.users--
	e.idle.Broadcast()
}

// spareFrame returns a new frame, or else the unused one that will be needed last, if any.
func (e *Encoder) spareFrame() *frame {
	if len(e.frames) < MaxFrames {
		f := &frame{mdu: new(mdu.MDU)}
		e.frames = append(e.frames, f)
		return f
	}
	var (
		spare    *frame
		furthest uint64
	)
	for _, f := range e.frames {
		distance := uint64(Nowhere)
		for _, cursor := range e.cursors {
			if cursor <= f.index {
				distance = min(distance, f.index-cursor)
			}
		}
		if f.users == 0 && distance >= furthest {
			spare, furthest = f, distance
		}
	}
	return spare
}

func (e *Encoder) load(index uint64, m *mdu.MDU) error {
	buffer := <-e.buffers
	if buffer == nil {
		buffer = make([]byte, e.source.mduSize(0))
	}
	defer func() { e.buffers <- buffer }()
	return e.source.encodeData(index, buffer, m)
}

// commit makes a header. The chain's roots show whether commitments that were recalled are right.
func (e *Encoder) commit(index uint64, m *mdu.MDU) (*mdu.Header, error) {
	header, onChain := &mdu.Header{BlobRoots: m.Header.BlobRoots}, index < uint64(len(e.committed))
	recalled, blame := mdu.Columns(0), func() {}
	if onChain && e.Recall != nil {
		recalled, blame = e.Recall(index, header)
	}
	if err := m.Commit(e.committer, header, ^recalled); err != nil {
		return nil, err
	}
	if onChain && header.Roots() != e.committed[index] {
		if err := m.Commit(e.committer, header, recalled); err != nil {
			return nil, err
		}
		if header.Roots() != e.committed[index] {
			return nil, fmt.Errorf("%w: MDU %d was committed with other roots than the source's",
				mdu.ErrWrongCID, index)
		}
		blame()
	}
	e.Keep(index, header)
	return header, nil
}

// Keep takes a header that was made elsewhere, and is known to be right.
func (e *Encoder) Keep(index uint64, header *mdu.Header) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.headers[index%KeptHeaders] = keptHeader{index, header}
}

func (e *Encoder) keptHeader(index uint64) *mdu.Header {
	e.mu.Lock()
	defer e.mu.Unlock()
	if kept := e.headers[index%KeptHeaders]; kept.index == index {
		return kept.header
	}
	return nil
}
