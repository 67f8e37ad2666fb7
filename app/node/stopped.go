package node

import (
	"context"
	"errors"
	"fmt"
	"os"

	cmtdb "github.com/cometbft/cometbft-db"
	cmtconfig "github.com/cometbft/cometbft/config"
	cmtnode "github.com/cometbft/cometbft/node"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/store"

	"github.com/nilchain/nilchain/internal/cometdb"
)

// CometBFT's names for the databases of its blocks and of its own state.
const (
	blocksName = "blockstore"
	stateName  = "state"
)

// RollBack takes a stopped node's CometBFT state back by one block, and deletes that block too if
// asked. It returns the new height and app hash. The caller rolls the application back to match.
func RollBack(config *cmtconfig.Config, deleteBlock bool) (height int64, appHash []byte, err error) {
	if _, err := os.Stat(cometdb.Path(config, blocksName)); err != nil {
		return 0, nil, fmt.Errorf("the node has no blocks: %w", err)
	}
	blocks, state, err := openStores(config)
	if err != nil {
		return 0, nil, err
	}
	states := sm.NewStore(state, sm.StoreOptions{DiscardABCIResponses: config.Storage.DiscardABCIResponses})
	height, appHash, err = sm.Rollback(store.NewBlockStore(blocks), states, deleteBlock)
	return height, appHash, errors.Join(err, blocks.Close(), state.Close())
}

// Bootstrap gives a node with no blocks CometBFT's state at a height, so that it can start from a
// restored snapshot. The state comes from the servers under [statesync], checked by a light client.
func Bootstrap(ctx context.Context, config *cmtconfig.Config, genesis cmtnode.GenesisDocProvider, height uint64) error {
	// They are opened here because CometBFT panics if it cannot open one. It does the closing.
	blocks, state, err := openStores(config)
	if err != nil {
		return err
	}
	opened := func(request *cmtconfig.DBContext) (cmtdb.DB, error) {
		if request.ID == blocksName {
			return blocks, nil
		}
		return state, nil
	}
	return cmtnode.BootstrapStateWithGenProvider(ctx, config, opened, genesis, height, nil)
}

func openStores(config *cmtconfig.Config) (blocks, state cmtdb.DB, err error) {
	if blocks, err = cometdb.Open(&cmtconfig.DBContext{ID: blocksName, Config: config}); err != nil {
		return nil, nil, err
	}
	if state, err = cometdb.Open(&cmtconfig.DBContext{ID: stateName, Config: config}); err != nil {
		return nil, nil, errors.Join(err, blocks.Close())
	}
	return blocks, state, nil
}
