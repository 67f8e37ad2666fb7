package client_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestPut(t *testing.T) {
	var broadcastsToDrop atomic.Int64
	n := newNetwork(t, 12, chaintest.Config{Intercept: func(node http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			if bytes.Contains(body, []byte("broadcast_tx")) && broadcastsToDrop.Add(-1) >= 0 {
				panic(http.ErrAbortHandler)
			}
			r.Body = io.NopCloser(bytes.NewReader(body))
			node.ServeHTTP(w, r)
		})
	}})
	t.Run("dropped transactions", func(t *testing.T) {
		broadcastsToDrop.Store(2)
		require.Equal(t, mdu.Slots, n.putAndSettle(t, content(t, 10)).Attested())
		require.Negative(t, broadcastsToDrop.Load())
	})
	t.Run("the example", func(t *testing.T) {
		var out strings.Builder
		require.NoError(t, storeAndRead(t.Context(), n.RPC, chain.SignerConfig{Keyring: n.Keyring, KeyName: n.Accounts[1].Name}, &out))
		require.Equal(t, "the deal is active\neight", out.String())
	})
	t.Run("awkward sizes and contents", n.testRoundTrips)
	t.Run("one file from several clients at once", n.testRace)
	t.Run("resumes, and is paid once", n.testResume)
	t.Run("finishes a deal made by hand", n.testByHand)
	t.Run("providers whose nodes are behind", n.testLaggingProviders)
	t.Run("source that changes", n.testChangingSource)
	t.Run("known CID", n.testKnownCID)
	t.Run("deal cancelled meanwhile", n.testCancelled)
	t.Run("read by a route, without a node", n.testRoute)
	t.Run("private endpoints", n.testPrivate)
	t.Run("node that restarts", n.testNodeRestart)
}

func (n *network) testRoundTrips(t *testing.T) {
	files := [][]byte{make([]byte, 1000), make([]byte, mdu.UserBytes+5), bytes.Repeat([]byte{0xff}, mdu.RowUserBytes)}
	for _, size := range []int{0, 1, 64, 65, 127, 128} {
		files = append(files, content(t, size))
	}
	for _, edge := range []int{mdu.BlobUserBytes, mdu.RowUserBytes, mdu.UserBytes} {
		files = append(files, thin(t, edge-1), thin(t, edge), thin(t, edge+1))
	}
	c := n.client(t, patient)
	var group errgroup.Group
	group.SetLimit(6)
	for _, data := range files {
		want := cidOf(t, data)
		group.Go(func() error {
			stored, err := n.try(t.Context(), c, data)
			if err != nil {
				return fmt.Errorf("put %d bytes: %w", len(data), err)
			}
			var got bytes.Buffer
			if err := c.Get(t.Context(), want.Name(), &got); err != nil {
				return fmt.Errorf("get %d bytes: %w", len(data), err)
			}
			if stored.CID != want || stored.Deal.Status != types.DealActive || !bytes.Equal(data, got.Bytes()) {
				return fmt.Errorf("%d bytes came back as %d, under %s, %s", len(data), got.Len(), stored.CID, stored.Deal.Status)
			}
			return nil
		})
	}
	require.NoError(t, group.Wait())
}

func (n *network) testRace(t *testing.T) {
	data := content(t, 5000)
	var (
		group   errgroup.Group
		created atomic.Int64
	)
	for range 3 {
		c := n.client(t, patient)
		group.Go(func() error {
			stored, err := n.try(t.Context(), c, data)
			if err == nil && stored.Created {
				created.Add(1)
			}
			return err
		})
	}
	require.NoError(t, group.Wait())
	require.EqualValues(t, 1, created.Load())
	require.Len(t, n.dealsOf(t, data), 1)
}

func (n *network) balance(t *testing.T, address string) math.Int {
	response, err := banktypes.NewQueryClient(n.Client).Balance(t.Context(), &banktypes.QueryBalanceRequest{Address: address, Denom: types.Denom})
	require.NoError(t, err)
	return response.Balance.Amount
}

