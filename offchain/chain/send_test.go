package chain_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	"github.com/cosmos/cosmos-sdk/x/authz"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// pay moves one unil from the first account to the second.
func pay(c *chaintest.Chain) sdk.Msg {
	return banktypes.NewMsgSend(c.Accounts[0].AccAddress(), c.Accounts[1].AccAddress(), sdk.NewCoins(types.Coin(math.OneInt())))
}

// gain is how far an account's balance has moved since genesis.
func gain(t *testing.T, c *chaintest.Chain, a chaintest.Account) int64 {
	t.Helper()
	got, err := banktypes.NewQueryClient(c.Client).Balance(t.Context(), &banktypes.QueryBalanceRequest{Address: a.Address, Denom: types.Denom})
	require.NoError(t, err)
	return got.Balance.Amount.Int64() - chaintest.Balance
}

func endpoints(n int) []string { return slices.Repeat([]string{"http://127.0.0.1:1"}, n) }

// call is a JSON-RPC request on its way to the node.
type call struct {
	ID     json.RawMessage
	Method string
	Params struct{ Tx, Path string }

	body    []byte
	w       http.ResponseWriter
	forward func(http.ResponseWriter)
}

// accept answers a broadcast as a mempool does, and loses the transaction.
func (c call) accept() { fmt.Fprintf(c.w, `{"jsonrpc":"2.0","id":%s,"result":{"code":0}}`, c.ID) }

// rewrite forwards the call and edits the answer.
func (c call) rewrite(edit func(string) string) {
	answer := httptest.NewRecorder()
	c.forward(answer)
	_, _ = io.WriteString(c.w, edit(answer.Body.String()))
}

// intercept forwards each call that handle does not claim. Calls come one at a time.
func intercept(handle func(call) (claimed bool)) func(http.Handler) http.Handler {
	var mu sync.Mutex
	return func(node http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			r.Body = io.NopCloser(bytes.NewReader(body))
			c := call{body: body, w: w, forward: func(w http.ResponseWriter) { node.ServeHTTP(w, r) }}
			if json.Unmarshal(body, &c) == nil {
				mu.Lock()
				defer mu.Unlock()
				if handle(c) {
					return
				}
			}
			c.forward(w)
		})
	}
}

func TestManySendersShareOneKey(t *testing.T) {
	t.Parallel()
	const clients, each = 4, 10
	c := chaintest.Start(t, chaintest.Config{})
	var senders errgroup.Group
	for range clients {
		signer, err := c.Dial().NewSigner(chain.SignerConfig{Keyring: c.Keyring, KeyName: c.Accounts[0].Address})
		require.NoError(t, err)
		for range each {
			senders.Go(func() error {
				_, err := signer.Send(t.Context(), pay(c))
				return err
			})
		}
	}
	require.NoError(t, senders.Wait())
	require.EqualValues(t, clients*each, gain(t, c, c.Accounts[1]))
}

func TestLostBroadcastRunsOnce(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(call){
		"dropped from the mempool": call.accept,
		"request lost":             func(c call) { http.Error(c.w, "", http.StatusBadGateway) },
		"answer lost":              func(c call) { c.rewrite(func(string) string { return "" }) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var first atomic.Pointer[string]
			c := chaintest.Start(t, chaintest.Config{Intercept: intercept(func(c call) bool {
				if c.Method != "broadcast_tx_sync" {
					return false
				}
				if first.CompareAndSwap(nil, &c.Params.Tx) {
					lose(c)
					return true
				}
				if c.Params.Tx != *first.Load() {
					t.Error("signed anew while the first transaction could still run")
				}
				return false
			})})
			_, err := c.Signer(c.Accounts[0]).Send(t.Context(), pay(c))
			require.NoError(t, err)
			c.WaitBlocks(5)
			require.EqualValues(t, 1, gain(t, c, c.Accounts[1]))
		})
	}
}

