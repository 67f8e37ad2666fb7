package pack

import (
	"encoding/binary"
	"hash/crc32"
)

// A record is a header, a key, one checksum for each block of the body, and
// the body. Block checksums let a ranged read verify only what it touches.
const (
	headerSize = 28
	blockSize  = 16 << 10
	sumSize    = 4
)

type kind uint8

const (
	kindValue   kind = iota + 1
	kindDelete       // a key's removal, read only when the map is repaired
	kindLeaf         // map node whose entries are values
	kindInner        // map node whose entries are nodes
	kindCommit       // ends a group of records
	kindSynced       // a copy of the commit before it, written once that is durable
	kindMapping      // starts a dense chunk
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func checksum(p []byte) uint32 { return crc32.Checksum(p, castagnoli) }

// marker starts each record. It is random for each store, so a scan can find
// its way past damage and nobody can plant a record inside a value.
type marker uint64

// ref locates a whole record in the log. The zero ref is no record.
type ref struct {
	off  int64
	size int64
}

func (r ref) end() int64 { return r.off + r.size }

type header struct {
	off     int64
	bodyLen int64
	keyLen  int64
	kind    kind
}

func blocksIn(bodyLen int64) int64 { return (bodyLen + blockSize - 1) / blockSize }

func (h header) sumsAt() int64 { return headerSize + h.keyLen }
func (h header) bodyAt() int64 { return h.sumsAt() + sumSize*blocksIn(h.bodyLen) }
func (h header) ref() ref      { return ref{h.off, h.bodyAt() + h.bodyLen} }

// valueHeader works out a value's header from its map entry, without a read.
func valueHeader(r ref, keyLen int) header {
	rest := r.size - headerSize - int64(keyLen)
	blocks := (rest + blockSize + sumSize - 1) / (blockSize + sumSize)
	return header{off: r.off, bodyLen: rest - sumSize*blocks, keyLen: int64(keyLen), kind: kindValue}
}

// blockSums returns the checksums of body's blocks, not yet masked.
func blockSums(body []byte) []uint32 {
	sums := make([]uint32, blocksIn(int64(len(body))))
	for i := range sums {
		sums[i] = checksum(body[i*blockSize : min((i+1)*blockSize, len(body))])
	}
	return sums
}

// mask ties block checksums to one place in one store, so that intact bytes
// from anywhere else do not pass.
func (m marker) mask(off int64) uint32 {
	return uint32(((uint64(off) ^ uint64(m)) * 0x9e3779b97f4a7c15) >> 32)
}

// appendFront appends all of a record but its body.
func (m marker) appendFront(dst []byte, h header, key []byte, sums []uint32) []byte {
	start := len(dst)
	dst = le.AppendUint64(dst, uint64(m))
	dst = le.AppendUint64(dst, uint64(h.off))
	dst = le.AppendUint32(dst, uint32(h.bodyLen))
	dst = le.AppendUint16(dst, uint16(h.keyLen))
	dst = append(dst, byte(h.kind), 0)
	dst = le.AppendUint32(dst, crc32.Update(checksum(dst[start:]), castagnoli, key))
	dst = append(dst, key...)
	mask := m.mask(h.off)
	for _, sum := range sums {
		dst = le.AppendUint32(dst, sum^mask)
	}
	return dst
}

// record returns a whole record without a key.
func (m marker) record(k kind, off int64, body []byte) []byte {
	h := header{off: off, bodyLen: int64(len(body)), kind: k}
	return append(m.appendFront(make([]byte, 0, h.ref().size), h, nil, blockSums(body)), body...)
}

// parseHeader reads and verifies the header and key at the start of p.
func (m marker) parseHeader(p []byte) (h header, key []byte, ok bool) {
	if len(p) < headerSize || le.Uint64(p) != uint64(m) {
		return h, nil, false
	}
	h = header{
		off:     int64(le.Uint64(p[8:])),
		bodyLen: int64(le.Uint32(p[16:])),
		keyLen:  int64(le.Uint16(p[20:])),
		kind:    kind(p[22]),
	}
	if h.off < 0 || h.sumsAt() > int64(len(p)) {
		return h, nil, false
	}
	key = p[headerSize:h.sumsAt()]
	return h, key, le.Uint32(p[24:]) == crc32.Update(checksum(p[:24]), castagnoli, key)
}

// verifyBlocks checks consecutive blocks of the record at off against their
// stored checksums.
func (m marker) verifyBlocks(off int64, blocks, sums []byte) error {
	mask := m.mask(off)
	for len(blocks) > 0 {
		n := min(blockSize, len(blocks))
		if checksum(blocks[:n])^mask != le.Uint32(sums) {
			return corruptf("wrong checksum in the record at offset %d", off)
		}
		blocks, sums = blocks[n:], sums[sumSize:]
	}
	return nil
}

// parseRecord verifies that p is the whole record written at off.
func (m marker) parseRecord(p []byte, off int64) (header, []byte, error) {
	h, _, ok := m.parseHeader(p)
	if !ok || h.ref() != (ref{off, int64(len(p))}) {
		return h, nil, corruptf("bad header on the record at offset %d", off)
	}
	body := p[h.bodyAt():]
	return h, body, m.verifyBlocks(off, body, p[h.sumsAt():])
}

// decoder reads the varints and strings of a body. After a failure it returns
// zeros and bad stays set.
type decoder struct {
	rest []byte
	bad  bool
}

func (d *decoder) int() int64 {
	v, n := binary.Uvarint(d.rest)
	if n <= 0 || v >= 1<<62 {
		d.rest, d.bad = nil, true
		return 0
	}
	d.rest = d.rest[n:]
	return int64(v)
}

// count reads a number of things to follow, each at least a byte long.
func (d *decoder) count() int {
	n := d.int()
	if n > int64(len(d.rest)) {
		d.rest, d.bad = nil, true
		return 0
	}
	return int(n)
}

func (d *decoder) bytes() []byte {
	n := d.count()
	p := d.rest[:n:n]
	d.rest = d.rest[n:]
	return p
}

func appendInts(dst []byte, values ...int64) []byte {
	for _, v := range values {
		dst = binary.AppendUvarint(dst, uint64(v))
	}
	return dst
}

func appendBytes(dst, p []byte) []byte { return append(appendInts(dst, int64(len(p))), p...) }
