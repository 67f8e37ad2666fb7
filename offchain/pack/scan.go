package pack

import (
	"bytes"
	"errors"
	"io"
	"syscall"
)

const (
	pageSize  = 4 << 10
	frontSize = headerSize + MaxKeySize
)

// readFull reads p at pos. A short file or a bad sector is corruption; any
// other failure says nothing about the data and is passed on.
func readFull(f io.ReaderAt, p []byte, pos int64) error {
	n, err := f.ReadAt(p, pos)
	switch {
	case n == len(p):
		return nil
	case errors.Is(err, io.EOF):
		return corruptf("the chunk file ends before byte %d", pos+int64(len(p)))
	case errors.Is(err, syscall.EIO):
		return corruptf("%v", err)
	}
	return err
}

// readAround reads p at pos, with zeros for pages that are lost.
func readAround(read func(p []byte, pos int64) error, p []byte, pos int64) error {
	if err := read(p, pos); !errors.Is(err, ErrCorrupt) {
		return err
	}
	for len(p) > 0 {
		n := min(int64(len(p)), pageSize-pos%pageSize)
		clear(p[:n])
		if err := read(p[:n], pos); err != nil && !errors.Is(err, ErrCorrupt) {
			return err
		}
		p, pos = p[n:], pos+n
	}
	return nil
}

// scanRecords calls visit for each intact header that starts in [pos, end) of
// f. It skips bodies, and searches for the marker to get past damage. The key
// is valid during the call only.
func scanRecords(f file, m marker, pos, end int64, visit func(pos int64, h header, key []byte) error) error {
	var (
		read   = func(p []byte, pos int64) error { return readFull(f, p, pos) }
		needle = le.AppendUint64(nil, uint64(m))
		buf    = make([]byte, pageSize)
		window []byte // the bytes from pos on
	)
	for pos+headerSize <= end {
		if int64(len(window)) < min(frontSize, end-pos) {
			window = buf[:min(int64(len(buf)), end-pos)]
			if err := readAround(read, window, pos); err != nil {
				return err
			}
		}
		var skip int64
		if h, key, ok := m.parseHeader(window); ok {
			if err := visit(pos, h, key); err != nil {
				return err
			}
			skip = h.ref().size
		} else if i := bytes.Index(window[1:], needle); i >= 0 {
			skip = int64(i + 1)
		} else {
			skip = int64(len(window) - len(needle) + 1)
		}
		pos += skip
		window = window[min(skip, int64(len(window))):]
	}
	return nil
}

// readRecordAt reads and verifies the record r, which lies at pos in f.
func readRecordAt(f file, m marker, pos int64, r ref) ([]byte, error) {
	p := make([]byte, r.size)
	if err := readFull(f, p, pos); err != nil {
		return nil, err
	}
	_, body, err := m.parseRecord(p, r.off)
	return body, err
}
