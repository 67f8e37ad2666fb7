// Package chain queries a NilStore chain and sends it transactions, over one
// node's CometBFT RPC address. It trusts that node's answers, and needs neither
// its gRPC port nor its transaction index.
package chain

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	dialTimeout = 10 * time.Second
	callTimeout = time.Minute
	// idleTimeout is below the 10 s after which a node closes a quiet connection.
	idleTimeout    = 5 * time.Second
	maxConnections = 16
)

// Client is a connection to one node. It is safe for concurrent use, and
// outlives restarts of the node.
type Client struct {
	node      endpoint
	chainID   string
	transport *http.Transport
	rpc       *rpchttp.HTTP
	tip       *tip
	blocks    blockCache
}

// Dial connects to the node at rpcURL and learns its chain's id. The address is
// host:port, or a URL with the scheme tcp, http, https or unix.
func Dial(ctx context.Context, rpcURL string) (*Client, error) {
	node, err := parseEndpoint(rpcURL)
	if err != nil {
		return nil, err
	}
	c := &Client{node: node, transport: &http.Transport{
		Proxy:               node.proxy,
		DialContext:         node.dial,
		TLSHandshakeTimeout: dialTimeout,
		IdleConnTimeout:     idleTimeout,
		MaxConnsPerHost:     maxConnections,
		MaxIdleConnsPerHost: maxConnections,
	}}
	c.rpc, err = rpchttp.NewWithClient(node.url.String(), "/websocket", &http.Client{Transport: c.transport, Timeout: callTimeout})
	if err != nil {
		return nil, fmt.Errorf("node %s: %w", node.name, err)
	}
	greeting, cancel := context.WithTimeout(ctx, 2*dialTimeout)
	defer cancel()
	status, err := c.rpc.Status(greeting)
	if err != nil {
		c.transport.CloseIdleConnections()
		return nil, c.callError(ctx, err)
	}
	c.chainID = status.NodeInfo.Network
	c.tip = newTip(c)
	return c, nil
}

// ChainID returns the id of the node's chain.
func (c *Client) ChainID() string { return c.chainID }

// Status is what a node says of itself.
type Status struct {
	// ChainID differs from the client's if another chain has taken the address.
	ChainID string
	// Height is its newest block, whose state may not be ready for queries yet.
	Height     int64
	CatchingUp bool
}

// Status asks the node afresh.
func (c *Client) Status(ctx context.Context) (Status, error) {
	got, err := c.rpc.Status(ctx)
	if err != nil {
		return Status{}, c.callError(ctx, err)
	}
	return Status{ChainID: got.NodeInfo.Network, Height: got.SyncInfo.LatestBlockHeight, CatchingUp: got.SyncInfo.CatchingUp}, nil
}

// Node returns the node's address, without any password.
func (c *Client) Node() string { return c.node.name }

// Nilstore returns x/nilstore's queries.
func (c *Client) Nilstore() types.QueryClient { return types.NewQueryClient(c) }

// Close releases the connection. Calls that wait for a block return ErrClosed.
func (c *Client) Close() error {
	c.tip.close()
	c.transport.CloseIdleConnections()
	return nil
}

// callError tells a node's refusal from its absence and from the end of ctx.
func (c *Client) callError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if refusal, ok := errors.AsType[*rpctypes.RPCError](err); ok {
		return fmt.Errorf("node %s: %s", c.node.name, oneLine(refusal.Message+": "+refusal.Data))
	}
	reason := "it does not answer as a node's RPC port does"
	if failure, ok := errors.AsType[*url.Error](err); ok {
		cause := failure.Err
		if op, ok := errors.AsType[*net.OpError](cause); ok {
			cause = op.Err
		}
		if reason = oneLine(cause.Error()); failure.Timeout() {
			reason = "no answer in time"
		}
	}
	return fmt.Errorf("%w at %s: %s", ErrUnreachable, c.node.name, reason)
}

// endpoint is where a node listens.
type endpoint struct {
	name string
	// url has the scheme http or https.
	url *url.URL
	// socket is the path of a Unix socket, if the node is behind one.
	socket string
}

func parseEndpoint(address string) (endpoint, error) {
	address = strings.TrimSpace(address)
	if socket, ok := strings.CutPrefix(address, "unix://"); ok && socket != "" {
		return endpoint{name: address, url: &url.URL{Scheme: "http", Host: "localhost"}, socket: socket}, nil
	}
	full := address
	if !strings.Contains(full, "://") {
		full = "tcp://" + full
	}
	u, err := url.Parse(full)
	if err != nil || u.Hostname() == "" || u.Scheme != "tcp" && u.Scheme != "http" && u.Scheme != "https" {
		return endpoint{}, fmt.Errorf("the node's address %.100q must look like tcp://127.0.0.1:26657", address)
	}
	u.Path = strings.TrimSuffix(u.Path, "/")
	name := u.Redacted()
	if u.Scheme == "tcp" {
		u.Scheme = "http"
	}
	return endpoint{name: name, url: u}, nil
}

func (e endpoint) dial(ctx context.Context, network, address string) (net.Conn, error) {
	if e.socket != "" {
		network, address = "unix", e.socket
	}
	return (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, address)
}

func (e endpoint) proxy(req *http.Request) (*url.URL, error) {
	if e.socket != "" {
		return nil, nil
	}
	return http.ProxyFromEnvironment(req)
}