func (n *network) testResume(t *testing.T) {
	data, c := sparse(t, 2*mdu.UserBytes), n.client(t, patient)
	before := n.balance(t, n.owner.Address())
	ctx, interrupt := context.WithCancel(t.Context())
	var waiting atomic.Int64
	n.during(t, func(c call) {
		if !c.isUpload() || strings.Contains(c.URL.Path, "/mdus/0/") {
			c.pass()
			return
		}
		if waiting.Add(1) == mdu.Slots {
			interrupt()
		}
		c.hang()
	})
	_, err := n.try(ctx, c, data)
	require.ErrorIs(t, err, context.Canceled)
	require.ErrorContains(t, err, "resume deal")

	var repeated atomic.Int64
	n.during(t, func(c call) {
		if c.isUpload() && strings.Contains(c.URL.Path, "/mdus/0/") {
			repeated.Add(1)
		}
		c.pass()
	})
	stored := n.put(t, data)
	require.False(t, stored.Created)
	require.Zero(t, repeated.Load())
	require.Equal(t, stored.Deal.Id, n.put(t, data).Deal.Id)
	n.requireGet(t, stored.CID.Name(), data)

	quote, err := c.Quote(t.Context(), uint64(len(data)), time.Hour)
	require.NoError(t, err)
	require.Equal(t, quote.Cost.Add(quote.Deposit).Amount.String(), before.Sub(n.balance(t, n.owner.Address())).String())
	require.WithinDuration(t, time.Now().Add(quote.Term), stored.Deal.Expires, 15*time.Minute)
}

// byHand makes a deal for data, and commits the first MDU of committed to it.
func (n *network) byHand(t *testing.T, data, committed []byte) types.DealID {
	result, err := n.owner.Send(t.Context(), &types.MsgCreateDeal{
		Owner: n.owner.Address(), Cid: cidOf(t, data).String(), Epochs: 10, MaxPrice: types.Coin(math.NewInt(1 << 40)),
	})
	require.NoError(t, err)
	var created types.MsgCreateDealResponse
	require.NoError(t, result.Response(0, &created))
	_, roots, err := client.Roots(t.Context(), bytes.NewReader(committed), int64(len(committed)))
	require.NoError(t, err)
	_, err = n.owner.Send(t.Context(), &types.MsgCommitMDU{Owner: n.owner.Address(), DealId: created.DealId, Roots: []types.MDURoots{types.NewMDURoots(roots[0])}})
	require.NoError(t, err)
	return created.DealId
}

func (n *network) testByHand(t *testing.T) {
	data := sparse(t, mdu.UserBytes+1)
	id := n.byHand(t, data, data)
	require.Equal(t, id, n.put(t, data).Deal.Id)

	data[0]++
	id = n.byHand(t, data, []byte("another file"))
	_, err := n.try(t.Context(), n.client(t, patient), data)
	require.ErrorIs(t, err, mdu.ErrWrongCID)
	require.ErrorContains(t, err, fmt.Sprint("cancel deal ", id))
}

func (n *network) testLaggingProviders(t *testing.T) {
	var refused atomic.Int64
	n.during(t, func(c call) {
		seen, _ := strconv.ParseInt(c.Header.Get(transfer.HeightHeader), 10, 64)
		if height, _ := n.Client.Height(c.Context()); c.isUpload() && c.onSlot(1, 5, 9) && height < seen+4 {
			refused.Add(1)
			transfer.WriteError(c.w, transfer.Errorf(transfer.CodeRetry, "behind"))
			return
		}
		c.pass()
	})
	n.put(t, content(t, 100))
	require.NotZero(t, refused.Load())
}

// fickle is a source that is one thing until it has been hashed, and then another.
type fickle struct {
	before, after []byte
	hashed        atomic.Bool
}

func (f *fickle) ReadAt(p []byte, offset int64) (int, error) {
	if f.hashed.Load() {
		return bytes.NewReader(f.after).ReadAt(p, offset)
	}
	f.hashed.Store(int(offset)+len(p) == len(f.before))
	return bytes.NewReader(f.before).ReadAt(p, offset)
}

func (n *network) testChangingSource(t *testing.T) {
	data := sparse(t, mdu.UserBytes+1000)
	edited := slices.Clone(data)
	edited[500]++
	for _, after := range [][]byte{edited, data[:len(data)-1]} {
		_, err := n.client(t, patient).Put(t.Context(), n.owner, &fickle{before: data, after: after}, int64(len(data)), client.PutOptions{Term: time.Hour})
		require.ErrorIs(t, err, client.ErrSourceChanged)
	}
	stored := n.put(t, data)
	require.False(t, stored.Created, "the deal was spoiled")
	n.requireGet(t, stored.CID.Name(), data)
}

func (n *network) testKnownCID(t *testing.T) {
	data, c := content(t, 300), n.client(t, patient)
	cid := cidOf(t, data)
	var stages []client.Stage
	options := client.PutOptions{Term: time.Hour, CID: &cid, Progress: func(stage client.Stage, _ uint64) { stages = append(stages, stage) }}
	for _, wrong := range [][]byte{data[1:], make([]byte, len(data))} {
		_, err := c.Put(t.Context(), n.owner, bytes.NewReader(wrong), int64(len(wrong)), options)
		require.ErrorIs(t, err, mdu.ErrWrongCID)
	}
	require.Equal(t, types.DealCancelled, n.dealsOf(t, data)[0].Status)

	stored, err := c.Put(t.Context(), n.owner, bytes.NewReader(data), int64(len(data)), options)
	require.NoError(t, err)
	require.True(t, stored.Created)
	require.Equal(t, []client.Stage{client.Uploading}, slices.Compact(stages))
}

