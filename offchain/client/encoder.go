package client

import (
	"context"
	"fmt"
	"math"
	"sync"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

const (
	// maxFrames bounds the encoded MDUs in memory, at 12 MiB each. They cover the
	// wait for a commit's block.
	maxFrames = 10
	// maxLoads bounds the MDUs being encoded, at 8 MiB each. Each uses every core.
	maxLoads = 2
	// keptHeaders bounds the headers in memory, at 5 KiB each.
	keptHeaders = 4 * maxLead

	// nowhere is the cursor of a slot that needs no shards now.
	nowhere = math.MaxUint64
)

// encoder gives any MDU's header and shards on demand, in fixed memory. The
// costly part is the header, which it keeps for long. Shards are cheap to make
// again, so a provider that falls behind holds up nobody.
type encoder struct {
	source    *source
	committer kzg.Committer
	// committed has the roots that were on chain before this upload began.
	committed []mdu.Roots
	buffers   chan []byte

	mu      sync.Mutex
	idle    sync.Cond // a frame has no users
	frames  []*frame
	headers [keptHeaders]keptHeader
	// cursors has the MDU that each slot will ask for next.
	cursors [mdu.MaxSlots]uint64
}

type keptHeader struct {
	index  uint64
	header *mdu.Header
}

// frame holds one encoded MDU.
type frame struct {
	index uint64
	users int
	// load encodes it on the first call.
	load func() error
	mdu  *mdu.MDU
}

func newEncoder(source *source, committer kzg.Committer, committed []mdu.Roots) *encoder {
	e := &encoder{source: source, committer: committer, committed: committed, buffers: make(chan []byte, maxLoads)}
	e.idle.L = &e.mu
	for range maxLoads {
		e.buffers <- nil
	}
	for slot := range e.cursors {
		if e.cursors[slot] = nowhere; slot < mdu.Slots {
			e.cursors[slot] = uint64(len(committed))
		}
	}
	return e
}

// roots returns an MDU's roots.
func (e *encoder) roots(ctx context.Context, index uint64) (roots mdu.Roots, err error) {
	if header := e.keptHeader(index); header != nil {
		return header.Roots(), nil
	}
	err = e.with(ctx, index, func(m *mdu.MDU) error {
		roots = m.Header.Roots()
		return nil
	})
	return roots, err
}

// shard copies out an MDU's header and one of its shards.
func (e *encoder) shard(ctx context.Context, index uint64, slot mdu.Slot, header *mdu.Header, shard *mdu.Shard) error {
	return e.with(ctx, index, func(m *mdu.MDU) error {
		if *header = m.Header; slot >= mdu.Slots {
			return m.Derive(slot, shard)
		}
		*shard = m.Shards[slot]
		return nil
	})
}

// expect notes which MDU a slot will ask for next.
func (e *encoder) expect(slot mdu.Slot, index uint64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.cursors[slot] = index
}

func (e *encoder) with(ctx context.Context, index uint64, use func(*mdu.MDU) error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	f := e.pin(index)
	defer e.unpin(f)
	if err := f.load(); err != nil {
		return err
	}
	return use(f.mdu)
}

func (e *encoder) pin(index uint64) *frame {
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
			f.index, f.users = index, 1
			f.load = sync.OnceValue(func() error { return e.encode(index, f.mdu) })
			return f
		}
		e.idle.Wait()
	}
}

func (e *encoder) unpin(f *frame) {
	e.mu.Lock()
	defer e.mu.Unlock()
	f.users--
	e.idle.Broadcast()
}

// spareFrame returns a new frame, or else the unused one that will be needed last, if any.
func (e *encoder) spareFrame() *frame {
	if len(e.frames) < maxFrames {
		f := &frame{mdu: new(mdu.MDU)}
		e.frames = append(e.frames, f)
		return f
	}
	var (
		spare    *frame
		furthest uint64
	)
	for _, f := range e.frames {
		distance := uint64(nowhere)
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

func (e *encoder) encode(index uint64, m *mdu.MDU) error {
	buffer := <-e.buffers
	if buffer == nil {
		buffer = make([]byte, mduSize(e.source.size, 0))
	}
	defer func() { e.buffers <- buffer }()
	data, err := e.source.readMDU(index, buffer)
	if err != nil {
		return err
	}
	if header := e.keptHeader(index); header != nil {
		m.Header = *header
		return m.EncodeShards(data)
	}
	if err := m.Encode(e.committer, data); err != nil {
		return err
	}
	if index < uint64(len(e.committed)) && m.Header.Roots() != e.committed[index] {
		return fmt.Errorf("%w: MDU %d was committed with other roots than the source's", mdu.ErrWrongCID, index)
	}
	header := m.Header
	e.mu.Lock()
	defer e.mu.Unlock()
	e.headers[index%keptHeaders] = keptHeader{index, &header}
	return nil
}

func (e *encoder) keptHeader(index uint64) *mdu.Header {
	e.mu.Lock()
	defer e.mu.Unlock()
	if kept := e.headers[index%keptHeaders]; kept.index == index {
		return kept.header
	}
	return nil
}
