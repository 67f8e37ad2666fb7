package root

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	rpcserver "github.com/cometbft/cometbft/rpc/jsonrpc/server"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	"github.com/stretchr/testify/require"
)

// lateIndex serves a node that announced a transaction before anyone listened, and indexes it only after the first
// look-up. Its code is the first byte of its hash. A hash that starts with FF never comes.
func lateIndex(t *testing.T) (url string) {
	var lookups atomic.Int64
	routes := map[string]*rpcserver.RPCFunc{
		"subscribe": rpcserver.NewWSRPCFunc(func(*rpctypes.Context, string) (*coretypes.ResultSubscribe, error) {
			return &coretypes.ResultSubscribe{}, nil
		}, "query"),
		"tx": rpcserver.NewRPCFunc(func(_ *rpctypes.Context, hash []byte, _ bool) (*coretypes.ResultTx, error) {
			if lookups.Add(1) == 1 || hash[0] == 0xff {
				return nil, fmt.Errorf("tx (%X) not found", hash)
			}
			result := abci.ExecTxResult{Code: uint32(hash[0]), Log: "its log", GasUsed: 77, Data: []byte{0xab}}
			return &coretypes.ResultTx{Hash: hash, Height: 5, TxResult: result}, nil
		}, "hash,prove"),
	}
	mux := http.NewServeMux()
	mux.HandleFunc("/websocket", rpcserver.NewWebsocketManager(routes).WebsocketHandler)
	rpcserver.RegisterRPCFuncs(mux, routes, log.NewNopLogger())
	node := httptest.NewServer(mux)
	t.Cleanup(node.Close)
	return node.URL
}

func TestWaitTxFindsATransactionThatIsIndexedLate(t *testing.T) {
	newHome(t)
	hash := "00" + strings.Repeat("AB", 31)
	printed := succeed(t, "query", "wait-tx", " 0x"+strings.ToLower(hash), "--node", lateIndex(t), "--output", "json")
	require.JSONEq(t, `{"height": "5", "txhash": "`+hash+`", "codespace": "", "code": 0, "data": "AB", "raw_log": "its log",
		"logs": [], "info": "", "gas_wanted": "0", "gas_used": "77", "tx": null, "timestamp": "", "events": []}`, printed)

	digits := strings.Repeat("0", 64)
	for input, want := range map[string]string{
		printed: hash, "code: 0\r\ntxhash: " + hash + "\r\n": hash, "a note\ntxhash: \"" + digits + "\"\n": digits,
	} {
		var out bytes.Buffer
		args := []string{"query", "wait-tx", "--node", lateIndex(t)}
		require.Zero(t, Run(t.Context(), args, strings.NewReader(input), &out, &out), "%s", &out)
		require.Contains(t, out.String(), want)
	}
}

func TestWaitTxFailures(t *testing.T) {
	newHome(t)
	node, rest := lateIndex(t), strings.Repeat("AB", 31)
	fail(t, "timed out waiting for transaction FF", "query", "wait-tx", "FF"+rest, "--node", node, "--timeout", "50ms")
	fail(t, "64 hex digits", "query", "wait-tx", rest, "--node", node)
	fail(t, "no txhash", "query", "wait-tx", "--node", node)

	stdout, stderr, status := run(t, "query", "wait-tx", "07"+rest, "--node", node)
	require.Equal(t, 1, status)
	require.Contains(t, stdout, "code: 7")
	require.Contains(t, stderr, "code 7): its log")
}
