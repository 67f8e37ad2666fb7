package provider

import (
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"cosmossdk.io/math"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/fees"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !condition(); time.Sleep(20 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "timed out waiting until %s", what)
	}
}

// file is an encoded file of two MDUs.
type file struct {
	cid  piece.CID
	mdus []*mdu.MDU
}

var testFile = sync.OnceValue(func() file {
	data := make([]byte, mdu.UserBytes+mdu.RowUserBytes+1000)
	// Blobs differ at both ends. The zeros between make their arithmetic cheap.
	random := rand.NewChaCha8([32]byte{1})
	for blob := range slices.Chunk(data, mdu.BlobUserBytes) {
		_, _ = random.Read(blob[:min(len(blob), 1200)])
		_, _ = random.Read(blob[len(blob)-600:])
	}
	cid, err := piece.Sum(bytes.NewReader(data))
	f := file{cid: cid}
	for part := range slices.Chunk(data, mdu.UserBytes) {
		if f.mdus = append(f.mdus, new(mdu.MDU)); err == nil {
			err = f.mdus[len(f.mdus)-1].Encode(msm.New(), part)
		}
	}
	if err != nil {
		panic(err)
	}
	return f
})

// body is an upload of the test file.
func body(id disks.Shard) []byte {
	m := testFile().mdus[id.MDU]
	header, _ := m.Header.MarshalBinary()
	return append(header, m.Shards[id.Index].Bytes()...)
}

// network is a chain and its providers, none of which runs until it is started.
type network struct {
	*chaintest.Chain
	t     testing.TB
	nodes map[string]*node
	// fake, if set, stands in for the node of Chain.
	fake *fakeChain
}

// newNetwork has a real node. It has short epochs, and tolerates the misses of providers that a test leaves stopped.
func newNetwork(t testing.TB, providers int, edit func(*types.Params)) *network {
	n := &network{t: t, nodes: make(map[string]*node)}
	var nodes []*node
	var endpoints []string
	for range providers {
		node := n.newNode(true)
		nodes, endpoints = append(nodes, node), append(endpoints, node.url)
	}
	n.Chain = chaintest.Start(t, chaintest.Config{
		Providers: endpoints, Capacity: 4 << 30, BlockTime: 80 * time.Millisecond,
		Params: func(p *types.Params) {
			p.EpochBlocks, p.MissWindowEpochs, p.MaxMisses = 20, 256, 255
			p.SweepsFromEpoch = 0
			if edit != nil {
				edit(p)
			}
		},
	})
	for i, node := range nodes {
		node.account, n.nodes[n.Providers[i].Address] = n.Providers[i], node
		node.config.Node, node.config.Operator = n.RPC, node.account.Address
		require.NoError(t, os.WriteFile(worker.KeyPath(node.home, Name), []byte(hex.EncodeToString(node.account.Worker.Key.Key)), 0o600))
	}
	return n
}

func (n *network) newNode(listen bool) *node {
	node := &node{network: n, home: n.t.TempDir(), config: DefaultConfig(), stop: func() {}}
	node.config.ChunkSize, node.config.ScrubRate, node.config.RepairDelay = 1<<20, 0, worker.Duration(time.Hour)
	if listen {
		server := httptest.NewServer(node)
		n.t.Cleanup(server.Close)
		node.url, node.config.AllowPrivate = server.URL, true
	}
	return node
}

func (n *network) reader() chainview.Node {
	if n.fake != nil {
		return n.fake
	}
	return n.Client
}

func (n *network) signer(account chaintest.Account) fees.Signer {
	if n.fake != nil {
		return fakeSigner{n.fake, account.Address}
	}
	return n.Signer(account)
}

func noProofs(p *types.Params) { p.EpochBlocks = 1 << 20 }

func (n *network) send(account chaintest.Account, msgs ...sdk.Msg) *chain.Result {
	n.t.Helper()
	result, err := n.signer(account).Send(n.t.Context(), msgs...)
	require.NoError(n.t, err)
	return result
}

