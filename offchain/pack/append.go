package pack

// directWrite is the size from which a body is written without being copied.
const directWrite = 64 << 10

// appender adds records to the open chunk. It keeps the first error.
type appender struct {
	file   file
	marker marker
	base   int64 // offset of the file's first byte
	off    int64 // offset of the next record
	buf    []byte
	err    error
}

func (a *appender) add(k kind, key, body []byte, sums []uint32) ref {
	h := header{off: a.off, bodyLen: int64(len(body)), keyLen: int64(len(key)), kind: k}
	a.buf = a.marker.appendFront(a.buf, h, key, sums)
	a.off += h.bodyAt()
	if len(body) >= directWrite {
		a.flush()
		a.write(body, a.off)
	} else {
		a.buf = append(a.buf, body...)
	}
	a.off += h.bodyLen
	if len(a.buf) >= directWrite {
		a.flush()
	}
	return h.ref()
}

func (a *appender) flush() {
	a.write(a.buf, a.off-int64(len(a.buf)))
	a.buf = a.buf[:0]
}

func (a *appender) write(p []byte, off int64) {
	if a.err == nil && len(p) > 0 {
		_, a.err = a.file.WriteAt(p, off-a.base)
	}
}
