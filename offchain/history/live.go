package history

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/nilchain/nilchain/internal/human"
)

const rpcTimeoutSeconds = 60

// BlockFunc returns the block at a height.
type BlockFunc func(ctx context.Context, height int64) (*cmttypes.Block, error)

// LiveBlocks reads the blocks that a node still has, from its RPC address. Given several addresses
// with commas between, it turns to the next whenever one fails.
func LiveBlocks(address string) (BlockFunc, error) {
	var nodes []BlockFunc
	for _, address := range human.SplitList(address) {
		node, err := blocksOf(address)
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, node)
	}
	if len(nodes) == 0 {
		return nil, errors.New("no node's address is given")
	}
	var current atomic.Int64
	return func(ctx context.Context, height int64) (block *cmttypes.Block, err error) {
		first := int(current.Load())
		for i := range nodes {
			at := (first + i) % len(nodes)
			if block, err = nodes[at](ctx, height); err == nil {
				current.Store(int64(at))
				break
			}
		}
		return block, err
	}, nil
}

func blocksOf(address string) (BlockFunc, error) {
	if !strings.Contains(address, "://") {
		address = "tcp://" + address
	}
	rpc, err := rpchttp.NewWithTimeout(address, "/websocket", rpcTimeoutSeconds)
	if err != nil {
		return nil, err
	}
	return func(ctx context.Context, height int64) (*cmttypes.Block, error) {
		got, err := rpc.Block(ctx, &height)
		if err != nil {
			return nil, fmt.Errorf("read block %d from the node: %w", height, err)
		}
		b := got.Block
		if b == nil || b.Height != height || b.ValidateBasic() != nil || !bytes.Equal(b.Hash(), got.BlockID.Hash) {
			return nil, fmt.Errorf("the node has no sound block %d", height)
		}
		return b, nil
	}, nil
}
