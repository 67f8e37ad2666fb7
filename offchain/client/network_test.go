package client_test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/internal/linktest"
	"github.com/nilchain/nilchain/offchain/provider"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// patient is a timeout that no healthy provider meets, however loaded the machine.
const patient = 5 * time.Minute

// call is a request on its way to a real provider.
type call struct {
	w http.ResponseWriter
	*http.Request
	provider string
	honest   http.Handler
}

// network is a real chain and real providers, each behind a proxy that a test can corrupt.
type network struct {
	*chaintest.Chain
	owner *chain.Signer
	// link lies between everybody and the providers.
	link      *linktest.Link
	intercept atomic.Pointer[func(call)]
}

func newNetwork(t testing.TB, providers int, config chaintest.Config, edits ...func(*provider.Config)) *network {
	n := &network{link: linktest.New(t)}
	var fronts []*httptest.Server
	for range providers {
		front := httptest.NewUnstartedServer(nil)
		t.Cleanup(front.Close)
		fronts, config.Providers = append(fronts, front), append(config.Providers, "http://"+n.link.To(front.Listener.Addr().String()))
	}
	config.BlockTime = cmp.Or(config.BlockTime, 150*time.Millisecond)
	n.Chain = chaintest.Start(t, config)
	n.owner = n.Signer(n.Accounts[0])
	for i, front := range fronts {
		honest := httputil.NewSingleHostReverseProxy(n.runProvider(t, n.Providers[i], edits...))
		honest.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
		front.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			c := call{w, r, n.Providers[i].Address, honest}
			if intercept := n.intercept.Load(); intercept != nil {
				(*intercept)(c)
			} else {
				c.pass()
			}
		})
		front.Start()
	}
	return n
}

// runProvider returns the address that the provider says it serves on. It never
// repairs, so every shard that it holds came from the client.
func (n *network) runProvider(t testing.TB, p chaintest.Provider, edits ...func(*provider.Config)) *url.URL {
	home, config := t.TempDir(), provider.DefaultConfig()
	config.Node, config.Operator, config.Listen = n.RPC, p.Address, "127.0.0.1:0"
	config.ChunkSize, config.ScrubRate, config.RepairDelay = 1<<20, 0, worker.Duration(time.Hour)
	for _, edit := range edits {
		edit(&config)
	}
	require.NoError(t, os.WriteFile(worker.KeyPath(home, provider.Name), []byte(hex.EncodeToString(p.Worker.Key.Key)), 0o600))

	serving, stopped := make(chan string, 1), make(chan struct{})
	log := slog.New(slog.NewTextHandler(io.Discard, &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == "url" && len(serving) == 0 {
			serving <- a.Value.String()
		}
		return a
	}}))
	go func() {
		defer close(stopped)
		assert.NoError(t, provider.Run(t.Context(), home, config, log))
	}()
	t.Cleanup(func() { <-stopped })
	select {
	case <-stopped:
		t.FailNow()
		return nil
	case text := <-serving:
		address, err := url.Parse(text)
		require.NoError(t, err)
		return address
	}
}

// during has every request to a provider go through intercept until the test ends.
func (n *network) during(t testing.TB, intercept func(call)) {
	n.intercept.Store(&intercept)
	t.Cleanup(n.heal)
}

func (n *network) heal() { n.intercept.Store(nil) }

func (n *network) client(t testing.TB, timeout time.Duration) *client.Client {
	c := client.New(n.Client, client.Config{AllowPrivate: true, Timeout: timeout})
	t.Cleanup(c.Close)
	return c
}

func (n *network) try(ctx context.Context, c *client.Client, data []byte) (*client.Stored, error) {
	return c.Put(ctx, n.owner, bytes.NewReader(data), int64(len(data)), client.PutOptions{Term: time.Hour})
}

func (n *network) put(t testing.TB, data []byte) *client.Stored {
	t.Helper()
	stored, err := n.try(t.Context(), n.client(t, patient), data)
	require.NoError(t, err)
	return stored
}

// putAndSettle returns the deal once every provider has attested. None repairs,
// so that shows that Put gave all of them their shards.
func (n *network) putAndSettle(t testing.TB, data []byte) *types.Deal {
	t.Helper()
	id := n.put(t, data).Deal.Id
	var deal types.Deal
	require.Eventually(t, func() bool {
		response, _ := n.Client.Nilstore().Deal(t.Context(), &types.QueryDealRequest{DealId: uint64(id)})
		deal = response.GetDeal()
		return deal.Attested() == mdu.Slots
	}, patient, 20*time.Millisecond)
	return &deal
}

func (n *network) requireGet(t testing.TB, name piece.Name, want []byte) {
	t.Helper()
	var got bytes.Buffer
	require.NoError(t, n.client(t, patient).Get(t.Context(), name, &got))
	require.True(t, bytes.Equal(want, got.Bytes()), "got other bytes")
}

func (n *network) dealsOf(t testing.TB, data []byte) []client.Deal {
	t.Helper()
	deals, err := n.client(t, patient).DealsByCID(t.Context(), cidOf(t, data).Name())
	require.NoError(t, err)
	return deals
}

func cidOf(t testing.TB, data []byte) piece.CID {
	cid, err := piece.Sum(bytes.NewReader(data))
	require.NoError(t, err)
	return cid
}

// content is bytes that no other test has.
func content(t testing.TB, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, t.Name(), size))).Read(data)
	return data
}

// sparse is a file of many MDUs that is quick to encode.
func sparse(t testing.TB, size int) []byte {
	data := make([]byte, size)
	for i, marks := 0, content(t, 4096); i < size; i += 4 << 20 {
		copy(data[i:], marks[i>>20:])
	}
	return data
}

// thin has other bytes at its end and on both sides of each edge between blobs, and is quick to commit.
func thin(t testing.TB, size int) []byte {
	const mark = 64
	data, marks := make([]byte, size), content(t, size/1000+2*mark)
	for edge := 0; edge < size; edge += mdu.BlobUserBytes {
		copy(data[max(edge-mark/2, 0):], marks[edge/1000:][:mark])
	}
	copy(data[size-mark:], marks[len(marks)-mark:])
	return data
}

// holders returns the providers of some of a deal's slots.
func holders(deal *types.Deal, slots ...int) []string {
	var providers []string
	for _, slot := range slots {
		providers = append(providers, deal.Slots[slot].Provider)
	}
	return providers
}

func (c call) pass() { c.honest.ServeHTTP(c.w, c.Request) }

func (c call) drop() { panic(http.ErrAbortHandler) }

func (c call) hang() {
	_, _ = io.Copy(io.Discard, c.Body)
	<-c.Context().Done()
}

// lie changes a bit in each blob or header of the honest answer.
func (c call) lie() {
	answer := httptest.NewRecorder()
	c.honest.ServeHTTP(answer, c.Request)
	body := answer.Body.Bytes()
	for i := kzg.ChunkSize - 1; i < len(body); i += kzg.BlobSize {
		body[i] ^= 1
	}
	c.w.WriteHeader(answer.Code)
	_, _ = c.w.Write(body)
}

func (c call) isUpload() bool { return c.Method == http.MethodPut }

func (c call) onSlot(slots ...int) bool {
	return slices.ContainsFunc(slots, func(slot int) bool { return strings.HasSuffix(c.URL.Path, fmt.Sprint("/slots/", slot)) })
}

// once returns true the first time that it is called.
func once() func() bool {
	var first sync.Once
	return func() (is bool) {
		first.Do(func() { is = true })
		return is
	}
}
