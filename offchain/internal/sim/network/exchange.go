package network

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
)

// Exchange stands for a request to a port and its answer, without the bytes. It calls serve once the request has
// arrived, and meets the same faults as a connection would, on the way there or back. Sizes are in bytes.
func (n *Network) Exchange(ctx context.Context, server netip.AddrPort, size int, serve func() (size int)) error {
	from, to := n.current(), n.hosts[server.Addr()]
	port := to.listeners[server.Port()]
	if port == nil && !cut(from, to) {
		retry.Pause(ctx, 2*delay(from, to))
		return &net.OpError{Op: "dial", Net: "tcp", Err: syscall.ECONNREFUSED}
	}
	travel := func(size int) error {
		for retry.Pause(ctx, delay(from, to)+transferTime(from, to, size)) && cut(from, to) {
			retry.Pause(ctx, time.Second)
		}
		breaks := from.link.Breaks + to.link.Breaks
		broken := breaks > 0 && rand.Float64() < breaks
		if broken {
			n.Faults++
		}
		if broken || from.down || port == nil || to.listeners[server.Port()] != port {
			return &net.OpError{Op: "read", Net: "tcp", Err: syscall.ECONNRESET}
		}
		return ctx.Err()
	}
	if err := travel(size); err != nil {
		return err
	}
	return travel(serve())
}
