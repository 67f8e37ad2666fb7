package chain_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/mempool"
	"github.com/stretchr/testify/require"

	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func signerOn(t *testing.T, c *chaintest.Chain, nodes string, cfg chain.SignerConfig) (*chain.Client, *chain.Signer) {
	client, err := chain.Dial(t.Context(), nodes)
	require.NoError(t, err)
	t.Cleanup(func() { client.Close() })
	cfg.Keyring, cfg.KeyName = c.Keyring, c.Accounts[0].Name
	signer, err := client.NewSigner(cfg)
	require.NoError(t, err)
	return client, signer
}

// fillBlocks leaves the node with that many whole blocks of work at 0.01unil, and returns a function
// that counts what is left.
func fillBlocks(t *testing.T, c *chaintest.Chain, blocks int) (left func() int) {
	rich := apptest.Account{Key: c.Accounts[2].Key, Address: c.Accounts[2].AccAddress()}
	info, err := authtypes.NewQueryClient(c.Client).AccountInfo(t.Context(), &authtypes.QueryAccountInfoRequest{Address: rich.String()})
	require.NoError(t, err)
	for i := range blocks {
		tx := apptest.SignFor(t, chaintest.ChainID, rich, info.Info.AccountNumber, apptest.Tx{
			Msgs: []sdk.Msg{banktypes.NewMsgSend(rich.Address, rich.Address, apptest.Coins(1))},
			Fee:  app.BlockGasLimit / 100, Timeout: time.Now().Add(9*time.Minute + time.Duration(i)),
		})
		require.NoError(t, c.Node().Mempool().CheckTx(tx, nil, mempool.TxInfo{}))
	}
	return c.Node().Mempool().Size
}

func TestFeeRisesWhileBlocksAreFull(t *testing.T) {
	t.Parallel()
	c := chaintest.Start(t, chaintest.Config{Accounts: 3, MinGasPrices: "0.001unil"})
	left := fillBlocks(t, c, 400)
	_, signer := signerOn(t, c, c.RPC, chain.SignerConfig{})
	result, err := signer.Send(t.Context(), pay(c))
	require.NoError(t, err)
	require.Positive(t, left(), "it did not wait for the end of the queue")

	fee := result.Fee.AmountOf(types.Denom).Int64()
	require.InDelta(t, 0.0125*1.5, float64(fee)/float64(result.GasUsed), 0.0125*0.5)
	c.WaitBlocks(5)
	require.Equal(t, -1-fee, gain(t, c, c.Accounts[0]))
}

func TestFeeStopsAtItsCap(t *testing.T) {
	t.Parallel()
	c := chaintest.Start(t, chaintest.Config{Accounts: 3, MinGasPrices: "0.001unil"})
	left := fillBlocks(t, c, 60)
	_, signer := signerOn(t, c, c.RPC, chain.SignerConfig{MaxGasPrice: "0.004unil"})
	result, err := signer.Send(t.Context(), pay(c))
	require.NoError(t, err)
	require.Zero(t, left())
	require.LessOrEqual(t, float64(result.Fee.AmountOf(types.Denom).Int64())/float64(result.GasUsed), 0.004*2)
	require.EqualValues(t, 1, gain(t, c, c.Accounts[1]))

	_, err = c.Client.NewSigner(chain.SignerConfig{Keyring: c.Keyring, KeyName: "user-0", GasPrices: "2unil", MaxGasPrice: "1unil"})
	require.ErrorContains(t, err, "above the highest gas price")
}

func TestNodeThatKeepsNoResults(t *testing.T) {
	t.Parallel()
	for name, cfg := range map[string]chaintest.Config{
		"and has no index": {Comet: func(c *cmtconfig.Config) { c.Storage.DiscardABCIResponses = true }},
		"and is of the first release": {
			Comet: func(c *cmtconfig.Config) { c.Storage.DiscardABCIResponses, c.TxIndex.Indexer = true, "kv" },
			Intercept: intercept(func(c call) bool {
				if c.Params.Path == "/app/outcome" {
					fmt.Fprintf(c.w, `{"jsonrpc":"2.0","id":%s,"result":{"response":{"code":6,"codespace":"sdk"}}}`, c.ID)
				}
				return c.Params.Path == "/app/outcome"
			}),
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := chaintest.Start(t, cfg)
			result, err := c.Signer(c.Accounts[0]).Send(t.Context(), pay(c))
			require.NoError(t, err)
			require.NoError(t, result.Response(0, new(banktypes.MsgSendResponse)))
			require.EqualValues(t, 1, gain(t, c, c.Accounts[1]))
		})
	}
}

