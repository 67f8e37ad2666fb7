// Package linktest puts a slow, distant link between a test's client and its servers. It models delay,
// a round trip for each new connection, and a bottleneck that connections share evenly. It has neither
// TCP's slow start nor loss.
package linktest

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/time/rate"

	"github.com/nilchain/nilchain/internal/retry"
)

// packet is the most that crosses the bottleneck at once.
const packet = 16 << 10

// Link is one client's link. It starts with no delay and no limit.
type Link struct {
	t         testing.TB
	roundTrip atomic.Int64
	Up, Down  Direction
}

// Direction is one way of a Link.
type Direction struct {
	limiter *rate.Limiter
	// Bytes counts what has crossed the bottleneck.
	Bytes atomic.Int64
}

// New returns a Link that lasts until the test ends.
func New(t testing.TB) *Link {
	l := &Link{t: t}
	l.Up.limiter, l.Down.limiter = rate.NewLimiter(rate.Inf, 4*packet), rate.NewLimiter(rate.Inf, 4*packet)
	return l
}

// Set changes the round trip, and the rate each way, for which zero means no limit.
func (l *Link) Set(roundTrip time.Duration, bitsPerSecond float64) {
	limit := rate.Inf
	if bitsPerSecond > 0 {
		limit = rate.Limit(bitsPerSecond / 8)
	}
	l.roundTrip.Store(int64(roundTrip))
	l.Up.limiter.SetLimit(limit)
	l.Down.limiter.SetLimit(limit)
}

// To returns a loopback address that leads over the link to a server's.
func (l *Link) To(server string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(l.t, err)
	var serving sync.WaitGroup
	serving.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			serving.Go(func() { l.carry(client, server) })
		}
	})
	l.t.Cleanup(func() {
		listener.Close()
		serving.Wait()
	})
	return listener.Addr().String()
}

func (l *Link) carry(client net.Conn, address string) {
	defer client.Close()
	ctx, cancel := context.WithCancel(l.t.Context())
	defer cancel()
	retry.Pause(ctx, time.Duration(l.roundTrip.Load()))
	server, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	context.AfterFunc(ctx, func() { _, _ = client.Close(), server.Close() })
	// With loopback's large buffers, a sender would not feel the bottleneck.
	if tcp, ok := client.(*net.TCPConn); ok {
		_ = tcp.SetReadBuffer(16 * packet)
	}
	go func() {
		l.pump(ctx, &l.Up, client, server)
		cancel()
	}()
	l.pump(ctx, &l.Down, server, client)
}

// pump returns once all that was sent has arrived.
func (l *Link) pump(ctx context.Context, d *Direction, from, to net.Conn) {
	type inFlight struct {
		data []byte
		due  time.Time
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	wire := make(chan inFlight, 128)
	go func() {
		defer close(wire)
		for ctx.Err() == nil {
			data := make([]byte, packet)
			n, err := from.Read(data)
			if err != nil || d.limiter.WaitN(ctx, n) != nil {
				return
			}
			d.Bytes.Add(int64(n))
			select {
			case wire <- inFlight{data[:n], time.Now().Add(time.Duration(l.roundTrip.Load() / 2))}:
			case <-ctx.Done():
			}
		}
	}()
	for p := range wire {
		time.Sleep(time.Until(p.due))
		if _, err := to.Write(p.data); err != nil {
			return
		}
	}
}
