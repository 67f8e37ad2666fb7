package linktest

import (
	"context"
	"net"
	"net/http"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Network connects HTTP clients and servers in memory, with no socket, so that they can run in a
// synctest bubble. The zero value is ready.
type Network struct{ hosts sync.Map }

// Serve answers at a host until the test ends or stop is called, and returns its URL. The host may
// then be served again.
func (n *Network) Serve(t testing.TB, host string, handler http.Handler) (url string, stop func()) {
	l := &listener{accepted: make(chan net.Conn), closed: make(chan struct{})}
	n.hosts.Store(host, l)
	server := &http.Server{Handler: handler, ReadHeaderTimeout: time.Minute}
	go func() { _ = server.Serve(l) }()
	stop = func() { _, _ = server.Close(), l.Close() }
	t.Cleanup(func() {
		stop()
		// A server lingers over a request that it has not read, and a bubble's clock stops with its test.
		time.Sleep(time.Second)
	})
	return "http://" + host, stop
}

// Dial suits transfer.Options. A host that is not being served refuses.
func (n *Network) Dial(ctx context.Context, _, address string) (net.Conn, error) {
	found, _ := n.hosts.Load(strings.TrimSuffix(address, ":80"))
	l, served := found.(*listener)
	if !served {
		return nil, syscall.ECONNREFUSED
	}
	near, far := net.Pipe()
	select {
	case l.accepted <- far:
		return near, nil
	case <-l.closed:
		return nil, syscall.ECONNREFUSED
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

type listener struct {
	accepted chan net.Conn
	closed   chan struct{}
	closing  sync.Once
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.accepted:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return nil
}

func (l *listener) Addr() net.Addr { return &net.TCPAddr{} }
