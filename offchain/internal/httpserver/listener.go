package httpserver

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
)

// limitedListener closes at once a connection beyond its limits.
type limitedListener struct {
	*net.TCPListener
	limit int
	// proxies carry many parties' connections, so no share limits them.
	proxies *httpapi.Proxies

	mu       sync.Mutex
	open     int
	bySource map[netip.Prefix]int
}

func listen(address string, limit int, proxies *httpapi.Proxies) (net.Listener, error) {
	resolved, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w", address, err)
	}
	listener, err := net.ListenTCP("tcp", resolved)
	if err != nil {
		return nil, err
	}
	bySource := map[netip.Prefix]int{}
	return &limitedListener{TCPListener: listener, limit: limit, proxies: proxies, bySource: bySource}, nil
}

func (l *limitedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptTCP()
		if err != nil {
			return nil, err
		}
		source := l.sourceOf(conn.RemoteAddr().String())
		if l.admit(source) {
			return &limitedConn{conn, sync.OnceFunc(func() { l.release(source) })}, nil
		}
		_ = conn.Close()
	}
}

func (l *limitedListener) sourceOf(remoteAddress string) netip.Prefix {
	if l.proxies.Has(remoteAddress) {
		return netip.Prefix{}
	}
	return throttle.SourceOf(remoteAddress)
}

func (l *limitedListener) admit(source netip.Prefix) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open >= l.limit || source.IsValid() && l.bySource[source] >= l.limit/4 {
		return false
	}
	l.open++
	l.bySource[source]++
	return true
}

func (l *limitedListener) release(source netip.Prefix) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open--
	l.bySource[source]--
	if l.bySource[source] == 0 {
		delete(l.bySource, source)
	}
}

type limitedConn struct {
	*net.TCPConn
	release func()
}

func (c *limitedConn) Close() error {
	c.release()
	return c.TCPConn.Close()
}

// certificate follows a pair of files through renewals.
type certificate struct {
	certPath, keyPath string
	log               *slog.Logger

	mu       sync.Mutex
	current  *tls.Certificate
	modified [2]time.Time
}

func (c *certificate) refresh() error {
	var modified [2]time.Time
	for i, path := range []string{c.certPath, c.keyPath} {
		if info, err := os.Stat(path); err == nil {
			modified[i] = info.ModTime()
		}
	}
	if c.current != nil && modified == c.modified {
		return nil
	}
	c.modified = modified
	pair, err := tls.LoadX509KeyPair(c.certPath, c.keyPath)
	if err != nil {
		return fmt.Errorf("tls-cert and tls-key: %w", err)
	}
	c.current = &pair
	return nil
}

func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.refresh(); err != nil {
		c.log.Warn("keeping the old certificate", "err", err)
	}
	return c.current, nil
}
