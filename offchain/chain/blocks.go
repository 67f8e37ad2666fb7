package chain

import (
	"context"
	"fmt"
	"sync"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmttypes "github.com/cometbft/cometbft/types"
)

// blockCache lets the transactions in flight share one download of each block.
type blockCache [16]cachedBlock

type cachedBlock struct {
	mu      sync.Mutex
	height  int64
	time    time.Time
	indexes map[cmttypes.TxKey]int
	results []*abci.ExecTxResult
}

// lookUp returns a committed block's time and, if it holds tx, the outcome.
func (c *Client) lookUp(ctx context.Context, height int64, tx cmttypes.TxKey) (time.Time, *abci.ExecTxResult, error) {
	b := &c.blocks[height%int64(len(c.blocks))]
	b.mu.Lock()
	defer b.mu.Unlock()

	if b.height != height {
		got, err := c.rpc.Block(ctx, &height)
		if err != nil {
			return time.Time{}, nil, c.callError(ctx, err)
		}
		if got.Block == nil {
			return time.Time{}, nil, c.lacks("block", height)
		}
		b.height, b.time, b.results = height, got.Block.Time, nil
		b.indexes = make(map[cmttypes.TxKey]int, len(got.Block.Txs))
		for i, tx := range got.Block.Txs {
			// Only the first of two copies in a block can have run.
			if _, seen := b.indexes[tx.Key()]; !seen {
				b.indexes[tx.Key()] = i
			}
		}
	}
	index, found := b.indexes[tx]
	if !found {
		return b.time, nil, nil
	}
	if b.results == nil {
		got, err := c.rpc.BlockResults(ctx, &height)
		if err != nil {
			return time.Time{}, nil, c.callError(ctx, err)
		}
		b.results = got.TxsResults
	}
	if index >= len(b.results) || b.results[index] == nil {
		return time.Time{}, nil, c.lacks("results of block", height)
	}
	return b.time, b.results[index], nil
}

// lastHeader returns the newest block that the node has, which it may not have
// run yet. On a new chain it waits for the first.
func (c *Client) lastHeader(ctx context.Context) (*cmttypes.Header, error) {
	if _, err := c.Height(ctx); err != nil {
		return nil, err
	}
	known, err := c.nextBlock(ctx, 1)
	if err != nil {
		return nil, err
	}
	got, err := c.rpc.Header(ctx, nil)
	if err != nil {
		return nil, c.callError(ctx, err)
	}
	if got.Header == nil {
		return nil, c.lacks("header of block", known)
	}
	return got.Header, nil
}

func (c *Client) lacks(what string, height int64) error {
	return fmt.Errorf("node %s lacks the %s %d", c.node.name, what, height)
}

// nextBlock is WaitHeight that gives up on a chain that has stopped.
func (c *Client) nextBlock(ctx context.Context, height int64) (int64, error) {
	const stallLimit = 5 * time.Minute
	bounded, cancel := context.WithTimeout(ctx, stallLimit)
	defer cancel()
	latest, err := c.WaitHeight(bounded, height)
	if err != nil && ctx.Err() == nil && bounded.Err() != nil {
		return 0, fmt.Errorf("node %s has had no new block for %s", c.node.name, stallLimit)
	}
	return latest, err
}
