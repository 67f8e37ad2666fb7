package app

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	dbm "github.com/cosmos/cosmos-db"
	transfertypes "github.com/cosmos/ibc-go/v10/modules/apps/transfer/types"
	ibcexported "github.com/cosmos/ibc-go/v10/modules/core/exported"

	corestore "cosmossdk.io/core/store"
	"cosmossdk.io/log"
	"cosmossdk.io/store/metrics"
	"cosmossdk.io/store/rootmulti"
	storetypes "cosmossdk.io/store/types"

	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/runtime"
)

// laterStores are those that format 1 does not have. They begin with the block that migrates the state.
func laterStores() []string { return []string{ibcexported.StoreKey, transfertypes.StoreKey} }

// stores mounts and loads the modules' stores as of one height.
type stores struct {
	base   *baseapp.BaseApp
	db     dbm.DB
	height int64
	// past is set if the database has later heights too.
	past bool
	// added are the stores that the state at that height lacks.
	added []string
}

// newStores takes the height 0 for the latest.
func newStores(base *baseapp.BaseApp, db dbm.DB, height int64) (*stores, error) {
	latest := rootmulti.GetLatestVersion(db)
	s := &stores{base: base, db: db, height: cmp.Or(height, latest)}
	s.past = s.height != latest
	if s.height == 0 {
		return s, nil
	}
	present, err := storesAt(db, s.height)
	s.added = slices.DeleteFunc(laterStores(), func(name string) bool { return slices.Contains(present, name) })
	return s, err
}

func bareStore(db dbm.DB) *rootmulti.Store {
	return rootmulti.NewStore(db, log.NewNopLogger(), metrics.NewNoOpMetrics())
}

func storesAt(db dbm.DB, height int64) (names []string, _ error) {
	info, err := bareStore(db).GetCommitInfo(height)
	if err != nil {
		return nil, fmt.Errorf("height %d: %w", height, err)
	}
	for _, store := range info.StoreInfos {
		names = append(names, store.Name)
	}
	return names, nil
}

func (s *stores) mount(name string) corestore.KVStoreService {
	key := storetypes.NewKVStoreKey(name)
	if s.past && slices.Contains(s.added, name) {
		// The database has what came later, which must neither show nor be touched.
		s.base.CommitMultiStore().MountStoreWithDB(key, storetypes.StoreTypeIAVL, dbm.NewMemDB())
	} else {
		s.base.MountStores(key)
	}
	return runtime.NewKVStoreService(key)
}

func (s *stores) load() error {
	if !s.past {
		// A migration that crashed as it committed, or was rolled back, has left its stores behind. Run
		// again on top of them, it would give this node another app hash than the rest.
		for _, name := range s.added {
			if err := erase(dbm.NewPrefixDB(s.db, []byte("s/k:"+name+"/"))); err != nil {
				return fmt.Errorf("empty the store %s: %w", name, err)
			}
		}
	}
	s.base.SetStoreLoader(func(all storetypes.CommitMultiStore) error {
		return all.LoadVersionAndUpgrade(s.height, &storetypes.StoreUpgrades{Added: s.added})
	})
	return s.base.LoadLatestVersion()
}

func erase(db dbm.DB) error {
	it, err := db.Iterator(nil, nil)
	if err != nil {
		return err
	}
	batch := db.NewBatch()
	defer batch.Close()
	for ; err == nil && it.Valid(); it.Next() {
		err = batch.Delete(slices.Clone(it.Key()))
	}
	if err := errors.Join(err, it.Error(), it.Close()); err != nil {
		return err
	}
	return batch.WriteSync()
}

// RollBack deletes the states after a height, even back to before a migration that added stores. The
// application is then good only for closing.
func (app *App) RollBack(height int64) error {
	names, err := storesAt(app.records.db, height)
	if err != nil {
		return err
	}
	all := bareStore(app.records.db)
	for _, name := range names {
		all.MountStoreWithDB(storetypes.NewKVStoreKey(name), storetypes.StoreTypeIAVL, nil)
	}
	// The fast index is rebuilt at the next start, if the node is set to have one.
	all.SetIAVLDisableFastNode(true)
	all.SetIAVLSyncPruning(true)
	if err := all.LoadLatestVersion(); err != nil {
		return err
	}
	return all.RollbackToVersion(height)
}
