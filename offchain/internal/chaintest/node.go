package chaintest

import (
	"context"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	cmtdb "github.com/cometbft/cometbft-db"
	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtlog "github.com/cometbft/cometbft/libs/log"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
	rpcserver "github.com/cometbft/cometbft/rpc/jsonrpc/server"
	cmttypes "github.com/cometbft/cometbft/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
	cryptocodec "github.com/cosmos/cosmos-sdk/crypto/codec"
	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"

	"github.com/nilchain/nilchain/app"
	runner "github.com/nilchain/nilchain/app/node"
	"github.com/nilchain/nilchain/internal/nohalt"
)

// node is a validator whose databases are in memory and outlive its restarts.
type node struct {
	tb        testing.TB
	cfg       Config
	comet     *cmtconfig.Config
	genesis   *cmttypes.GenesisDoc
	validator *privval.FilePV
	appDB     dbm.DB
	cometDBs  map[string]cmtdb.DB
	address   string
	running   *runner.Node
	stop      func()
	// hold, if set, says whether a block is to wait.
	hold atomic.Pointer[func(height int64) bool]
}

func newNode(tb testing.TB, cfg Config) *node {
	comet := app.DefaultCometConfig().SetRoot(tb.TempDir())
	for _, dir := range []string{"config", "data"} {
		require.NoError(tb, os.Mkdir(filepath.Join(comet.RootDir, dir), 0o700))
	}
	comet.Consensus.TimeoutCommit = cfg.BlockTime
	comet.P2P.ListenAddress, comet.P2P.PexReactor = "tcp://127.0.0.1:0", false
	comet.RPC.ListenAddress = ""
	comet.TxIndex.Indexer = "null"
	if cfg.Comet != nil {
		cfg.Comet(comet)
	}
	return &node{
		tb: tb, cfg: cfg, comet: comet, appDB: dbm.NewMemDB(),
		cometDBs: map[string]cmtdb.DB{}, address: "127.0.0.1:0", stop: func() {},
		validator: privval.GenFilePV(comet.PrivValidatorKeyFile(), comet.PrivValidatorStateFile()),
	}
}

func (n *node) consensusKey() cryptotypes.PubKey {
	key, err := cryptocodec.FromCmtPubKeyInterface(n.validator.Key.PubKey)
	require.NoError(n.tb, err)
	return key
}

func (n *node) openDB(ctx *cmtconfig.DBContext) (cmtdb.DB, error) {
	if n.cometDBs[ctx.ID] == nil {
		n.cometDBs[ctx.ID] = cmtdb.NewMemDB()
	}
	return n.cometDBs[ctx.ID], nil
}

func (n *node) start() {
	a, err := app.New(nohalt.Watch(func(fault string) { n.tb.Error(fault) }), n.appDB,
		app.Options{Home: n.comet.RootDir},
		baseapp.SetChainID(ChainID), baseapp.SetMinGasPrices(n.cfg.MinGasPrices))
	require.NoError(n.tb, err)
	a.RegisterNodeService(client.Context{}, *app.DefaultAppConfig())

	running, err := runner.Start(context.Background(), runner.Config{
		App: a, Comet: n.comet, Validator: crawler{n.validator, &n.hold}, OpenDB: n.openDB,
		Key:     &p2p.NodeKey{PrivKey: ed25519.GenPrivKey()},
		Genesis: func() (*cmttypes.GenesisDoc, error) { return n.genesis, nil },
		// A panic in a block would otherwise show only as a chain that stands still.
		Logger: cmtlog.NewFilter(cmtlog.NewTMLogger(os.Stderr), cmtlog.AllowNone(),
			cmtlog.AllowErrorWith("module", "consensus")),
	})
	require.NoError(n.tb, err)
	n.running = running

	ctx, cutConnections := context.WithCancel(context.Background())
	listener := n.serveRPC(ctx, running.Node)
	n.stop = func() {
		n.stop = func() {}
		listener.Close()
		cutConnections()
		require.NoError(n.tb, running.Close())
	}
}

// serveRPC stands in for the node's own listener, which cannot report a port
// that the system chose and leaves connections open when the node stops.
func (n *node) serveRPC(ctx context.Context, running *cmtnode.Node) net.Listener {
	env, err := running.ConfigureRPC()
	require.NoError(n.tb, err)
	quiet, routes, mux := cmtlog.NewNopLogger(), env.GetRoutes(), http.NewServeMux()
	sockets := rpcserver.NewWebsocketManager(routes, rpcserver.OnDisconnect(func(remote string) {
		_ = running.EventBus().UnsubscribeAll(ctx, remote)
	}))
	mux.HandleFunc("/websocket", sockets.WebsocketHandler)
	rpcserver.RegisterRPCFuncs(mux, routes, quiet)
	handler := http.Handler(mux)
	if n.cfg.Intercept != nil {
		handler = n.cfg.Intercept(handler)
	}

	listener, err := net.Listen("tcp", n.address)
	require.NoError(n.tb, err)
	n.address = listener.Addr().String()
	go func() { _ = rpcserver.Serve(cuttingListener{listener, ctx}, handler, quiet, rpcserver.DefaultConfig()) }()
	return listener
}

// cuttingListener closes what it has accepted, WebSockets included, when ctx ends.
type cuttingListener struct {
	net.Listener
	ctx context.Context
}

func (l cuttingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		context.AfterFunc(l.ctx, func() { conn.Close() })
	}
	return conn, err
}
