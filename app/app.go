// Package app wires the Cosmos SDK modules and x/nilstore into the NilStore
// chain. It also gives programs that only talk to the chain, or lay out a new
// one, its codecs, default genesis and default node configuration.
//
// The SDK keeps address prefixes and the default denomination in process-wide
// variables, so importing this package sets them.
package app

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"sync"

	abci "github.com/cometbft/cometbft/abci/types"
	dbm "github.com/cosmos/cosmos-db"

	"cosmossdk.io/log"

	"github.com/cosmos/cosmos-sdk/baseapp"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/module"
	"github.com/cosmos/cosmos-sdk/version"

	"github.com/nilchain/nilchain/app/internal/blockspace"
	"github.com/nilchain/nilchain/app/internal/gate"
	"github.com/nilchain/nilchain/internal/nohalt"
)

// Name is the application's name, as reported over ABCI.
const Name = "nilchain"

// App is the chain's state machine.
type App struct {
	*baseapp.BaseApp
	Keepers

	encoding Encoding
	modules  *module.Manager
	migrator migrator
	// retention is nil unless the node is rolling.
	retention *retention
	records   commitRecordSweeper

	space      *blockspace.Space
	gate       gate.Gate
	simulating sync.Mutex
	outcomes   outcomes
}

var _ servertypes.Application = (*App)(nil)

// Options are the settings of one node that BaseApp does not hold.
type Options struct {
	// Home is the directory under which x/upgrade leaves word of an upgrade.
	Home string
	// Height is the stored state to load; zero means the latest.
	Height int64
	// SkipUpgradeHeights lists scheduled upgrades that the node ignores.
	SkipUpgradeHeights []int64
	// StoreTrace, if set, receives every store operation.
	StoreTrace io.Writer
	// History is what the node keeps. If it is empty, every block is kept and BaseApp's options
	// alone decide about states.
	History HistoryMode
	// MinRetainBlocks is how many recent blocks a rolling node keeps at least.
	MinRetainBlocks uint64
	// MigrateHeight, if set, is the block in which a state of an older format is migrated without a
	// vote. Every node of the chain must have the same.
	MigrateHeight int64
}

// New builds the application on db and loads its state. Closing the
// application closes db.
func New(logger log.Logger, db dbm.DB, opts Options, baseOpts ...func(*baseapp.BaseApp)) (*App, error) {
	enc := NewEncoding()
	db = &tidyDB{DB: db}
	baseOpts = slices.Insert(slices.Clone(baseOpts), 0, baseapp.SetQueryGasLimit(queryGasLimit))
	base := baseapp.NewBaseApp(Name, logger, db, deferringDecoder(enc.TxConfig.TxDecoder()), baseOpts...)
	base.SetVersion(version.Version)
	base.SetCommitMultiStoreTracer(opts.StoreTrace)
	base.SetInterfaceRegistry(enc.InterfaceRegistry)
	base.SetTxEncoder(enc.TxConfig.TxEncoder())

	stores, err := newStores(base, db, opts.Height)
	if err != nil {
		return nil, fmt.Errorf("load state: %w", err)
	}
	app := &App{
		BaseApp: base, Keepers: newKeepers(base, stores.mount, enc, opts), encoding: enc,
		records: commitRecordSweeper{db: db},
	}
	app.modules = newManager(newModules(enc, app.Keepers, base))
	app.migrator = migrator{Keepers: &app.Keepers, base: base, modules: app.modules, height: opts.MigrateHeight}
	base.SetParamStore(app.ConsensusKeeper.ParamsStore)

	if err := app.registerServices(); err != nil {
		return nil, fmt.Errorf("register services: %w", err)
	}
	if err := app.setHandlers(); err != nil {
		return nil, err
	}
	if err := app.setUpHistory(db, opts); err != nil {
		return nil, err
	}
	if err := stores.load(); err != nil {
		return nil, fmt.Errorf("load state: %w", err)
	}
	if err := app.migrator.setUpgradeHandlers(version.Version); err != nil {
		return nil, fmt.Errorf("read the last upgrade: %w", err)
	}
	return app, nil
}

// Encoding returns the codecs that the application uses.
func (app *App) Encoding() Encoding { return app.encoding }

func (app *App) setHandlers() error {
	app.SetInitChainer(app.initChain)
	app.SetPreBlocker(func(ctx sdk.Context, _ *abci.RequestFinalizeBlock) (*sdk.ResponsePreBlock, error) {
		return app.migrator.preBlock(ctx)
	})
	app.SetBeginBlocker(app.beginBlock)
	app.SetEndBlocker(app.modules.EndBlock)
	return app.setTxHandlers()
}

func (app *App) initChain(ctx sdk.Context, req *abci.RequestInitChain) (*abci.ResponseInitChain, error) {
	var state GenesisState
	if err := json.Unmarshal(req.AppStateBytes, &state); err != nil {
		return nil, fmt.Errorf("genesis app_state: %w", err)
	}
	addIBCGenesis(app.encoding, state)
	// Upgrades migrate each module from the version recorded here.
	if err := app.UpgradeKeeper.SetModuleVersionMap(ctx, app.modules.GetVersionMap()); err != nil {
		return nil, fmt.Errorf("record module versions: %w", err)
	}
	res, err := app.modules.InitGenesis(ctx, app.encoding.Codec, state)
	if err != nil {
		return nil, err
	}
	return res, app.migrator.completeOldGenesis(ctx, state)
}

func (app *App) beginBlock(ctx sdk.Context) (sdk.BeginBlock, error) {
	res, err := app.modules.BeginBlock(ctx)
	if err != nil {
		return res, err
	}
	// This comes after x/slashing has jailed for downtime, so that it sees
	// which validators are really left.
	ctx = ctx.WithEventManager(sdk.NewEventManager())
	punisher{&app.Keepers}.punishDoubleSigning(ctx)
	nohalt.Try(ctx, "extend the evidence age", app.migrator.growEvidenceAge)
	res.Events = append(res.Events, ctx.EventManager().ABCIEvents()...)
	return res, nil
}