func (n *network) testCancelled(t *testing.T) {
	data, first := content(t, 10), once()
	n.during(t, func(c call) {
		var id types.DealID
		if _, err := fmt.Sscanf(c.URL.Path, "/v1/deals/%d/", &id); err == nil && first() {
			_, _ = n.owner.Send(t.Context(), &types.MsgCancelDeal{Owner: n.owner.Address(), DealId: id})
		}
		c.hang()
	})
	_, err := n.try(t.Context(), n.client(t, patient), data)
	require.ErrorIs(t, err, types.ErrDealStatus)
	require.ErrorContains(t, err, "is cancelled")
}

func (n *network) testPrivate(t *testing.T) {
	var requests atomic.Int64
	n.during(t, func(call) { requests.Add(1) })
	_, err := n.try(t.Context(), client.New(n.Client, client.Config{}), content(t, 10))
	require.ErrorIs(t, err, client.ErrPrivateEndpoint)
	require.Zero(t, requests.Load())
}

func (n *network) testNodeRestart(t *testing.T) {
	data, first := content(t, 10), once()
	uploading, done := make(chan struct{}), make(chan error, 1)
	n.during(t, func(c call) {
		if c.isUpload() && first() {
			close(uploading)
		}
		c.pass()
	})
	c := n.client(t, patient)
	go func() {
		_, err := n.try(t.Context(), c, data)
		done <- err
	}()
	select {
	case <-uploading:
		n.Restart()
	case err := <-done:
		t.Fatal("Put ended before it uploaded:", err)
	}
	require.NoError(t, <-done)
}

// These providers take the first probe and refuse the next, which makes their link seem slow.
func TestAnUploadThatCannotFinishIsNotPaidFor(t *testing.T) {
	stub := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if n, _ := io.Copy(io.Discard, r.Body); n > 16<<10 {
			http.NotFound(w, r)
			return
		}
		w.WriteHeader(http.StatusNoContent)
	}))
	defer stub.Close()
	config := chaintest.Config{Params: func(p *types.Params) { p.ActivationBlocks, p.EpochBlocks = 40, 20 }}
	for i := range mdu.Slots {
		config.Providers = append(config.Providers, fmt.Sprint(stub.URL, "/", i))
	}
	n, data := &network{Chain: chaintest.Start(t, config)}, content(t, 10)
	options := client.PutOptions{Term: time.Second}
	_, err := n.client(t, patient).Put(t.Context(), n.Signer(n.Accounts[0]), bytes.NewReader(data), 10, options)
	require.ErrorIs(t, err, client.ErrTooSlow)
	require.Empty(t, n.dealsOf(t, data))
}

func TestPutRefusals(t *testing.T) {
	n := newNetwork(t, 0, chaintest.Config{})
	c, data := n.client(t, patient), content(t, 10)
	put := func(size int64, options client.PutOptions) error {
		_, err := c.Put(t.Context(), n.owner, bytes.NewReader(data), size, options)
		return err
	}
	require.ErrorIs(t, put(10, client.PutOptions{Term: time.Hour}), types.ErrTooFewProviders)
	require.ErrorIs(t, put(10, client.PutOptions{Term: time.Hour, MaxPrice: new(types.Coin(math.OneInt()))}), types.ErrPriceTooHigh)
	require.ErrorContains(t, put(10, client.PutOptions{Term: 1e6 * time.Hour}), "allows at most")
	require.ErrorContains(t, put(10, client.PutOptions{Term: -1}), "longer than zero")
	require.ErrorContains(t, put(1<<60, client.PutOptions{}), "a deal holds at most")
	require.ErrorContains(t, put(-1, client.PutOptions{}), "cannot have -1 bytes")
	require.ErrorIs(t, put(11, client.PutOptions{}), client.ErrSourceChanged)

	all := sdk.NewCoins(types.Coin(n.balance(t, n.owner.Address())))
	_, err := n.owner.Send(t.Context(), &banktypes.MsgSend{FromAddress: n.owner.Address(), ToAddress: n.Accounts[1].Address, Amount: all})
	require.NoError(t, err)
	require.ErrorContains(t, put(10, client.PutOptions{}), "insufficient funds")
	require.Empty(t, n.dealsOf(t, data))

	n.Stop()
	require.ErrorIs(t, put(10, client.PutOptions{}), chain.ErrUnreachable)
}
