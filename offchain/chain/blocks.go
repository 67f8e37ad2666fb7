package chain

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/nilchain/nilchain/internal/nodequery"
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

// lookUp returns a committed block's time and, if it holds one of the offers, how that ended.
func (c *Client) lookUp(ctx context.Context, height int64, offers []offer) (time.Time, *landing, error) {
	b := &c.blocks[height%int64(len(c.blocks))]
	b.mu.Lock()
	defer b.mu.Unlock()

	if b.height != height {
		block, err := c.block(ctx, height)
		if err != nil {
			return time.Time{}, nil, err
		}
		b.height, b.time, b.results = height, block.Time, nil
		b.indexes = make(map[cmttypes.TxKey]int, len(block.Txs))
		for i, tx := range slices.Backward(block.Txs) {
			b.indexes[tx.Key()] = i
		}
	}
	// Of two copies or two offers in a block, only the first can have run.
	var landed *landing
	index := math.MaxInt
	for _, o := range offers {
		if i, found := b.indexes[o.key]; found && i < index {
			landed, index = &landing{offer: o, height: height}, i
		}
	}
	if landed == nil {
		return b.time, nil, nil
	}
	var err error
	landed.outcome, err = c.outcome(ctx, b, index, landed.key)
	return b.time, landed, err
}

// outcome tries the three places where a node may have a transaction's result. Its operator can
// turn off the first and the last, and the second is lost in a restart.
func (c *Client) outcome(
	ctx context.Context, b *cachedBlock, index int, tx cmttypes.TxKey,
) (*abci.ExecTxResult, error) {
	if b.results == nil {
		got, err := call(ctx, c, func(n *node) (*coretypes.ResultBlockResults, error) {
			return n.rpc.BlockResults(ctx, &b.height)
		})
		if errors.Is(err, ErrUnreachable) {
			return nil, err
		} else if err == nil {
			b.results = got.TxsResults
		}
	}
	if index < len(b.results) && b.results[index] != nil {
		return b.results[index], nil
	}
	var recent abci.ExecTxResult
	answer, err := c.query(ctx, nodequery.Outcome, nodequery.Place{Height: b.height, Index: uint32(index)}.Bytes(), 0)
	if err == nil && recent.Unmarshal(answer.Value) == nil {
		return &recent, nil
	}
	indexed, err := call(ctx, c, func(n *node) (*coretypes.ResultTx, error) { return n.rpc.Tx(ctx, tx[:], false) })
	if err == nil && indexed.Height == b.height {
		return &indexed.TxResult, nil
	}
	return nil, c.lacks("results of block", b.height)
}

func (c *Client) block(ctx context.Context, height int64) (*cmttypes.Block, error) {
	got, err := call(ctx, c, func(n *node) (*coretypes.ResultBlock, error) { return n.rpc.Block(ctx, &height) })
	if err != nil {
		return nil, err
	}
	if got.Block == nil {
		return nil, c.lacks("block", height)
	}
	return got.Block, nil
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
	got, err := call(ctx, c, func(n *node) (*coretypes.ResultHeader, error) { return n.rpc.Header(ctx, nil) })
	if err != nil {
		return nil, err
	}
	if got.Header == nil {
		return nil, c.lacks("header of block", known)
	}
	return got.Header, nil
}

func (c *Client) lacks(what string, height int64) error {
	return fmt.Errorf("node %s lacks the %s %d", c.Node(), what, height)
}

// nextBlock is WaitHeight that gives up on a chain that has stopped.
func (c *Client) nextBlock(ctx context.Context, height int64) (int64, error) {
	const stallLimit = 5 * time.Minute
	bounded, cancel := context.WithTimeout(ctx, stallLimit)
	defer cancel()
	latest, err := c.WaitHeight(bounded, height)
	if err != nil && ctx.Err() == nil && bounded.Err() != nil {
		return 0, fmt.Errorf("node %s has had no new block for %s", c.Node(), stallLimit)
	}
	return latest, err
}