// Every other request of each kind reaches a node that has only the first block.
func TestLoadBalancerWithALaggingNode(t *testing.T) {
	t.Parallel()
	var lagging atomic.Bool
	asked := map[string]int{}
	c := chaintest.Start(t, chaintest.Config{Intercept: func(node http.Handler) http.Handler {
		return intercept(func(c call) bool {
			if asked[c.Method+c.Params.Path]++; !lagging.Load() || asked[c.Method+c.Params.Path]%2 == 0 {
				return false
			}
			switch {
			case c.Method == "block" || c.Method == "block_results" || c.Method == "tx" || c.Params.Path == "/app/outcome":
				fmt.Fprintf(c.w, `{"jsonrpc":"2.0","id":%s,"error":{"code":-32603,"message":"Internal error","data":"height must be less than or equal to 1"}}`, c.ID)
			case strings.HasPrefix(c.Params.Path, "/cosmos.bank."):
				old := regexp.MustCompile(`"height":"0"`).ReplaceAllString(string(c.body), `"height":"1"`)
				node.ServeHTTP(c.w, httptest.NewRequest(http.MethodPost, "/", strings.NewReader(old)))
			default:
				return false
			}
			return true
		})(node)
	}})
	lagging.Store(true)
	for paid := range 3 {
		_, err := c.Signer(c.Accounts[0]).Send(t.Context(), pay(c))
		require.NoError(t, err)
		require.EqualValues(t, paid+1, gain(t, c, c.Accounts[1]))
	}
}

// front is another address for the chain's node, with no subscriptions. Fault may answer in its place.
func front(t *testing.T, c *chaintest.Chain, fault func(call) bool) *httptest.Server {
	target, err := url.Parse(c.RPC)
	require.NoError(t, err)
	proxy := intercept(fault)(httputil.NewSingleHostReverseProxy(target))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			proxy.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	return server
}

func TestFailover(t *testing.T) {
	t.Parallel()
	heights := regexp.MustCompile(`"(last_block_height|latest_block_height)":"\d+"`)
	// Each fault begins once the first node has been sent the transaction.
	for name, fault := range map[string]func(c call, first bool) bool{
		"it dies before passing it on": func(c call, _ bool) bool {
			http.Error(c.w, "", http.StatusBadGateway)
			return true
		},
		"it dies after passing it on": func(c call, first bool) bool {
			if first {
				c.forward(httptest.NewRecorder())
			}
			http.Error(c.w, "", http.StatusBadGateway)
			return true
		},
		"it is cut off from its peers": func(c call, first bool) bool {
			if first {
				c.accept()
			} else {
				c.rewrite(func(answer string) string { return heights.ReplaceAllString(answer, `"$1":"1"`) })
			}
			return true
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, sent := chaintest.Start(t, chaintest.Config{}), false
			failing := front(t, c, func(c call) bool {
				first := !sent && c.Method == "broadcast_tx_sync"
				sent = sent || first
				return sent && fault(c, first)
			})
			client, signer := signerOn(t, c, " http://127.0.0.1:1, "+failing.URL+" ,"+c.RPC, chain.SignerConfig{})
			require.Equal(t, failing.URL, client.Node())
			_, err := signer.Send(t.Context(), pay(c))
			require.NoError(t, err)
			require.Equal(t, c.RPC, client.Node())
			c.WaitBlocks(5)
			require.EqualValues(t, 1, gain(t, c, c.Accounts[1]))
		})
	}
}

func TestListOfNodesIsChecked(t *testing.T) {
	t.Parallel()
	c := chaintest.Start(t, chaintest.Config{})
	var down atomic.Bool
	foreign := httptest.NewServer(intercept(func(c call) bool {
		if !down.Load() {
			fmt.Fprintf(c.w, `{"jsonrpc":"2.0","id":%s,"result":{"node_info":{"network":"other"}}}`, c.ID)
		}
		return true
	})(http.NotFoundHandler()))
	defer foreign.Close()
	_, err := chain.Dial(t.Context(), c.RPC+","+foreign.URL)
	require.ErrorContains(t, err, `is on "other"`)

	t.Log("nor is it used if it comes up later")
	down.Store(true)
	client, _ := signerOn(t, c, c.RPC+","+foreign.URL, chain.SignerConfig{})
	down.Store(false)
	c.Stop()
	_, err = client.Height(t.Context())
	require.ErrorIs(t, err, chain.ErrUnreachable)
	require.ErrorContains(t, err, `it is on chain "other"`)

	_, err = chain.Dial(t.Context(), strings.Repeat(c.RPC+",", chain.MaxNodes+1))
	require.ErrorContains(t, err, "the limit is 16")
}
