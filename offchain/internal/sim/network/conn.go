package network

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"
)

const (
	leastDelay = 100 * time.Microsecond
	// longWrite is more than the head of an HTTP message.
	longWrite = 512
)

func cut(a, b *Host) bool { return a != b && (a.link.Cut || b.link.Cut) }

// delay draws the time that a packet takes.
func delay(a, b *Host) time.Duration {
	usual := leastDelay + a.link.Latency + b.link.Latency
	return usual + rand.N(usual)
}

// transferTime is what slow links add for so many bytes.
func transferTime(a, b *Host, size int) (total time.Duration) {
	for _, rate := range [...]int{a.link.BytesPerSecond, b.link.BytesPerSecond} {
		if rate > 0 {
			total += time.Duration(size) * time.Second / time.Duration(rate)
		}
	}
	return total
}

// segment is one write on its way. One with no data ends the stream.
type segment struct {
	data []byte
	due  time.Time
}

// conn is one end of a connection. A write never waits: a slow link holds up the reader.
type conn struct {
	host *Host
	port uint16
	peer *conn

	incoming                    []segment
	readDeadline, writeDeadline time.Time
	// changed wakes the reader, as does timer.
	changed chan struct{}
	timer   *time.Timer
	// failure is set once this end is closed or reset.
	failure error
}

func newConn(h *Host, port uint16) *conn {
	c := &conn{host: h, port: port, changed: make(chan struct{}, 1)}
	c.timer = time.AfterFunc(time.Hour, c.wake)
	h.conns = append(h.conns, c)
	return c
}

func (c *conn) wake() {
	select {
	case c.changed <- struct{}{}:
	default:
	}
}

func (c *conn) Read(p []byte) (int, error) {
	for {
		now, next := time.Now(), c.readDeadline
		arriving := len(c.incoming) > 0 && !cut(c.host, c.peer.host)
		switch {
		case c.failure != nil:
			return 0, c.fail("read", c.failure)
		case !next.IsZero() && !now.Before(next):
			return 0, c.fail("read", os.ErrDeadlineExceeded)
		case arriving && !now.Before(c.incoming[0].due):
			return c.take(p)
		case arriving && (next.IsZero() || c.incoming[0].due.Before(next)):
			next = c.incoming[0].due
		}
		if !next.IsZero() {
			c.timer.Reset(next.Sub(now))
		}
		<-c.changed
	}
}

func (c *conn) take(p []byte) (int, error) {
	first := &c.incoming[0]
	if first.data == nil {
		return 0, io.EOF
	}
	n := copy(p, first.data)
	if first.data = first.data[n:]; len(first.data) == 0 {
		c.incoming = slices.Delete(c.incoming, 0, 1)
	}
	return n, nil
}

func (c *conn) Write(p []byte) (int, error) {
	mine, theirs := c.host.link, c.peer.host.link
	if breaks := mine.Breaks + theirs.Breaks; c.failure == nil && breaks > 0 && rand.Float64() < breaks {
		c.host.network.Faults++
		c.reset()
	}
	switch {
	case c.failure != nil:
		return 0, c.fail("write", c.failure)
	case !c.writeDeadline.IsZero() && !time.Now().Before(c.writeDeadline):
		return 0, c.fail("write", os.ErrDeadlineExceeded)
	case len(p) == 0:
		return 0, nil
	}
	data := bytes.Clone(p)
	if len(data) >= longWrite && mine.Garbles > 0 && rand.Float64() < mine.Garbles {
		c.host.network.Faults++
		data[len(data)-1-rand.N(longWrite/2)] ^= 1 << rand.N(8)
	}
	c.send(data)
	return len(p), nil
}

// send queues a segment at the peer, behind those that are there.
func (c *conn) send(data []byte) {
	to := c.peer
	if to.failure != nil {
		return
	}
	due := time.Now().Add(delay(c.host, to.host))
	if waiting := len(to.incoming); waiting > 0 && to.incoming[waiting-1].due.After(due) {
		due = to.incoming[waiting-1].due
	}
	due = due.Add(transferTime(c.host, to.host, len(data)))
	if to.incoming = append(to.incoming, segment{data, due}); len(to.incoming) == 1 {
		to.wake()
	}
}

func (c *conn) Close() error {
	if c.failure == nil {
		c.send(nil)
		c.end(net.ErrClosed)
	}
	return nil
}

func (c *conn) reset() {
	c.end(syscall.ECONNRESET)
	c.peer.end(syscall.ECONNRESET)
}

func (c *conn) end(cause error) {
	if c.failure != nil {
		return
	}
	c.failure, c.incoming = cause, nil
	c.host.conns = slices.DeleteFunc(c.host.conns, func(other *conn) bool { return other == c })
	c.timer.Stop()
	c.wake()
}

func (c *conn) fail(op string, cause error) error {
	return &net.OpError{Op: op, Net: "tcp", Err: cause}
}

func (c *conn) LocalAddr() net.Addr {
	return net.TCPAddrFromAddrPort(netip.AddrPortFrom(c.host.Addr, c.port))
}

func (c *conn) RemoteAddr() net.Addr { return c.peer.LocalAddr() }

func (c *conn) SetDeadline(t time.Time) error {
	c.writeDeadline = t
	return c.SetReadDeadline(t)
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.readDeadline = t
	c.wake()
	return nil
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	c.writeDeadline = t
	return nil
}