func (n *network) order(owner chaintest.Account, cid piece.CID, epochs uint64) types.DealID {
	n.t.Helper()
	result := n.send(owner, &types.MsgCreateDeal{Owner: owner.Address, Cid: cid.String(), Epochs: epochs, MaxPrice: types.Coin(math.NewInt(1 << 40))})
	if n.fake != nil {
		return types.DealID(len(n.fake.deals))
	}
	var created types.MsgCreateDealResponse
	require.NoError(n.t, result.Response(0, &created))
	return created.DealId
}

// createDeal makes a deal for the test file, with that many MDUs committed.
func (n *network) createDeal(epochs uint64, committed int) types.DealID {
	n.t.Helper()
	deal := n.order(n.Accounts[0], testFile().cid, epochs)
	n.commit(deal, committed)
	return deal
}

func (n *network) commit(deal types.DealID, mdus int) {
	n.t.Helper()
	n.commitAs(n.Accounts[0], deal, mdus)
}

func (n *network) commitAs(owner chaintest.Account, deal types.DealID, mdus int) {
	n.t.Helper()
	msg := &types.MsgCommitMDU{Owner: owner.Address, DealId: deal}
	for _, m := range testFile().mdus[:mdus] {
		msg.Roots = append(msg.Roots, types.NewMDURoots(m.Header.Roots()))
	}
	n.send(owner, msg)
}

func (n *network) cancel(deal types.DealID) {
	n.send(n.Accounts[0], &types.MsgCancelDeal{Owner: n.Accounts[0].Address, DealId: deal})
}

func (n *network) height() int64 {
	height, err := n.reader().Height(n.t.Context())
	require.NoError(n.t, err)
	return height
}

func (n *network) deal(id types.DealID) *types.Deal {
	n.t.Helper()
	response, err := n.reader().Nilstore().Deal(n.t.Context(), &types.QueryDealRequest{DealId: uint64(id)})
	require.NoError(n.t, err)
	return &response.Deal
}

// holder returns the node of a slot.
func (n *network) holder(id disks.Slot) *node {
	return n.nodes[n.deal(id.Deal).Slots[id.Index].Provider]
}

// attestOthers has every other slot attested by a provider that holds nothing.
func (n *network) attestOthers(id disks.Slot) {
	var group errgroup.Group
	for i, slot := range n.deal(id.Deal).Slots {
		if signer := n.signer(n.nodes[slot.Provider].account.Account); uint32(i) != id.Index {
			group.Go(func() error {
				_, err := signer.Send(n.t.Context(), &types.MsgAttestSlot{Provider: slot.Provider, DealId: id.Deal, Slots: []uint32{uint32(i)}})
				return err
			})
		}
	}
	require.NoError(n.t, group.Wait())
}

func (n *network) awaitAttested(id disks.Slot) {
	n.t.Helper()
	eventually(n.t, fmt.Sprintf("slot %d is attested", id.Index), func() bool { return n.deal(id.Deal).Slots[id.Index].Attested })
}

// node is one provider.
type node struct {
	*network
	account chaintest.Provider
	home    string
	config  Config
	// url is empty unless it listens.
	url  string
	stop func()

	running  atomic.Pointer[provider]
	registry *prometheus.Registry
	disk     *fillableDisk
	// shardReads counts the requests for shards that it has had.
	shardReads atomic.Int64
	// lie, if set, answers in the provider's place.
	lie atomic.Pointer[http.HandlerFunc]
}

func (n *node) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodGet && strings.Contains(r.URL.Path, "/slots/") {
		n.shardReads.Add(1)
	}
	if lie := n.lie.Load(); lie != nil {
		(*lie)(w, r)
	} else if p := n.running.Load(); p != nil {
		p.ServeHTTP(w, r)
	} else {
		http.Error(w, "stopped", http.StatusBadGateway)
	}
}

