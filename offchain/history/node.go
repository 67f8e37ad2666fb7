package history

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	cmtdb "github.com/cometbft/cometbft-db"
	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/consensus"
	"github.com/cometbft/cometbft/evidence"
	cmtlog "github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/proxy"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/store"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/cosmos/cosmos-sdk/server"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"

	"github.com/nilchain/nilchain/internal/cometdb"
)

// Node is a stopped node's databases and application, open for Restore.
type Node struct {
	state    sm.State
	blocks   *store.BlockStore
	executor *sm.BlockExecutor
	closers  []func() error
}

// OpenNode opens the node with that configuration, which must be on the given chain, and finishes
// any block that a crash left half applied. It refuses a node that is running. It calls openApp
// once it has the node to itself; closing the application is the caller's job.
func OpenNode(config *cmtconfig.Config, chainID string, openApp func() (servertypes.ABCI, error)) (*Node, error) {
	appGenesis, err := genutiltypes.AppGenesisFromFile(config.GenesisFile())
	if err != nil {
		return nil, err
	}
	if appGenesis.ChainID != chainID {
		return nil, fmt.Errorf("%s is the genesis of chain %q; put that of %q in its place",
			config.GenesisFile(), appGenesis.ChainID, chainID)
	}
	genesis, err := appGenesis.ToGenesisDoc()
	if err != nil {
		return nil, err
	}
	n := new(Node)
	if err := n.open(config, genesis, openApp); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

func (n *Node) open(
	config *cmtconfig.Config, genesis *cmttypes.GenesisDoc, openApp func() (servertypes.ABCI, error),
) error {
	dbs := make(map[string]cmtdb.DB)
	for _, name := range []string{"blockstore", "state", "evidence"} {
		db, err := cometdb.Open(&cmtconfig.DBContext{ID: name, Config: config})
		if err != nil {
			return err
		}
		dbs[name], n.closers = db, append(n.closers, db.Close)
	}
	n.blocks = store.NewBlockStore(dbs["blockstore"])
	states := sm.NewStore(dbs["state"], sm.StoreOptions{DiscardABCIResponses: config.Storage.DiscardABCIResponses})

	application, err := openApp()
	if err != nil {
		return err
	}
	conns := proxy.NewAppConns(proxy.NewLocalClientCreator(server.NewCometABCIWrapper(application)), proxy.NopMetrics())
	if err := conns.Start(); err != nil {
		return err
	}
	n.closers = append(n.closers, conns.Stop)

	// A run that applied nothing may have had another genesis.
	if n.state, err = states.Load(); err == nil && n.state.LastBlockHeight == 0 {
		n.state, err = sm.MakeGenesisState(genesis)
	}
	if err != nil {
		return err
	}
	if err := consensus.NewHandshaker(states, n.state, n.blocks, genesis).Handshake(conns); err != nil {
		return err
	}
	if n.state, err = states.Load(); err != nil {
		return err
	}
	// The handshake knows a block that it finishes only by the canonical bytes that apply stored.
	commit, last := n.blocks.LoadSeenCommit(n.state.LastBlockHeight), n.state.LastBlockID
	if commit != nil && !commit.BlockID.Equals(last) && bytes.Equal(commit.BlockID.Hash, last.Hash) {
		n.state.LastBlockID = commit.BlockID
		if err := states.Save(n.state); err != nil {
			return err
		}
	}
	pool, err := evidence.NewPool(dbs["evidence"], states, n.blocks)
	if err != nil {
		return err
	}
	silent := cmtlog.NewNopLogger()
	n.executor = sm.NewBlockExecutor(states, silent, conns.Consensus(), &mempool.NopMempool{}, pool, n.blocks)
	return nil
}

// Close releases the node's databases.
func (n *Node) Close() (err error) {
	for _, release := range slices.Backward(n.closers) {
		err = errors.Join(err, release())
	}
	n.closers = nil
	return err
}

// apply stores and runs the next block. It writes nothing unless the block passes every check.
func (n *Node) apply(block *cmttypes.Block, commit *cmttypes.Commit) error {
	if n.state.ConsensusParams.ABCI.VoteExtensionsEnabled(block.Height) {
		return errors.New("it needs vote extensions, which are not archived")
	}
	parts, err := block.MakePartSet(cmttypes.BlockPartSizeBytes)
	if err != nil {
		return err
	}
	if commit == nil {
		return errors.New("the validators did not commit it: the next block has no commit")
	}
	// The commit names the bytes as they were proposed, which under format 1 need not have been the
	// canonical ones that history has. The block's hash covers all that they mean.
	id := cmttypes.BlockID{Hash: block.Hash(), PartSetHeader: commit.BlockID.PartSetHeader}
	if err := n.state.Validators.VerifyCommit(n.state.ChainID, id, block.Height, commit); err != nil {
		return fmt.Errorf("the validators that follow from this genesis did not commit it: %w", err)
	}
	if err := n.executor.ValidateBlock(n.state, block); err != nil {
		return fmt.Errorf("it does not follow from the node's state: %w", err)
	}
	n.blocks.SaveBlock(block, parts, commit)
	state, err := n.executor.ApplyVerifiedBlock(n.state, id, block)
	if err == nil {
		n.state = state
	}
	return err
}
