package node

import (
	"context"
	"net/netip"
	"net/url"
	"time"

	"github.com/cometbft/cometbft/libs/bytes"
	rpcclient "github.com/cometbft/cometbft/rpc/client"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/nilchain/nilchain/offchain/internal/sim/network"
)

// shortcut is what direct.patch has package chain call for each node's client, if it is set. It links to it by name.
//
//nolint:unused // Only the patch reads it.
var shortcut func(wire rpcclient.Client, host string, timeout time.Duration) rpcclient.Client

// Direct has the workers' calls reach the servers with no HTTP and no JSON, which would take half of a run's time.
// They meet the network's faults all the same. Subscriptions still use the wire.
func Direct(n *network.Network, servers map[netip.Addr]*Server) {
	shortcut = func(wire rpcclient.Client, host string, timeout time.Duration) rpcclient.Client {
		address := netip.MustParseAddrPort(host)
		return &direct{Client: wire, network: n, address: address, server: servers[address.Addr()], timeout: timeout}
	}
}

type direct struct {
	rpcclient.Client
	network *network.Network
	address netip.AddrPort
	server  *Server
	timeout time.Duration
}

// ask fails as CometBFT's client does. Callers share an answer, and only read it.
func ask[T any](ctx context.Context, d *direct, c call) (*T, error) {
	const usualBytes = 300
	ctx, cancel := context.WithTimeout(ctx, d.timeout)
	defer cancel()
	var result any
	var refusal error
	err := d.network.Exchange(ctx, d.address, usualBytes+len(c.Params.Data)+len(c.Params.Tx), func() int {
		result, refusal = d.server.cached(ctx, &c)
		return usualBytes
	})
	if err != nil {
		return nil, &url.Error{Op: "Post", URL: d.address.String(), Err: err}
	} else if refusal != nil {
		return nil, &rpctypes.RPCError{Message: "Internal error", Data: refusal.Error()}
	}
	answer, _ := result.(T)
	return &answer, nil
}

func at(method string, height *int64) call {
	c := call{Method: method}
	if height != nil {
		c.Params.Height = *height
	}
	return c
}

func (d *direct) Status(ctx context.Context) (*coretypes.ResultStatus, error) {
	return ask[coretypes.ResultStatus](ctx, d, call{Method: "status"})
}

func (d *direct) ABCIInfo(ctx context.Context) (*coretypes.ResultABCIInfo, error) {
	return ask[coretypes.ResultABCIInfo](ctx, d, call{Method: "abci_info"})
}

func (d *direct) Header(ctx context.Context, height *int64) (*coretypes.ResultHeader, error) {
	return ask[coretypes.ResultHeader](ctx, d, at("header", height))
}

func (d *direct) Block(ctx context.Context, height *int64) (*coretypes.ResultBlock, error) {
	return ask[coretypes.ResultBlock](ctx, d, at("block", height))
}

func (d *direct) BlockResults(ctx context.Context, height *int64) (*coretypes.ResultBlockResults, error) {
	return ask[coretypes.ResultBlockResults](ctx, d, at("block_results", height))
}

func (d *direct) ABCIQueryWithOptions(
	ctx context.Context, path string, data bytes.HexBytes, options rpcclient.ABCIQueryOptions,
) (*coretypes.ResultABCIQuery, error) {
	c := at("abci_query", &options.Height)
	c.Params.Path, c.Params.Data = path, data
	return ask[coretypes.ResultABCIQuery](ctx, d, c)
}

func (d *direct) BroadcastTxSync(ctx context.Context, tx cmttypes.Tx) (*coretypes.ResultBroadcastTx, error) {
	c := call{Method: "broadcast_tx_sync"}
	c.Params.Tx = tx
	return ask[coretypes.ResultBroadcastTx](ctx, d, c)
}
