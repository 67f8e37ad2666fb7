// Package network is the simulator's network. Every dial and listen of the process comes here, so no real socket is
// opened. Hosts have addresses of their own, and links that can be slow, cut, unreliable or dishonest.
//
// It relies on package machine for its clock and its random choices, and for running one goroutine at a time.
package network

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"runtime/pprof"
	"slices"
	"syscall"
	"time"
	"unsafe"
)

// The patched package net links to these by name.
//
//nolint:unused // Only that reads them.
var (
	dial   func(ctx context.Context, address string) (net.Conn, error)
	listen func(address string) (net.Listener, error)
)

//go:linkname profileLabel runtime/pprof.runtime_getProfLabel
func profileLabel() unsafe.Pointer

// Network is all the hosts. A process has one.
type Network struct {
	// Faults counts the connections that a link has broken, and the writes that it has altered.
	Faults int

	hosts map[netip.Addr]*Host
	// owners finds a goroutine's host by the profiler's label, which goroutines inherit.
	owners map[unsafe.Pointer]*Host
}

// New takes over the process's dialling and listening.
func New() *Network {
	n := &Network{hosts: map[netip.Addr]*Host{}, owners: map[unsafe.Pointer]*Host{}}
	dial, listen = n.dial, n.listen
	return n
}

// Link is the state of a host's connection to all others.
type Link struct {
	// Latency is added in each direction.
	Latency time.Duration
	// BytesPerSecond limits what each connection carries. Zero means no limit.
	BytesPerSecond int
	// Cut holds up all traffic, and tells nobody.
	Cut bool
	// Breaks is the chance that a write, by either side, breaks its connection.
	Breaks float64
	// Garbles is the chance that a long write by this host has a byte changed.
	Garbles float64
}

// Host is a machine on the network.
type Host struct {
	Addr netip.Addr

	network   *Network
	name      string
	link      Link
	down      bool
	lastPort  uint16
	listeners map[uint16]*listener
	conns     []*conn
}

// Add returns a new host. Each is in a subnet of its own.
func (n *Network) Add(name string) *Host {
	number := len(n.hosts) + 1
	h := &Host{
		Addr: netip.AddrFrom4([4]byte{10, byte(number >> 8), byte(number), 1}), network: n, name: name,
		listeners: map[uint16]*listener{},
	}
	n.hosts[h.Addr] = h
	return h
}

// Go runs f in a goroutine on the host, as are all that it starts. A CPU profile labels them with its name.
func (h *Host) Go(f func()) {
	go func() {
		pprof.SetGoroutineLabels(pprof.WithLabels(context.Background(), pprof.Labels("host", h.name)))
		h.network.owners[profileLabel()] = h
		f()
	}()
}

// Link returns the state of the host's link.
func (h *Host) Link() Link { return h.link }

// SetLink changes the host's link, for open connections too.
func (h *Host) SetLink(link Link) {
	h.link = link
	for _, c := range h.conns {
		c.wake()
		c.peer.wake()
	}
}

// Down resets the host's connections and closes its ports. Until Up it can neither dial nor listen.
func (h *Host) Down() {
	h.down = true
	for _, c := range slices.Clone(h.conns) {
		c.reset()
	}
	for _, l := range h.listeners {
		_ = l.Close()
	}
}

// Up ends Down.
func (h *Host) Up() { h.down = false }

func (h *Host) freePort() uint16 {
	h.lastPort = max(h.lastPort+1, 32768)
	return h.lastPort
}

func (n *Network) current() *Host {
	h := n.owners[profileLabel()]
	if h == nil {
		panic("network: this goroutine is on no host")
	}
	return h
}

func (n *Network) listen(address string) (net.Listener, error) {
	h := n.current()
	wanted, err := netip.ParseAddrPort(address)
	port := wanted.Port()
	if port == 0 {
		port = h.freePort()
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("listen on %s: %w", address, err)
	case h.down:
		return nil, &net.OpError{Op: "listen", Net: "tcp", Err: syscall.ENETDOWN}
	case h.listeners[port] != nil:
		return nil, &net.OpError{Op: "listen", Net: "tcp", Err: syscall.EADDRINUSE}
	}
	l := &listener{host: h, port: port, waiting: make(chan *conn, backlog), closed: make(chan struct{})}
	h.listeners[port] = l
	return l, nil
}

func (n *Network) dial(ctx context.Context, address string) (net.Conn, error) {
	refuse := func(cause error) (net.Conn, error) { return nil, &net.OpError{Op: "dial", Net: "tcp", Err: cause} }
	from := n.current()
	target, _ := netip.ParseAddrPort(address) // No name is known.
	to := n.hosts[target.Addr()]
	if target.Addr().IsLoopback() {
		to = from
	}
	if to == nil {
		to = &Host{down: true}
	}
	// As with TCP, a try that gets no answer is repeated.
	for wait := 2 * delay(from, to); ; wait = time.Second {
		select {
		case <-ctx.Done():
			return refuse(ctx.Err())
		case <-time.After(wait):
		}
		if from.down {
			return refuse(syscall.ENETDOWN)
		}
		if !cut(from, to) {
			break
		}
	}
	l := to.listeners[target.Port()]
	if l == nil || len(l.waiting) == backlog {
		return refuse(syscall.ECONNREFUSED)
	}
	near, far := newConn(from, from.freePort()), newConn(to, l.port)
	near.peer, far.peer = far, near
	l.waiting <- far
	return near, nil
}

const backlog = 128

type listener struct {
	host    *Host
	port    uint16
	waiting chan *conn
	closed  chan struct{}
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.waiting:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	if l.host.listeners[l.port] != l {
		return net.ErrClosed
	}
	delete(l.host.listeners, l.port)
	close(l.closed)
	for len(l.waiting) > 0 {
		(<-l.waiting).reset()
	}
	return nil
}

func (l *listener) Addr() net.Addr {
	return net.TCPAddrFromAddrPort(netip.AddrPortFrom(l.host.Addr, l.port))
}
