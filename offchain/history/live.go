package history

import (
	"bytes"
	"context"
	"fmt"
	"strings"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	cmttypes "github.com/cometbft/cometbft/types"
)

const rpcTimeoutSeconds = 60

// BlockFunc returns the block at a height.
type BlockFunc func(ctx context.Context, height int64) (*cmttypes.Block, error)

// LiveBlocks reads the blocks that a node still has, from its RPC address.
func LiveBlocks(address string) (BlockFunc, error) {
	if address = strings.TrimSpace(address); !strings.Contains(address, "://") {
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
		if got.Block == nil || got.Block.Height != height || got.Block.ValidateBasic() != nil || !bytes.Equal(got.Block.Hash(), got.BlockID.Hash) {
			return nil, fmt.Errorf("the node has no sound block %d", height)
		}
		return got.Block, nil
	}, nil
}
