// Package node runs the application under CometBFT, in one process. It differs from the SDK's wiring
// in what needs both at hand: queries do not share consensus's lock, the two mempools stay in step,
// the transaction index is pruned with the blocks, and a node that cannot go on says so.
package node

import (
	"context"
	"errors"
	"fmt"
	"sync"

	cmtdb "github.com/cometbft/cometbft-db"
	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/consensus"
	cmtlog "github.com/cometbft/cometbft/libs/log"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/nilchain/nilchain/app"
)

// Config is what a node is made from.
type Config struct {
	App       *app.App
	Comet     *cmtconfig.Config
	Validator cmttypes.PrivValidator
	Key       *p2p.NodeKey
	Genesis   cmtnode.GenesisDocProvider
	OpenDB    cmtconfig.DBProvider
	Logger    cmtlog.Logger
}

// Node is a running node.
type Node struct {
	*cmtnode.Node
	// Consensus is CometBFT's state machine.
	Consensus *consensus.State

	failed chan error
	stop   context.CancelFunc
	chores sync.WaitGroup
}

// Start replays any blocks that the application lacks, and starts the node. Ctx bounds only that.
func Start(ctx context.Context, cfg Config) (*Node, error) {
	if err := checkDisk(cfg.Comet.DBDir()); err != nil {
		return nil, err
	}
	fitMempool(cfg.Comet.Mempool)
	n := &Node{failed: make(chan error, 1)}
	var index cmtdb.DB
	openDB := func(request *cmtconfig.DBContext) (cmtdb.DB, error) {
		db, err := cfg.OpenDB(request)
		if err == nil && request.ID == indexName {
			index, db = db, boundedScans{db}
		}
		return db, err
	}
	link := &link{app: cfg.App, node: n, log: cfg.Logger}
	var err error
	n.Node, err = cmtnode.NewNodeWithContext(ctx, cfg.Comet, cfg.Validator, cfg.Key, link, cfg.Genesis, openDB,
		cmtnode.DefaultMetricsProvider(cfg.Comet.Instrumentation), cfg.Logger)
	if err != nil {
		return nil, err
	}
	if index != nil {
		if err := wrapIndexes(n.Node, index, &link.horizon, cfg.Logger); err != nil {
			return nil, err
		}
	}
	env, err := n.ConfigureRPC()
	if err != nil {
		return nil, err
	}
	n.Consensus, _ = env.ConsensusState.(*consensus.State)
	// One that is not there yet is refused when it is checked again.
	cfg.App.OnEviction(func(tx cmttypes.TxKey) { _ = n.Mempool().RemoveTxByKey(tx) })
	if err := n.Start(); err != nil {
		return nil, err
	}

	ctx, n.stop = context.WithCancel(context.Background())
	n.chores.Go(func() { n.fail(watchDisk(ctx, cfg.Comet.DBDir())) })
	if index != nil {
		n.chores.Go(func() { pruneIndex(ctx, index, n.BlockStore(), cfg.Logger) })
	}
	// This never ends if the node stops before it has caught up.
	go func() {
		// A node that has halted as planned stays up, as its peers may still need the last block from it.
		n.Consensus.Wait()
		if ctx.Err() == nil && !link.halted.Load() {
			n.fail(errors.Join(errors.New("consensus has failed; the log above has the cause"),
				checkDisk(cfg.Comet.DBDir())))
		}
	}()
	return n, nil
}

// fitMempool overrides the settings without which duties could be turned away or never leave.
func fitMempool(cfg *cmtconfig.MempoolConfig) {
	// The margin is for those that have lost their place in the pool and are about to be dropped.
	cfg.Size = max(cfg.Size, app.PoolTxs*5/4)
	cfg.MaxTxsBytes = max(cfg.MaxTxsBytes, app.PoolBytes*2)
	cfg.Recheck = true
}

// Failed gives the reason if the node can no longer follow the chain. The caller then closes it.
func (n *Node) Failed() <-chan error { return n.failed }

func (n *Node) fail(err error) {
	if err == nil {
		return
	}
	select {
	case n.failed <- err:
	default:
	}
}

// Close stops the node. It leaves the application open.
func (n *Node) Close() error {
	n.stop()
	n.chores.Wait()
	if err := n.Stop(); err != nil {
		return fmt.Errorf("stop CometBFT: %w", err)
	}
	n.Wait()
	return nil
}
