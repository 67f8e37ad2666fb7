package node

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"sync/atomic"

	cmtdb "github.com/cometbft/cometbft-db"
	abci "github.com/cometbft/cometbft/abci/types"
	cmtlog "github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/libs/pubsub/query"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/state/indexer"
	"github.com/cometbft/cometbft/state/txindex"
)

// graceBlocks is for how many blocks a block stays after searches have stopped finding it.
const graceBlocks = 10

// horizon is the oldest block that searches may find. The SDK loads the block of each transaction that it has
// found, and fails the whole search if one has gone. So a block leaves the searches first and the disk a little
// later, although the index itself is swept much later.
type horizon struct {
	// released is the application's highest retain height.
	released atomic.Int64
	// waiting has the retain heights that CometBFT has yet to be told, oldest first. Only consensus uses it.
	waiting []int64
}

// release takes the application's retain height after a block, and returns the one for CometBFT.
func (h *horizon) release(retain int64) (prune int64) {
	h.released.Store(max(h.released.Load(), retain))
	h.waiting = append(h.waiting, retain)
	if len(h.waiting) <= graceBlocks {
		return 0
	}
	prune, h.waiting = h.waiting[0], h.waiting[1:]
	return prune
}

// wrapIndexes has a node that has not started search its index from the narrowest condition, and within the horizon.
func wrapIndexes(n *cmtnode.Node, index cmtdb.DB, h *horizon, log cmtlog.Logger) error {
	txs, err := fieldOf[txindex.TxIndexer](n, "txIndexer")
	if err != nil {
		return err
	}
	blocks, err := fieldOf[indexer.BlockIndexer](n, "blockIndexer")
	if err != nil {
		return err
	}
	oldest := func() int64 { return max(h.released.Load(), n.BlockStore().Base()) }
	*txs = keptTxs{narrowingIndex{TxIndexer: *txs, db: index, log: log}, oldest}
	*blocks = keptBlocks{*blocks, oldest}
	return nil
}

// fieldOf reaches into the node. CometBFT has no option for its indexes, and builds its RPC servers from these fields.
func fieldOf[T any](n *cmtnode.Node, name string) (*T, error) {
	field := reflect.ValueOf(n).Elem().FieldByName(name)
	if !field.IsValid() || field.Type() != reflect.TypeFor[T]() {
		return nil, fmt.Errorf("this version of CometBFT keeps its %s elsewhere", name)
	}
	return (*T)(field.Addr().UnsafePointer()), nil
}

// keptTxs finds only the transactions of blocks that the node keeps.
type keptTxs struct {
	txindex.TxIndexer
	oldest func() int64
}

// gone is true of nil too, which CometBFT gives for an event whose transaction a sweep has just deleted.
func gone(result *abci.TxResult, oldest int64) bool { return result == nil || result.Height < oldest }

func (x keptTxs) Get(hash []byte) (*abci.TxResult, error) {
	result, err := x.TxIndexer.Get(hash)
	if gone(result, x.oldest()) {
		return nil, err
	}
	return result, err
}

func (x keptTxs) Search(ctx context.Context, q *query.Query) ([]*abci.TxResult, error) {
	results, err := x.TxIndexer.Search(ctx, q)
	oldest := x.oldest()
	return slices.DeleteFunc(results, func(result *abci.TxResult) bool { return gone(result, oldest) }), err
}

// keptBlocks finds only the blocks that the node keeps. The others would be counted, and leave pages empty.
type keptBlocks struct {
	indexer.BlockIndexer
	oldest func() int64
}

func (x keptBlocks) Search(ctx context.Context, q *query.Query) ([]int64, error) {
	heights, err := x.BlockIndexer.Search(ctx, q)
	oldest := x.oldest()
	return slices.DeleteFunc(heights, func(height int64) bool { return height < oldest }), err
}