func TestExpiredTransactionIsSignedAnew(t *testing.T) {
	t.Parallel()
	var first atomic.Pointer[string]
	c := chaintest.Start(t, chaintest.Config{BlockTime: 200 * time.Millisecond, Intercept: intercept(func(c call) bool {
		switch {
		case c.Method == "header" && first.Load() == nil:
			// An old header leaves the transaction only seconds to live.
			c.rewrite(func(answer string) string {
				_, rest, _ := strings.Cut(answer, `"time":"`)
				stamp, _, _ := strings.Cut(rest, `"`)
				at, _ := time.Parse(time.RFC3339Nano, stamp)
				return strings.Replace(answer, stamp, at.Add(-58*time.Second).Format(time.RFC3339Nano), 1)
			})
		case c.Method == "broadcast_tx_sync" && (first.CompareAndSwap(nil, &c.Params.Tx) || *first.Load() == c.Params.Tx):
			c.accept()
		default:
			return false
		}
		return true
	})})
	_, err := c.Signer(c.Accounts[0]).Send(t.Context(), pay(c))
	require.NoError(t, err)
	require.EqualValues(t, 1, gain(t, c, c.Accounts[1]))
}

func TestSendOutlastsRestart(t *testing.T) {
	t.Parallel()
	var restarted atomic.Bool
	sent := make(chan struct{})
	noteSent := sync.OnceFunc(func() { close(sent) })
	c := chaintest.Start(t, chaintest.Config{Intercept: intercept(func(c call) bool {
		if c.Method != "broadcast_tx_sync" || restarted.Load() {
			return false
		}
		c.accept()
		noteSent()
		return true
	})})
	signer, done := c.Signer(c.Accounts[0]), make(chan error)
	go func() {
		_, err := signer.Send(t.Context(), pay(c))
		done <- err
	}()
	<-sent
	c.Stop()
	restarted.Store(true)
	c.Restart()
	require.NoError(t, <-done)

	// A node that has just started does not yet know the time.
	c.Restart()
	_, err := signer.Send(t.Context(), pay(c))
	require.NoError(t, err)
	require.EqualValues(t, 2, gain(t, c, c.Accounts[1]))
}

func TestInterruptedSendIsUnconfirmed(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	c := chaintest.Start(t, chaintest.Config{Intercept: intercept(func(c call) bool {
		if c.Method == "broadcast_tx_sync" {
			cancel()
		}
		return false
	})})
	_, err := c.Signer(c.Accounts[0]).Send(ctx, pay(c))
	require.ErrorIs(t, err, chain.ErrUnconfirmed)
	require.ErrorIs(t, err, context.Canceled)
}

func TestLowEstimateIsRaised(t *testing.T) {
	t.Parallel()
	var broadcasts atomic.Int32
	c := chaintest.Start(t, chaintest.Config{Intercept: intercept(func(c call) bool {
		if c.Method == "broadcast_tx_sync" {
			broadcasts.Add(1)
		}
		if c.Params.Path != "/app/simulate" {
			return false
		}
		value, _ := json.Marshal([]byte(`{"gas_info":{"gas_used":"1"}}`))
		fmt.Fprintf(c.w, `{"jsonrpc":"2.0","id":%s,"result":{"response":{"value":%s}}}`, c.ID, value)
		return true
	})})
	_, err := c.Signer(c.Accounts[0]).Send(t.Context(), pay(c))
	require.NoError(t, err)
	require.Greater(t, broadcasts.Load(), int32(1))
	require.EqualValues(t, 1, gain(t, c, c.Accounts[1]))
}

func TestFees(t *testing.T) {
	t.Parallel()
	send := func(c *chaintest.Chain, price string) (*chain.Result, error) {
		signer, err := c.Client.NewSigner(chain.SignerConfig{Keyring: c.Keyring, KeyName: c.Accounts[0].Name, GasPrices: price})
		require.NoError(t, err)
		return signer.Send(t.Context(), pay(c))
	}
	fair := chaintest.Start(t, chaintest.Config{MinGasPrices: "0.025unil"})
	result, err := send(fair, "")
	require.NoError(t, err)
	fee := result.Fee.AmountOf(types.Denom).Int64()
	require.Equal(t, -1-fee, gain(t, fair, fair.Accounts[0]))
	require.InDelta(t, 0.025*1.5, float64(fee)/float64(result.GasUsed), 0.025*0.5)
	_, err = send(fair, "0.001unil")
	require.ErrorIs(t, err, sdkerrors.ErrInsufficientFee)

	greedy := chaintest.Start(t, chaintest.Config{MinGasPrices: "5unil"})
	_, err = send(greedy, "")
	require.ErrorContains(t, err, "set the gas price yourself")
	require.Zero(t, gain(t, greedy, greedy.Accounts[0]))
	_, err = send(greedy, " 5unil ")
	require.NoError(t, err)
}

