package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	abci "github.com/cometbft/cometbft/abci/types"
	cryptoenc "github.com/cometbft/cometbft/crypto/encoding"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	dbm "github.com/cosmos/cosmos-db"

	"cosmossdk.io/store/cache"
	"cosmossdk.io/store/rootmulti"
	storetypes "cosmossdk.io/store/types"

	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/nohalt"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Config is a node's settings.
type Config struct {
	// GasPrices is the least that the mempool takes.
	GasPrices string
	// OnFault is told of each error or panic that a block hook swallows.
	OnFault func(string)
}

// Replica is the application with its database and its validator set.
type Replica struct {
	config     Config
	db         dbm.DB
	app        *app.App
	validators []abci.VoteInfo
	listener   listener
	queried    *queried
}

func newReplica(config Config, genesis *abci.RequestInitChain) (*Replica, error) {
	r := &Replica{config: config, db: dbm.NewMemDB()}
	if err := r.open(); err != nil {
		return nil, err
	}
	genesis.ChainId = ChainID
	started, err := r.app.InitChain(genesis)
	if err != nil {
		return nil, fmt.Errorf("import the genesis: %w", err)
	}
	return r, r.updateValidators(started.Validators)
}

func (r *Replica) open() (err error) {
	const cachedNodes = 100_000
	r.app, err = app.New(nohalt.Watch(r.config.OnFault), r.db, app.Options{Home: "/nonexistent"},
		baseapp.SetChainID(ChainID), baseapp.SetMinGasPrices(r.config.GasPrices), baseapp.SetIAVLSyncPruning(true),
		baseapp.SetIAVLDisableFastNode(true), baseapp.SetIAVLCacheSize(cachedNodes),
		baseapp.SetInterBlockCache(cache.NewCommitKVStoreCacheManager(cachedNodes)))
	if err != nil {
		return err
	}
	settings := app.DefaultAppConfig()
	settings.MinGasPrices = r.config.GasPrices
	r.app.RegisterNodeService(client.Context{}, *settings)
	stores, _ := r.app.CommitMultiStore().(*rootmulti.Store)
	r.queried = &queried{MultiStore: stores, latest: stores.LatestVersion()}
	r.app.SetQueryMultiStore(r.queried)
	stores.AddListeners([]storetypes.StoreKey{stores.StoreKeysByName()[types.ModuleName]})
	r.app.SetStreamingManager(storetypes.StreamingManager{ABCIListeners: []storetypes.ABCIListener{&r.listener}})
	return nil
}

// App returns the application.
func (r *Replica) App() *app.App { return r.app }

// Run executes and commits a block.
func (r *Replica) Run(request *abci.RequestFinalizeBlock) (*Block, error) {
	result, err := r.app.FinalizeBlock(request)
	if err != nil {
		return nil, fmt.Errorf("block %d: %w", request.Height, err)
	}
	if _, err := r.app.Commit(); err != nil {
		return nil, fmt.Errorf("commit block %d: %w", request.Height, err)
	}
	r.queried.latest = request.Height
	block := &Block{Request: request, Result: result, Changes: r.listener.changes, HookGas: r.listener.gas}
	return block, r.updateValidators(result.ValidatorUpdates)
}

// Fork starts another replica from an export of this one. It can run the same blocks from the next on.
func (c *Chain) Fork() (*Replica, error) {
	exported, err := c.app.Export(app.ExportOptions{})
	if err != nil {
		return nil, err
	}
	genesis := &abci.RequestInitChain{
		AppStateBytes: exported.AppState, ConsensusParams: &exported.ConsensusParams, InitialHeight: exported.Height,
		Time: c.Context().BlockTime(),
	}
	for _, v := range exported.Validators {
		genesis.Validators = append(genesis.Validators, abci.Ed25519ValidatorUpdate(v.PubKey.Bytes(), v.Power))
	}
	return newReplica(c.config, genesis)
}

func (r *Replica) updateValidators(updates []abci.ValidatorUpdate) error {
	for _, update := range updates {
		key, err := cryptoenc.PubKeyFromProto(update.PubKey)
		if err != nil {
			return err
		}
		r.validators = slices.DeleteFunc(r.validators, func(v abci.VoteInfo) bool {
			return bytes.Equal(v.Validator.Address, key.Address())
		})
		if update.Power > 0 {
			validator := abci.Validator{Address: key.Address(), Power: update.Power}
			r.validators = append(r.validators,
				abci.VoteInfo{Validator: validator, BlockIdFlag: cmtproto.BlockIDFlagCommit})
		}
	}
	if len(r.validators) == 0 {
		return errors.New("no validator is left")
	}
	return nil
}

// queried is the state as queries read it. Nothing runs beside a block, so they can read the latest straight from
// the live stores, which is several times cheaper.
type queried struct {
	storetypes.MultiStore
	latest int64
}

func (q *queried) LatestVersion() int64 { return q.latest }

func (q *queried) CacheMultiStoreWithVersion(version int64) (storetypes.CacheMultiStore, error) {
	if version == q.latest {
		return q.CacheMultiStore(), nil
	}
	return q.MultiStore.CacheMultiStoreWithVersion(version)
}

// listener keeps what the application tells of its last block.
type listener struct {
	// gas is from the meter of the block's own context, which only the hooks use.
	gas     uint64
	changes []*storetypes.StoreKVPair
}

func (l *listener) ListenFinalizeBlock(
	ctx context.Context, _ abci.RequestFinalizeBlock, _ abci.ResponseFinalizeBlock,
) error {
	l.gas = sdk.UnwrapSDKContext(ctx).GasMeter().GasConsumed()
	return nil
}

func (l *listener) ListenCommit(_ context.Context, _ abci.ResponseCommit, changes []*storetypes.StoreKVPair) error {
	l.changes = changes
	return nil
}
