package health

import (
	"context"
	"sync"
	"time"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// To have no new block for stallBlocks, and at least for leastStall, is a fault of the node or of the chain.
const (
	stallBlocks = 20
	leastStall  = time.Minute
)

// Node watches a worker's node. It is safe for concurrent use.
type Node struct {
	client *chain.Client

	mu     sync.Mutex
	height int64
	// advanced is when the height was last seen to rise, or zero.
	advanced time.Time
}

// NewNode asks the node nothing.
func NewNode(client *chain.Client) *Node { return &Node{client: client} }

// Look asks the node how it stands, and returns also for how long it has had no new block.
func (n *Node) Look(ctx context.Context) (_ chain.Status, quiet time.Duration, _ error) {
	status, err := n.client.Status(ctx)
	if err != nil {
		return status, 0, err
	}
	return status, n.quietFor(status, time.Now()), nil
}

// quietFor goes by the block's own time, unless the height has risen since: this machine's clock may be ahead.
func (n *Node) quietFor(status chain.Status, now time.Time) time.Duration {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.height != 0 && status.Height > n.height {
		n.advanced = now
	}
	n.height = max(n.height, status.Height)
	return max(min(now.Sub(status.Time), now.Sub(n.advanced)), 0)
}

// Check passes while the node answers, is on the worker's chain, and keeps up with it.
func (n *Node) Check() Check {
	return Check{Subject: "its node", Interval: Often, Run: n.check}
}

func (n *Node) check(ctx context.Context) error {
	status, quiet, err := n.Look(ctx)
	switch {
	case err != nil:
		return err
	case status.ChainID != n.client.ChainID():
		return Problem("its node is now on another chain")
	case status.CatchingUp:
		return Problem("its node is catching up")
	case quiet <= leastStall:
		return nil
	}
	rules, err := n.client.Nilstore().Params(ctx, &types.QueryParamsRequest{})
	if err == nil && quiet > stallBlocks*rules.Params.BlockTime {
		return Problem("its node has no new blocks")
	}
	return err
}
