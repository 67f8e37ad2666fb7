package node

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	cmtdb "github.com/cometbft/cometbft-db"
	abci "github.com/cometbft/cometbft/abci/types"
	cmtlog "github.com/cometbft/cometbft/libs/log"
	sm "github.com/cometbft/cometbft/state"

	"github.com/nilchain/nilchain/internal/retry"
)

// CometBFT never deletes from its index of transactions and events. The index is not ordered by
// height, so it is swept whole, each time that the node has pruned an eighth as many blocks as it
// keeps. An entry is thus read about nine times in its life.
const (
	indexName = "tx_index"

	sweepsPerSpan   = 8
	leastSweep      = 100
	entriesPerBatch = 1000
	batchPause      = 10 * time.Millisecond
	indexInterval   = 2 * time.Second

	// maxScan bounds the entries that one condition of a search reads. CometBFT loads every match
	// before it picks a page.
	maxScan = 100_000
)

var errTooWide = fmt.Errorf("a condition of the search covers over %d events; make it narrower", maxScan)

// pruneIndex deletes what the index has on blocks that the node no longer has, until ctx ends.
func pruneIndex(ctx context.Context, index cmtdb.DB, blocks sm.BlockStore, log cmtlog.Logger) {
	for swept := int64(1); retry.Pause(ctx, indexInterval); {
		base := blocks.Base()
		if base-swept < max(leastSweep, (blocks.Height()-base)/sweepsPerSpan) {
			continue
		}
		swept = base
		if err := sweep(ctx, index, base); err != nil {
			log.Error("the transaction index is not being pruned", "err", err)
		}
	}
}

// sweep deletes the entries of the blocks below base.
func sweep(ctx context.Context, index cmtdb.DB, base int64) error {
	for next := []byte(nil); ; {
		var old [][]byte
		it, err := index.Iterator(next, nil)
		if err != nil {
			return err
		}
		for seen := 0; it.Valid() && seen < entriesPerBatch; seen++ {
			if height, ok := heightOf(it.Key(), it.Value()); ok && height < base {
				old = append(old, slices.Clone(it.Key()))
			}
			it.Next()
		}
		next = nil
		if it.Valid() {
			next = slices.Clone(it.Key())
		}
		if err := errors.Join(it.Error(), it.Close()); err != nil {
			return err
		}
		if err := deleteAll(index, old); err != nil || next == nil || !retry.Pause(ctx, batchPause) {
			return err
		}
	}
}

func deleteAll(db cmtdb.DB, keys [][]byte) error {
	batch := db.NewBatch()
	defer batch.Close()
	for _, key := range keys {
		if err := batch.Delete(key); err != nil {
			return err
		}
	}
	return batch.Write()
}

// heightOf reads the block that an entry is about, in any of the index's three forms.
func heightOf(key, value []byte) (int64, bool) {
	switch {
	case len(value) == sha256.Size:
		// An event of a transaction: TYPE.KEY/VALUE/HEIGHT/INDEX, to the transaction's hash.
		parts := bytes.Split(key, []byte("/"))
		if len(parts) < 4 {
			return 0, false
		}
		height, err := strconv.ParseInt(string(parts[len(parts)-2]), 10, 64)
		return height, err == nil
	case len(value) <= binary.MaxVarintLen64:
		// An event of a block, to its height.
		height, n := binary.Varint(value)
		return height, n > 0 && bytes.HasPrefix(key, []byte("block_events"))
	default:
		var result abci.TxResult
		err := result.Unmarshal(value)
		return result.Height, err == nil && len(key) == sha256.Size
	}
}

// boundedScans is the index as searches see it.
type boundedScans struct{ cmtdb.DB }

func (db boundedScans) Iterator(start, end []byte) (cmtdb.Iterator, error) {
	it, err := db.DB.Iterator(start, end)
	if err != nil {
		return nil, err
	}
	return &boundedScan{Iterator: it}, nil
}

type boundedScan struct {
	cmtdb.Iterator
	steps int
}

// Next panics, as CometBFT does at any error of an iterator. Its servers answer with the text.
func (s *boundedScan) Next() {
	s.steps++
	if s.steps >= maxScan {
		panic(errTooWide)
	}
	s.Iterator.Next()
}