func TestResponsesAndErrors(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	c := chaintest.Start(t, chaintest.Config{Providers: endpoints(12)})
	owner, agent := c.Accounts[0], c.Accounts[1]
	create := func(content string) sdk.Msg {
		cid, err := piece.Sum(strings.NewReader(content))
		require.NoError(t, err)
		return &types.MsgCreateDeal{Owner: owner.Address, Cid: cid.String(), Epochs: 1, MaxPrice: types.Coin(math.NewInt(1e6))}
	}
	direct := c.Signer(owner)
	granted, err := c.Client.NewSigner(chain.SignerConfig{Keyring: c.Keyring, KeyName: agent.Name, Granter: owner.Address})
	require.NoError(t, err)
	require.Equal(t, owner.Address, granted.Address())

	_, err = granted.Send(ctx, create("early"))
	require.ErrorIs(t, err, authz.ErrNoAuthorizationFound)
	grant, err := authz.NewMsgGrant(owner.AccAddress(), agent.AccAddress(), authz.NewGenericAuthorization(sdk.MsgTypeURL(create(""))), nil)
	require.NoError(t, err)
	_, err = direct.Send(ctx, grant)
	require.NoError(t, err)

	var texts []string
	for i, signer := range []*chain.Signer{direct, granted} {
		result, err := signer.Send(ctx, create(fmt.Sprint("a", i)), create(fmt.Sprint("b", i)))
		require.NoError(t, err)
		var second types.MsgCreateDealResponse
		require.NoError(t, result.Response(1, &second))
		require.EqualValues(t, 2*i+2, second.DealId)
		require.Error(t, result.Response(2, &second))

		request := &types.QueryDealRequest{DealId: uint64(second.DealId)}
		_, err = c.Client.Nilstore().Deal(chain.AtHeight(ctx, result.Height), request)
		require.NoError(t, err)
		_, err = c.Client.Nilstore().Deal(chain.AtHeight(ctx, result.Height-1), request)
		require.True(t, chain.IsNotFound(err), err)

		_, err = signer.Send(ctx, create("a0"))
		require.ErrorIs(t, err, types.ErrDealPending)
		require.NotErrorIs(t, err, types.ErrInvalid)
		require.NotContains(t, err.Error(), "failed to")
		texts = append(texts, err.Error())
	}
	require.Equal(t, texts[0], texts[1])

	// Both may pass the estimate; only one can pass in a block.
	results, racer := make(chan error), create("race")
	for range 2 {
		go func() {
			_, err := direct.Send(ctx, racer)
			results <- err
		}()
	}
	won, lost := <-results, <-results
	if won != nil {
		won, lost = lost, won
	}
	require.NoError(t, won)
	require.ErrorIs(t, lost, types.ErrDealPending)

	_, err = c.WorkerSigner(c.Providers[0]).Send(ctx, &types.MsgAttestSlot{Provider: c.Providers[0].Address, DealId: 99, Slots: []uint32{0}})
	require.ErrorIs(t, err, types.ErrDealNotFound)
	_, err = direct.Send(ctx, &types.MsgCreateDeal{Cid: strings.Repeat("x", 500_000)})
	require.ErrorContains(t, err, "the limit is 490000")
}

func TestSignerRefusesBadSettings(t *testing.T) {
	t.Parallel()
	c := chaintest.Start(t, chaintest.Config{})
	for want, cfg := range map[string]chain.SignerConfig{
		`has no key "nobody"`:    {KeyName: "nobody"},
		"no key to sign with":    {},
		"is not an address":      {KeyName: "user-0", Granter: "nil1x"},
		`"1atom" must look like`: {KeyName: "user-0", GasPrices: "1atom"},
	} {
		cfg.Keyring = c.Keyring
		_, err := c.Client.NewSigner(cfg)
		require.ErrorContains(t, err, want)
	}

	require.NoError(t, c.Keyring.ImportPrivKeyHex("poor", strings.Repeat("11", 32), "secp256k1"))
	poor := c.Signer(chaintest.Account{Name: "poor"})
	_, err := poor.Send(t.Context(), pay(c))
	require.ErrorIs(t, err, sdkerrors.ErrInsufficientFunds)
	require.ErrorContains(t, err, poor.Address())
	require.False(t, chain.IsNotFound(err))
}
