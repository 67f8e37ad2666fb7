package encode

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"sync/atomic"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// ErrSourceChanged reports a source whose bytes differ between two reads.
var ErrSourceChanged = errors.New("the source changed during the upload")

// Source is the file being stored, which is read more than once. It notices a
// change before the changed bytes can be committed, which would spoil the deal.
type Source struct {
	data io.ReaderAt
	size uint64
	// sums has each MDU's checksum as first read, with bit 32 set, or else zero.
	sums []atomic.Uint64
	// hashes is set once the CID has been computed.
	hashes atomic.Pointer[hashes]
}

// keptBlobRoots bounds the MDUs that need no second hashing, at 2 KiB each.
const keptBlobRoots = 4096

// hashes are the upper levels of a source's piece tree.
type hashes struct {
	pieceRoots []piece.Node
	blobRoots  [][mdu.Blobs]piece.Node

	last  [mdu.Blobs]piece.Node
	blobs int
}

func (h *hashes) add(blobRoot piece.Node) {
	h.last[h.blobs] = blobRoot
	h.blobs = (h.blobs + 1) % mdu.Blobs
	if h.blobs > 0 {
		return
	}
	h.pieceRoots = append(h.pieceRoots, mdu.PieceRoot(h.last))
	if len(h.blobRoots) < keptBlobRoots {
		h.blobRoots = append(h.blobRoots, h.last)
	}
}

// maxSize is more than any chain's parameters can allow in a deal.
const maxSize = 1 << 30 * mdu.UserBytes

// NewSource takes the first size bytes of data.
func NewSource(data io.ReaderAt, size int64) (*Source, error) {
	if size < 0 || size > maxSize {
		return nil, fmt.Errorf("a file cannot have %d bytes", size)
	}
	return &Source{data: data, size: uint64(size), sums: make([]atomic.Uint64, mdu.Count(uint64(size)))}, nil
}

// mduSize is the number of the source's bytes that are in one of its MDUs.
func (s *Source) mduSize(index uint64) uint64 { return min(s.size-index*mdu.UserBytes, mdu.UserBytes) }

// readMDU returns an MDU's bytes, in buffer.
func (s *Source) readMDU(index uint64, buffer []byte) ([]byte, error) {
	data := buffer[:s.mduSize(index)]
	if err := s.readAt(data, index*mdu.UserBytes); err != nil {
		return nil, err
	}
	return data, s.compare(index, crc32.ChecksumIEEE(data))
}

func (s *Source) readAt(p []byte, offset uint64) error {
	if len(p) == 0 {
		return nil
	}
	switch n, err := s.data.ReadAt(p, int64(offset)); {
	case n == len(p) && (err == nil || errors.Is(err, io.EOF)):
		return nil
	case err == nil || errors.Is(err, io.EOF):
		return fmt.Errorf("%w: it is shorter than %d bytes", ErrSourceChanged, s.size)
	default:
		return err
	}
}

func (s *Source) compare(index uint64, checksum uint32) error {
	sum := 1<<32 | uint64(checksum)
	if !s.sums[index].CompareAndSwap(0, sum) && s.sums[index].Load() != sum {
		start := index * mdu.UserBytes
		return fmt.Errorf("%w, between bytes %d and %d", ErrSourceChanged, start, start+s.mduSize(index))
	}
	return nil
}

// Sum computes the CID, and reports the bytes read after each MDU.
func (s *Source) Sum(ctx context.Context, report func(done uint64)) (piece.CID, error) {
	h := new(hashes)
	cid, err := piece.SumParts(&scan{Source: s, ctx: ctx, report: report}, h.add)
	if err != nil {
		return cid, err
	}
	for h.blobs > 0 {
		h.add(piece.Zero(mdu.BlobHeight))
	}
	s.hashes.Store(h)
	return cid, nil
}

// Tree returns the paths from the MDUs to the CID. That takes a pass over the source, unless Sum has made one.
func (s *Source) Tree(ctx context.Context, cid piece.CID) (mdu.Tree, error) {
	if s.hashes.Load() == nil {
		own, err := s.Sum(ctx, func(uint64) {})
		if err != nil {
			return nil, err
		}
		if own != cid {
			return nil, mdu.ErrWrongCID
		}
	}
	return mdu.NewTree(s.hashes.Load().pieceRoots), nil
}

// Roots encodes each MDU in turn, and returns what the chain would keep of it.
func (s *Source) Roots(ctx context.Context, committer kzg.Committer) ([]mdu.Roots, error) {
	roots, m, buffer := make([]mdu.Roots, len(s.sums)), new(mdu.MDU), make([]byte, s.mduSize(0))
	for index := range roots {
		data, err := s.readMDU(uint64(index), buffer)
		if ctx.Err() != nil || err != nil {
			return nil, cmp.Or(context.Cause(ctx), err)
		}
		if err := m.Encode(committer, data); err != nil {
			return nil, err
		}
		roots[index] = m.Header.Roots()
	}
	return roots, nil
}

// encodeData gives m an MDU's data shards and blob roots.
func (s *Source) encodeData(index uint64, buffer []byte, m *mdu.MDU) error {
	data, err := s.readMDU(index, buffer)
	if err != nil {
		return err
	}
	if h := s.hashes.Load(); h != nil && index < uint64(len(h.blobRoots)) {
		m.Header.BlobRoots = h.blobRoots[index]
		return m.EncodeData(data, nil)
	}
	return m.EncodeData(data, &m.Header.BlobRoots)
}

// scan reads a source from start to end, and takes its checksums.
type scan struct {
	*Source
	ctx      context.Context
	report   func(done uint64)
	offset   uint64
	checksum uint32
}

func (s *scan) Read(p []byte) (int, error) {
	if s.ctx.Err() != nil {
		return 0, context.Cause(s.ctx)
	}
	if s.offset == s.size {
		return 0, io.EOF
	}
	index := s.offset / mdu.UserBytes
	end := min(s.size, (index+1)*mdu.UserBytes)
	p = p[:min(uint64(len(p)), end-s.offset)]
	if err := s.readAt(p, s.offset); err != nil {
		return 0, err
	}
	s.checksum = crc32.Update(s.checksum, crc32.IEEETable, p)
	s.offset += uint64(len(p))
	if s.offset < end {
		return len(p), nil
	}
	s.report(s.offset)
	checksum := s.checksum
	s.checksum = 0
	return len(p), s.compare(index, checksum)
}
