package chain

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
)

const (
	dialTimeout = 10 * time.Second
	callTimeout = time.Minute
	// answerTimeout is how long a node has to begin its answer if there is another to ask.
	answerTimeout = 10 * time.Second
	// idleTimeout is below the 10 s after which a node closes a quiet connection.
	idleTimeout    = 5 * time.Second
	maxConnections = 16
)

// node is the connection to one node.
type node struct {
	endpoint
	transport *http.Transport
	rpc       *rpchttp.HTTP
	// known says that it has been seen to be on the client's chain.
	known atomic.Bool
}

func newNode(address string, oneOfMany bool) (*node, error) {
	e, err := parseEndpoint(address)
	if err != nil {
		return nil, err
	}
	n := &node{endpoint: e, transport: &http.Transport{
		Proxy:               e.proxy,
		DialContext:         e.dial,
		TLSHandshakeTimeout: dialTimeout,
		IdleConnTimeout:     idleTimeout,
		MaxConnsPerHost:     maxConnections,
		MaxIdleConnsPerHost: maxConnections,
	}}
	if oneOfMany {
		n.transport.ResponseHeaderTimeout = answerTimeout
	}
	n.rpc, err = rpchttp.NewWithClient(e.url.String(), "/websocket",
		&http.Client{Transport: n.transport, Timeout: callTimeout})
	if err != nil {
		return nil, fmt.Errorf("node %s: %w", e.name, err)
	}
	return n, nil
}

func (n *node) status(ctx context.Context) (Status, error) {
	got, err := n.rpc.Status(ctx)
	if err != nil {
		return Status{}, err
	}
	return Status{
		ChainID: got.NodeInfo.Network, Height: got.SyncInfo.LatestBlockHeight,
		CatchingUp: got.SyncInfo.CatchingUp, Time: got.SyncInfo.LatestBlockTime,
	}, nil
}

// callError tells a node's refusal from its absence and from the end of ctx.
func (n *node) callError(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if refusal, ok := errors.AsType[*rpctypes.RPCError](err); ok {
		return fmt.Errorf("node %s: %s", n.name, oneLine(refusal.Message+": "+refusal.Data))
	}
	reason := "it does not answer as a node's RPC port does"
	if failure, ok := errors.AsType[*url.Error](err); ok {
		cause := failure.Err
		if op, ok := errors.AsType[*net.OpError](cause); ok {
			cause = op.Err
		}
		reason = oneLine(cause.Error())
		if failure.Timeout() {
			reason = "no answer in time"
		}
	}
	return fmt.Errorf("%w at %s: %s", ErrUnreachable, n.name, reason)
}
