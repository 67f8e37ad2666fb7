package segment

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/parallel"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

// Rules are the chain's parameters that decide where segments are cut.
type Rules struct {
	Records   int
	MaxBlocks int
}

// Builder cuts one segment. Its result depends only on the rules, the previous header and the
// blocks, so whoever knows that header can start afresh.
type Builder struct {
	rules  Rules
	header Header
	// records hold each blob's bytes at its start until Seal packs them.
	records []*Record
	used    int
	started int
	next    int64
	closed  bool
}

// NewBuilder starts the segment after previous, which is nil for the first. If restart is not 0,
// history goes on with that block and not where previous stopped; the first segment needs one.
func NewBuilder(rules Rules, previous *Header, restart int64) (*Builder, error) {
	if _, err := Code(rules.Records); err != nil {
		return nil, err
	}
	b := &Builder{rules: rules, records: []*Record{new(Record)}, used: BodyStart(rules.Records)}
	if previous != nil {
		b.header = Header{
			Index: previous.Index + 1, Previous: previous.Hash(),
			FirstHeight: previous.LastHeight, FirstOffset: previous.LastBytes,
		}
		if previous.LastBytes == 0 {
			b.header.FirstHeight++
		}
		copy(b.front(), previous.Bytes())
	}
	if restart != 0 {
		b.header.FirstHeight, b.header.FirstOffset = restart, 0
	}
	b.next = b.header.FirstHeight
	if b.next < 1 || rules.MaxBlocks < 1 {
		return nil, fmt.Errorf("a segment of up to %d blocks cannot start at block %d", rules.MaxBlocks, b.next)
	}
	b.front()[HeaderSize] = layoutVersion
	return b, nil
}

func (b *Builder) front() []byte { return b.records[0][0][:] }

// Index is the index of the segment being cut.
func (b *Builder) Index() uint64 { return b.header.Index }

// Next is the height of the block that Add takes.
func (b *Builder) Next() int64 { return b.next }

// Closed reports whether the segment is full or has its most blocks, and so can be sealed.
func (b *Builder) Closed() bool { return b.closed }

// Add takes the whole of the next block, and keeps the part that belongs in this segment.
func (b *Builder) Add(block []byte) error {
	var done uint64
	if b.next == b.header.FirstHeight {
		done = b.header.FirstOffset
	}
	size := uint64(PrefixSize + len(block))
	switch {
	case b.closed:
		return errors.New("the segment is closed")
	case len(block) > MaxBlockSize:
		return fmt.Errorf("block %d has %d bytes; the most is %d", b.next, len(block), MaxBlockSize)
	case done >= size:
		return fmt.Errorf("block %d takes %d bytes, but %d are archived already", b.next, size, done)
	case done == 0:
		b.mark()
	}
	prefix := binary.BigEndian.AppendUint32(nil, uint32(len(block)))
	done += b.write(prefix[min(done, PrefixSize):])
	done += b.write(block[max(done, PrefixSize)-PrefixSize:])

	b.header.LastHeight, b.header.LastBytes = b.next, done%size
	b.next++
	b.closed = b.used == Capacity(b.rules.Records) || b.started == b.rules.MaxBlocks
	return nil
}

// mark counts a frame that starts now, and indexes it if it is the first in its blob.
func (b *Builder) mark() {
	if mark := b.front()[marksAt+b.used/BlobBytes*markSize:]; binary.BigEndian.Uint64(mark) == 0 {
		binary.BigEndian.PutUint32(mark, uint32(b.started))
		binary.BigEndian.PutUint32(mark[4:], uint32(b.used))
	}
	b.started++
}

// write appends what fits, and returns its length.
func (b *Builder) write(data []byte) uint64 {
	start := b.used
	for len(data) > 0 && b.used < Capacity(b.rules.Records) {
		blob := b.used / BlobBytes
		if blob/RecordBlobs == len(b.records) {
			b.records = append(b.records, new(Record))
		}
		n := copy(b.records[blob/RecordBlobs][blob%RecordBlobs][b.used%BlobBytes:BlobBytes], data)
		data, b.used = data[n:], b.used+n
	}
	return uint64(b.used - start)
}

// Sealed is a finished segment.
type Sealed struct {
	Header Header
	// Pieces has the header of every piece.
	Pieces []PieceHeader
	// Sources has the source records, but for those at the end that are all zeros.
	Sources []*Record
}

// Seal commits to a closed segment, on every core. The builder cannot be used again.
func (b *Builder) Seal(c kzg.Committer) (*Sealed, error) {
	if !b.closed || b.records == nil {
		return nil, errors.New("only a closed segment can be sealed, and only once")
	}
	binary.BigEndian.PutUint32(b.front()[usedAt:], uint32(b.used))
	s := &Sealed{Header: b.header, Sources: b.records}
	b.records = nil

	blobs := make([]*kzg.Blob, (b.used+BlobBytes-1)/BlobBytes)
	_ = parallel.For(len(blobs), func(i int) error {
		var leaves kzg.Blob
		blobs[i] = &s.Sources[i/RecordBlobs][i%RecordBlobs]
		fr32.Pack(leaves[:], blobs[i][:BlobBytes])
		fr32.Reverse(blobs[i][:], leaves[:])
		return nil
	})
	commitments, err := c.Commit(blobs)
	if err != nil {
		return nil, err
	}
	sources := make([]Commitments, b.rules.Records)
	for i := range len(sources) * RecordBlobs {
		sources[i/RecordBlobs][i%RecordBlobs] = kzg.ZeroCommitment()
		if i < len(commitments) {
			sources[i/RecordBlobs][i%RecordBlobs] = commitments[i]
		}
	}
	s.Header.Commitment, s.Pieces, err = Seal(c, sources)
	return s, err
}

// Records returns the records of those pieces. It computes only the parity that is asked for, and
// shares the memory of source records.
func (s *Sealed) Records(pieces []int) ([]*Record, error) {
	k := len(s.Pieces) / 2
	code, err := Code(k)
	if err != nil {
		return nil, err
	}
	all, zero := make([]*Record, 2*k), new(Record)
	have, want := make([][]byte, 2*k), make([][]byte, 2*k)
	for i := range k {
		all[i] = zero
		if i < len(s.Sources) {
			all[i] = s.Sources[i]
		}
		have[i] = all[i].Bytes()
	}
	records := make([]*Record, len(pieces))
	for i, piece := range pieces {
		if piece < 0 || piece >= len(all) {
			return nil, fmt.Errorf("the segment has no piece %d", piece)
		}
		if all[piece] == nil {
			all[piece] = new(Record)
			want[piece] = all[piece].Bytes()
		}
		records[i] = all[piece]
	}
	return records, code.Rebuild(have, want)
}
