// Package chain queries a NilStore chain and sends it transactions, over the
// CometBFT RPC address of one node or of several to fail over between. It trusts
// their answers, and needs neither their gRPC ports nor their transaction indexes.
package chain

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// MaxNodes is the most nodes that a client takes.
const MaxNodes = 16

// Client is a connection to a chain. It is safe for concurrent use, and
// outlives restarts of its nodes.
type Client struct {
	nodes []*node
	// current is the node that is asked first.
	current atomic.Pointer[node]
	// floor is the highest block that an answer has shown. No later answer should be older.
	floor   atomic.Int64
	chainID string
	tip     *tip
	blocks  blockCache
}

// Dial connects to the node at rpcURL and learns its chain's id. The address is
// host:port, or a URL with the scheme tcp, http, https or unix.
//
// It may be several addresses with commas between. The client then uses the
// first that is up to date, and moves on when that one fails or falls behind.
func Dial(ctx context.Context, rpcURL string) (*Client, error) {
	addresses := human.SplitList(rpcURL)
	if len(addresses) == 0 {
		addresses = []string{rpcURL}
	}
	if len(addresses) > MaxNodes {
		return nil, fmt.Errorf("%d nodes are listed; the limit is %d", len(addresses), MaxNodes)
	}
	c := new(Client)
	for _, address := range addresses {
		n, err := newNode(address, len(addresses) > 1)
		if err != nil {
			return nil, err
		}
		c.nodes = append(c.nodes, n)
	}
	c.tip = newTip(c)
	if err := c.greet(ctx); err != nil {
		_ = c.Close()
		return nil, err
	}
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
	// Time is that of its newest block.
	Time time.Time
}

// Status asks the node afresh.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return call(ctx, c, func(n *node) (Status, error) { return n.status(ctx) })
}

// Node returns the address of the node in use, without any password.
func (c *Client) Node() string { return c.current.Load().name }

// NodeURL returns that address as it was given to Dial, for another library to use.
func (c *Client) NodeURL() string { return c.current.Load().address }

// Nilstore returns x/nilstore's queries.
func (c *Client) Nilstore() types.QueryClient { return types.NewQueryClient(c) }

// Close releases the connection. Calls that wait for a block return ErrClosed.
func (c *Client) Close() error {
	c.tip.close()
	for _, n := range c.nodes {
		n.transport.CloseIdleConnections()
	}
	return nil
}