// fillableDisk refuses new data while it is full, as real disks do.
type fillableDisk struct {
	*disks.Set
	full atomic.Bool
	// outcome, if set, is what a write that has landed reports.
	outcome atomic.Pointer[func(context.Context) error]
}

func (d *fillableDisk) Put(ctx context.Context, id disks.Shard, value []byte, height int64) error {
	if d.full.Load() {
		return pack.ErrNoSpace
	}
	err := d.Set.Put(ctx, id, value, height)
	if outcome := d.outcome.Load(); err == nil && outcome != nil {
		return (*outcome)(ctx)
	}
	return err
}

// drop deletes a slot's shards behind the provider's back.
func (n *node) drop(id disks.Slot) {
	n.disk.BeginReclaim()
	deleted, err := n.disk.Drop(n.t.Context(), id)
	require.NoError(n.t, err)
	require.Positive(n.t, deleted)
}

func (n *node) connect(log *slog.Logger) (_ connection, _ fees.Signer, disconnect func() error) {
	if n.fake != nil {
		return n.fake, n.signer(n.account.Account), func() error { return nil }
	}
	key, err := worker.LoadKey(n.home, Name)
	require.NoError(n.t, err)
	client, signer, err := n.config.Connect(n.t.Context(), key, log)
	require.NoError(n.t, err)
	return liveNode{client, signer}, signer, client.Close
}

// open returns a provider that answers requests, and whose loops have not been started.
func (n *node) open() *provider {
	n.t.Helper()
	n.stop()
	log := slog.New(slog.NewTextHandler(n.t.Output(), nil)).With("provider", n.account.Name)
	node, signer, disconnect := n.connect(log)
	n.registry = prometheus.NewRegistry()
	key, err := worker.EnsureKey(n.home, Name)
	require.NoError(n.t, err)
	p, err := open(n.home, n.config, key, node, signer, n.registry, log)
	require.NoError(n.t, err)
	n.disk = &fillableDisk{Set: p.store.Set}
	p.store.writer = n.disk
	n.stop = sync.OnceFunc(func() {
		n.running.Store(nil)
		p.repairer.Stop()
		require.NoError(n.t, disconnect())
		require.NoError(n.t, p.store.Close())
	})
	n.t.Cleanup(n.stop)
	n.running.Store(p)
	return p
}

func (n *node) start() *provider {
	n.t.Helper()
	p, shut := n.open(), n.stop
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- p.Run(ctx) }()
	n.stop = sync.OnceFunc(func() {
		cancel()
		require.NoError(n.t, <-done)
		shut()
	})
	n.t.Cleanup(n.stop)
	return p
}

func (n *node) request(method, path string, header http.Header, body io.Reader) (*http.Response, []byte) {
	n.t.Helper()
	request, err := http.NewRequestWithContext(n.t.Context(), method, n.url+path, body)
	require.NoError(n.t, err)
	request.Header = header
	// Calling the handler directly keeps an early refusal from racing with the writing of the body.
	recorder := httptest.NewRecorder()
	if body != nil && request.ContentLength == 0 {
		request.ContentLength = -1
	}
	n.ServeHTTP(recorder, request)
	return recorder.Result(), recorder.Body.Bytes()
}

func pathOf(id disks.Shard) string {
	return transfer.ShardID{Deal: uint64(id.Deal), MDU: id.MDU, Slot: mdu.Slot(id.Index)}.Path()
}

// put returns the status and the text of the answer.
func (n *node) put(id disks.Shard, height int64, body io.Reader) string {
	n.t.Helper()
	response, text := n.request(http.MethodPut, pathOf(id), http.Header{transfer.HeightHeader: {strconv.FormatInt(height, 10)}}, body)
	return fmt.Sprintf("%d %s", response.StatusCode, text)
}

