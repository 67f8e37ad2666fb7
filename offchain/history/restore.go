package history

import (
	"context"
	"errors"
	"fmt"

	cmtbytes "github.com/cometbft/cometbft/libs/bytes"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Restored says where a restore left the node.
type Restored struct {
	// Blocks is how many this run applied.
	Blocks int64 `json:"blocks"`
	// Height is the node's last block, and AppHash the hash of the state after it.
	Height  int64             `json:"height"`
	AppHash cmtbytes.HexBytes `json:"app_hash"`
}

// Restore applies to the node every archived block after its last, and calls progress after each.
// Each must carry the signatures of more than 2/3 of the stake, so it trusts only the node's
// genesis. Whenever it stops, the node is consistent and a later call goes on from there.
//
// A block's commit is in the next block, so that of the last archived one comes from live. If live
// lacks it, the node stays one block short.
func (r *Reader) Restore(
	ctx context.Context, node *Node, live BlockFunc, progress func(height int64),
) (Restored, error) {
	first := max(node.state.LastBlockHeight+1, node.state.InitialHeight)
	err := r.replay(ctx, node, first, live, progress)
	if errors.Is(err, ErrNotArchived) && node.state.LastBlockHeight > 0 {
		err = nil
	}
	height := node.state.LastBlockHeight
	if err != nil && height >= first {
		err = fmt.Errorf("stopped after block %d, from which another run goes on: %w", height, err)
	}
	return Restored{Blocks: max(height-first+1, 0), Height: height, AppHash: node.state.AppHash}, err
}

// replay ends with ErrNotArchived when it has run out of blocks.
func (r *Reader) replay(ctx context.Context, node *Node, first int64, live BlockFunc, progress func(int64)) error {
	c, err := r.seek(ctx, first, true)
	if err != nil {
		return r.excuse(ctx, first, err)
	}
	block, err := c.block(ctx)
	for err = r.excuse(ctx, first, err); err == nil; {
		var next *cmttypes.Block
		next, err = c.block(ctx)
		if err = r.excuse(ctx, block.Height+1, err); errors.Is(err, ErrNotArchived) {
			next, _ = live(ctx, block.Height+1)
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if next == nil {
			break
		}
		if err := node.apply(block, next.LastCommit); err != nil {
			return fmt.Errorf("block %d: %w", block.Height, err)
		}
		progress(block.Height)
		block = next
	}
	return err
}

// excuse turns a failure to get a block into ErrNotArchived if its segment is not secured. Providers may
// not have their pieces yet, and peers still have the block.
func (r *Reader) excuse(ctx context.Context, height int64, err error) error {
	_, unavailable := errors.AsType[*transfer.UnavailableError](err)
	if !unavailable || errors.Is(err, ErrPrivateAddress) {
		return err
	}
	state, failure := r.queries.History(ctx, &types.QueryHistoryRequest{})
	if failure != nil || height < state.History.RetainHeight {
		return err
	}
	return fmt.Errorf("block %d is %w yet: %w", height, ErrNotArchived, err)
}
