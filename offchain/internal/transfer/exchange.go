package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
)

// stallBytes is the least that counts as progress, so that a trickle is a stall.
const stallBytes = 16 << 10

// ErrStalled reports a provider that stopped answering.
var ErrStalled = errors.New("no answer")

// exchange is a request and what to do with its answer.
type exchange struct {
	method, endpoint, path string
	header                 http.Header
	// send returns a new reader of the body, if there is one, which has length bytes.
	send   func() io.Reader
	length int64
	// status is the one that means success.
	status  int
	receive func(body io.Reader) error
}

// do makes the exchange, again and again while the provider asks for that.
func (c *Client) do(ctx context.Context, x exchange) error {
	start := time.Now()
	backOff := retry.BackOff{First: 25 * time.Millisecond, Longest: time.Second}
	for {
		err, pause := c.try(ctx, x), backOff.Next()
		if CodeOf(err) != CodeRetry || time.Since(start)+pause > c.stall {
			return err
		}
		if !retry.Pause(ctx, pause) {
			return context.Cause(ctx)
		}
	}
}

func (c *Client) try(ctx context.Context, x exchange) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(c.stall, func() { cancel(fmt.Errorf("%w for %s", ErrStalled, c.stall)) })
	defer watchdog.Stop()

	request, err := http.NewRequestWithContext(ctx, x.method, strings.TrimRight(x.endpoint, "/")+x.path, nil)
	if err != nil {
		return describe(ctx, err)
	}
	if x.header != nil {
		request.Header = x.header.Clone()
	}
	stopSending := func() {}
	if x.send != nil {
		g, send := new(guard), x.send
		stopSending = g.stop
		defer g.stop()
		request.ContentLength = x.length
		request.GetBody = func() (io.ReadCloser, error) {
			return io.NopCloser(guarded{g, &meter{body: send(), watchdog: watchdog, stall: c.stall}}), nil
		}
		request.Body, _ = request.GetBody()
		// Lets the transport repeat it on a connection that the provider had closed. It is not sent.
		request.Header["Idempotency-Key"] = nil
	}
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return describe(ctx, err)
	}
	defer response.Body.Close()
	if response.StatusCode != x.status {
		return readError(response)
	}
	if x.receive != nil {
		// Whoever answers early gets no more of the request.
		stopSending()
		if err := x.receive(&meter{body: response.Body, watchdog: watchdog, stall: c.stall}); err != nil {
			return describe(ctx, err)
		}
	}
	return nil
}

// describe drops what the caller knows already, and cleans what may quote the peer.
func describe(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("its answer was cut short")
	}
	return cleanError{err}
}

type cleanError struct{ cause error }

func (e cleanError) Error() string { return clean(e.cause.Error()) }
func (e cleanError) Unwrap() error { return e.cause }

// meter puts off an exchange's watchdog at each stallBytes that are read from one of its bodies.
type meter struct {
	body     io.Reader
	watchdog *time.Timer
	stall    time.Duration
	moved    int
}

func (m *meter) Read(p []byte) (int, error) {
	n, err := m.body.Read(p)
	m.moved += n
	if m.moved >= stallBytes {
		m.moved = 0
		m.watchdog.Reset(m.stall)
	}
	return n, err
}

// guard closes off a request's body, which the transport may go on reading after an early answer, when
// its memory is the caller's again.
type guard struct {
	mu      sync.Mutex
	stopped bool
}

type guarded struct {
	*guard
	body io.Reader
}

func (g guarded) Read(p []byte) (int, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.stopped {
		return 0, net.ErrClosed
	}
	return g.body.Read(p)
}

func (g *guard) stop() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.stopped = true
}
