package transfer

import (
	"errors"
	"io"
	"net"
	"sync"
	"time"
)

const (
	// A body is written in steps from minWrite to maxWrite bytes.
	minWrite, maxWrite = 32 << 10, 256 << 10
	// quickWrite is the time within which a write shows that the link can take a larger one.
	quickWrite = 10 * time.Millisecond
)

var writeBuffers = sync.Pool{New: func() any { return new([maxWrite]byte) }}

// bulkConn sends a body with fewer system calls, and wakes its reader less often, than the 32 KiB
// steps of net/http do. On a slow link it keeps to those, as progress is seen only between steps.
type bulkConn struct{ net.Conn }

// ReadFrom implements io.ReaderFrom, by which net/http sends bodies.
func (c bulkConn) ReadFrom(body io.Reader) (sent int64, _ error) {
	buffer, _ := writeBuffers.Get().(*[maxWrite]byte)
	defer writeBuffers.Put(buffer)
	for step := minWrite; ; {
		n, readErr := body.Read(buffer[:step])
		if n > 0 {
			began := time.Now()
			written, err := c.Write(buffer[:n])
			sent += int64(written)
			if err != nil {
				return sent, err
			}
			step = min(2*step, maxWrite)
			if time.Since(began) > quickWrite {
				step = minWrite
			}
		}
		if errors.Is(readErr, io.EOF) {
			return sent, nil
		} else if readErr != nil {
			return sent, readErr
		}
	}
}
