package aggregate

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// extractBuffer is how much of a file that is not kept is read at once.
const extractBuffer = 4 << 20

// ErrFalseEntry reports a place that does not hold the file claimed for it.
var ErrFalseEntry = errors.New("the bytes there do not have its CID")

// Extract checks a claim that the named file lies at the entry, in a deal of
// dealSize bytes, and returns the file's CID. It reads nothing but the data
// segment. If that has at most keep bytes it returns the file too, and otherwise
// nil. A v1 name is taken to mean the Shortest file.
func (e Entry) Extract(deal io.ReaderAt, dealSize uint64, name piece.Name, keep uint64) (piece.CID, []byte, error) {
	size, sized := name.Size()
	if e.Offset > MaxSize || e.Size > MaxSize || e.Size == 0 || (e.Offset|e.Size)%fr32.GroupSize != 0 ||
		!e.Holds(name) {
		return piece.CID{}, nil, ErrFalseEntry
	}
	if !sized {
		size = Unpadded(e.Size)
	}
	if Unpadded(e.Offset)+size > dealSize {
		return piece.CID{}, nil, ErrFalseEntry
	}
	var (
		segment io.ReaderAt = io.NewSectionReader(deal, int64(Unpadded(e.Offset)), int64(size))
		data    []byte
	)
	if size <= keep {
		data = make([]byte, size)
		if n, err := segment.ReadAt(data, 0); n < len(data) {
			return piece.CID{}, nil, err
		}
		segment = bytes.NewReader(data)
	}
	if !sized {
		shortest, err := Entry{Root: e.Root, Size: e.Size}.Shortest(segment)
		if err != nil {
			return piece.CID{}, nil, err
		}
		size = shortest.Size
	}
	var file io.Reader = io.NewSectionReader(segment, 0, int64(size))
	if data == nil {
		file = bufio.NewReaderSize(file, extractBuffer)
	} else {
		data = data[:size]
	}
	digest, err := Sum(file, size)
	if err != nil {
		return piece.CID{}, nil, err
	}
	if !name.Matches(digest.CID) {
		return piece.CID{}, nil, ErrFalseEntry
	}
	return digest.CID, data, nil
}