func (n *node) upload(id disks.Shard) {
	n.t.Helper()
	if n.url == "" {
		require.Equal(n.t, "204 ", n.put(id, n.height(), bytes.NewReader(body(id))))
		return
	}
	client, m := transfer.NewClient(transfer.Options{AllowPrivate: true, StallTimeout: time.Minute}), testFile().mdus[id.MDU]
	defer client.Close()
	target := transfer.ShardID{Deal: uint64(id.Deal), MDU: id.MDU, Slot: mdu.Slot(id.Index)}
	require.NoError(n.t, client.PutShard(n.t.Context(), n.url, target, n.height(), &m.Header, &m.Shards[id.Index]))
}

func (n *node) fill(id disks.Slot) {
	n.t.Helper()
	n.upload(id.Shard(1))
	n.upload(id.Shard(0))
}

// intact reports whether the store has the shard and its header exactly. It starts no healing.
func (n *node) intact(id disks.Shard) bool {
	b := new(shard.Buffer)
	return n.running.Load().store.Read(context.Background(), id, b[:], 0) == nil && bytes.Equal(slices.Concat(b.Header(), b.Shard().Bytes()), body(id))
}

// corrupt flips a bit on disk, in every copy of those bytes.
func (n *node) corrupt(part []byte) {
	n.t.Helper()
	paths, err := filepath.Glob(filepath.Join(n.home, n.config.Store, "*"))
	require.NoError(n.t, err)
	found := false
	for _, path := range paths {
		data, _ := os.ReadFile(path)
		if at := bytes.Index(data, part[:64]); at >= 0 {
			f, err := os.OpenFile(path, os.O_WRONLY, 0)
			require.NoError(n.t, err)
			_, err = f.WriteAt([]byte{data[at] ^ 1}, int64(at))
			require.NoError(n.t, err)
			require.NoError(n.t, f.Close())
			found = true
		}
	}
	require.True(n.t, found)
}

func (n *node) record() types.Provider {
	n.t.Helper()
	response, err := n.Client.Nilstore().Provider(n.t.Context(), &types.QueryProviderRequest{Address: n.account.Address})
	require.NoError(n.t, err)
	return response.Provider
}

// giveTimeToProve slows the last blocks before each of the provider's deadlines, so that it misses none for being slow.
func (n *node) giveTimeToProve() (undo func()) { return n.giveAllTimeToProve(n) }

func (n *network) giveAllTimeToProve(nodes ...*node) (undo func()) {
	const lastBlocks = 6
	return n.CrawlWhile(func(height int64) bool {
		return slices.ContainsFunc(nodes, func(node *node) bool {
			open, err := n.Client.Nilstore().Challenge(n.t.Context(), &types.QueryChallengeRequest{Address: node.account.Address})
			return err == nil && open.Challenge != nil && open.Challenge.DeadlineHeight-height < lastBlocks
		})
	})
}

// awaitProofs waits for that many more accepted proofs.
func (n *node) awaitProofs(more uint64) {
	n.t.Helper()
	defer n.giveTimeToProve()()
	want := n.record().ProofsAccepted + more
	eventually(n.t, "proofs are accepted", func() bool { return n.record().ProofsAccepted >= want })
}

// metric sums the series of that name that have the label value, if one is given.
func (n *node) metric(name string, label ...string) (sum float64) {
	n.t.Helper()
	families, err := n.registry.Gather()
	require.NoError(n.t, err)
	for _, family := range families {
		if family.GetName() == "nilstore_provider_"+name {
			for _, m := range family.Metric {
				if len(label) == 0 || m.Label[0].GetValue() == label[0] {
					sum += m.GetCounter().GetValue() + m.GetGauge().GetValue()
				}
			}
			return sum
		}
	}
	require.Failf(n.t, "no such metric", name)
	return 0
}

// stats describes the first store.
func (n *node) stats() pack.Stats {
	store, err := pack.Open(filepath.Join(n.home, n.config.Store), pack.Options{ReadOnly: true})
	require.NoError(n.t, err)
	defer store.Close()
	stats, err := store.Stat()
	require.NoError(n.t, err)
	return stats
}

// runLoop runs one of a provider's loops alone.
func runLoop(t testing.TB, loop func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { loop(ctx) })
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}
