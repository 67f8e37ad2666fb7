package aggregate

import (
	"errors"
	"io"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
)

// ReadFunc fills p from one of the files given to Build, starting at offset. It
// is never asked for bytes beyond the file's size.
type ReadFunc func(file int, p []byte, offset uint64) error

// Reader returns the deal's bytes, taking each file's from read when they are
// asked for. Its ReadAt is safe for concurrent use if read is.
func (a *Aggregate) Reader(read ReadFunc) *io.SectionReader {
	return io.NewSectionReader(dealReader{a, read}, 0, int64(a.cid.Size))
}

type dealReader struct {
	*Aggregate
	read ReadFunc
}

// ReadAt relies on its SectionReader to keep within the deal.
func (r dealReader) ReadAt(p []byte, offset int64) (int, error) {
	clear(p)
	start, end := uint64(offset), uint64(offset)+uint64(len(p))
	groups := groupsOver(start, end)
	for _, f := range overlapping(r.placed, groups) {
		at := Unpadded(f.Offset)
		if from, to := max(start, at), min(end, at+f.fileSize); from < to {
			if err := r.read(f.file, p[from-start:to-start], from-at); errors.Is(err, io.EOF) {
				return 0, io.ErrUnexpectedEOF
			} else if err != nil {
				return 0, err
			}
		}
	}
	listed := r.listedIn(groups)
	if len(listed) == 0 {
		return len(p), nil
	}
	leaves := make([]byte, (len(listed)+1)/2*fr32.GroupSize)
	for i := range listed {
		entry := listed[i].Bytes()
		copy(leaves[i*EntrySize:], entry[:])
	}
	index := make([]byte, Unpadded(uint64(len(leaves))))
	if err := fr32.Unpack(index, leaves); err != nil {
		return 0, err
	}
	at := Unpadded(max(groups.offset, r.shape.indexStart))
	from := max(start, at)
	copy(p[from-start:], index[from-at:])
	return len(p), nil
}

// groupsOver returns the whole groups, padded, that hold a range of deal bytes.
func groupsOver(start, end uint64) extent {
	first, last := start/fr32.GroupBytes, (end+fr32.GroupBytes-1)/fr32.GroupBytes
	return extent{first * fr32.GroupSize, (last - first) * fr32.GroupSize}
}
