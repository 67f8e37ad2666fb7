package app

import (
	"context"
	"slices"
	"strconv"
	"strings"

	abci "github.com/cometbft/cometbft/abci/types"
	gogogrpc "github.com/cosmos/gogoproto/grpc"
	"google.golang.org/grpc"

	"cosmossdk.io/store/rootmulti"
	storetypes "cosmossdk.io/store/types"

	"github.com/cosmos/cosmos-sdk/baseapp"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/app/internal/gate"
	"github.com/nilchain/nilchain/internal/nodequery"
)

const (
	// maxSimulationBytes is the largest transaction that nodes relay.
	maxSimulationBytes = 1 << 20
	// A raw listing of a store is read in one go and cannot be paged, so it is kept small.
	maxListingEntries = 10_000
	maxListingBytes   = 4 << 20
)

// cometServices answer from CometBFT's stores. Where they need the state they call Query or Simulate.
var cometServices = []string{"/cosmos.tx.v1beta1.Service/", "/cosmos.base.tendermint.v1beta1.Service/"}

// Query answers an ABCI query, within its gas and without holding up a block.
func (app *App) Query(ctx context.Context, req *abci.RequestQuery) (res *abci.ResponseQuery, err error) {
	if slices.ContainsFunc(cometServices, func(prefix string) bool { return strings.HasPrefix(req.Path, prefix) }) {
		return app.BaseApp.Query(ctx, req)
	}
	busy := app.gate.Query(func() bool {
		// BaseApp writes the height into the request, and a second try may be for a later one.
		res, err = app.query(ctx, new(*req))
		return err == nil && res.IsOK()
	})
	if busy != nil {
		return sdkerrors.QueryResult(sdkerrors.ErrInvalidRequest.Wrap(busy.Error()), false), nil
	}
	return res, err
}

func (app *App) query(ctx context.Context, req *abci.RequestQuery) (res *abci.ResponseQuery, err error) {
	var value []byte
	switch path := baseapp.SplitABCIQueryPath(req.Path); {
	case req.Path == nodequery.GasPrice:
		value, err = app.gasPrice(req.Data)
	case req.Path == nodequery.Outcome:
		value, err = app.outcomes.find(req.Data)
	case len(path) > 1 && path[0] == baseapp.QueryPathApp && path[1] == "simulate":
		if err = checkSimulationSize(req.Data); err == nil {
			res, err = app.BaseApp.Query(ctx, req)
			// A client can then tell a refusal by a node that is behind.
			res.Height = app.LastBlockHeight()
			return res, err
		}
	case len(path) > 2 && path[0] == baseapp.QueryPathStore && path[2] == "subspace":
		if err = app.checkListing(path[1], req.Data); err == nil {
			return app.BaseApp.Query(ctx, req)
		}
	default:
		return app.BaseApp.Query(ctx, req)
	}
	if err != nil {
		return sdkerrors.QueryResult(err, false), nil
	}
	return &abci.ResponseQuery{Height: app.LastBlockHeight(), Value: value}, nil
}

// Simulate runs a transaction without keeping its effects, within the gas of one block.
func (app *App) Simulate(tx []byte) (gas sdk.GasInfo, result *sdk.Result, err error) {
	if err := checkSimulationSize(tx); err != nil {
		return gas, nil, err
	}
	// gRPC would otherwise run any number at once, and take every core from consensus.
	app.simulating.Lock()
	defer app.simulating.Unlock()
	if busy := app.gate.Query(func() bool {
		gas, result, err = app.BaseApp.Simulate(tx)
		return err == nil
	}); busy != nil {
		err = busy
	}
	return gas, result, err
}

func checkSimulationSize(tx []byte) error {
	if len(tx) > maxSimulationBytes {
		return sdkerrors.ErrTxTooLarge.Wrapf("it has %d bytes, and the limit is %d", len(tx), maxSimulationBytes)
	}
	return nil
}

func (app *App) gasPrice(data []byte) ([]byte, error) {
	gas, err := strconv.ParseUint(string(data), 10, 64)
	if err != nil {
		return nil, sdkerrors.ErrInvalidRequest.Wrapf("%.40q is not an amount of gas", data)
	}
	price, crowded := app.space.Price(app.GetContextForCheckTx(nil), gas)
	if !crowded {
		return nil, nil
	}
	return strconv.AppendFloat(nil, price, 'f', 12, 64), nil
}

// checkListing refuses a prefix with too much under it. The SDK would return a whole store, for no gas.
func (app *App) checkListing(name string, prefix []byte) error {
	states, ok := app.CommitMultiStore().(*rootmulti.Store)
	if !ok || states.StoreKeysByName()[name] == nil {
		return nil // BaseApp says so.
	}
	it := storetypes.KVStorePrefixIterator(states.GetCommitKVStore(states.StoreKeysByName()[name]), prefix)
	defer it.Close()
	for entries, bytes := 0, 0; it.Valid(); it.Next() {
		entries, bytes = entries+1, bytes+len(it.Key())+len(it.Value())
		if entries > maxListingEntries || bytes > maxListingBytes {
			return sdkerrors.ErrInvalidRequest.Wrapf(
				"over %d entries or %d bytes have that prefix; give a longer one, or use the module's own queries",
				maxListingEntries, maxListingBytes)
		}
	}
	return nil
}

// gatedQueries registers query services whose gas runs out when they keep a block waiting.
type gatedQueries struct {
	gogogrpc.Server
	gate *gate.Gate
}

func (q gatedQueries) RegisterService(service *grpc.ServiceDesc, server any) {
	gated := *service
	gated.Methods = slices.Clone(service.Methods)
	for i, method := range service.Methods {
		gated.Methods[i].Handler = func(
			server any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor,
		) (any, error) {
			// A query from the gRPC port gets its context later. It takes no lock, and so holds nothing up.
			if state, ok := ctx.(sdk.Context); ok {
				ctx = state.WithGasMeter(q.gate.Meter(state.GasMeter()))
			}
			return method.Handler(server, ctx, decode, intercept)
		}
	}
	q.Server.RegisterService(&gated, server)
}
