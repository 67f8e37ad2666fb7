package app

import (
	"errors"
	"slices"
	"strconv"

	dbm "github.com/cosmos/cosmos-db"

	"cosmossdk.io/store/iavl"
	pruningtypes "cosmossdk.io/store/pruning/types"
	"cosmossdk.io/store/rootmulti"

	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
)

// The SDK writes a record of each block's store roots, under s/HEIGHT, and never deletes one: 19 GB
// a year. Every sweepBlocks, the next recordsPerSweep are looked at.
const (
	sweepBlocks     = 50
	recordsPerSweep = 1000

	recordPrefix = "s/"
	firstRecord  = recordPrefix + "0"
	afterRecords = recordPrefix + ":"
)

// commitRecordSweeper goes round the commit records, and deletes those whose states have been pruned.
type commitRecordSweeper struct {
	db   dbm.DB
	next []byte
}

func (app *App) sweepCommitRecords() error {
	states, ok := app.CommitMultiStore().(*rootmulti.Store)
	if !ok || app.LastBlockHeight()%sweepBlocks != 0 || states.GetPruning().Strategy == pruningtypes.PruningNothing {
		return nil
	}
	// No state can be read without this store, which has been there from the first block.
	accounts, ok := states.GetCommitKVStore(states.StoreKeysByName()[authtypes.StoreKey]).(*iavl.Store)
	if !ok {
		return nil
	}
	return app.records.sweep(accounts.VersionExists)
}

func (s *commitRecordSweeper) sweep(stored func(height int64) bool) error {
	start := s.next
	if start == nil {
		start = []byte(firstRecord)
	}
	it, err := s.db.Iterator(start, []byte(afterRecords))
	if err != nil {
		return err
	}
	batch := s.db.NewBatch()
	defer batch.Close()
	for seen := 0; err == nil && it.Valid() && seen < recordsPerSweep; seen++ {
		key := slices.Clone(it.Key())
		if height, bad := strconv.ParseInt(string(key[len(recordPrefix):]), 10, 64); bad == nil && !stored(height) {
			err = batch.Delete(key)
		}
		it.Next()
	}
	s.next = nil
	if it.Valid() {
		s.next = slices.Clone(it.Key())
	}
	if err := errors.Join(err, it.Error(), it.Close()); err != nil {
		return err
	}
	return batch.Write()
}
