package provider

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// childEnv makes the test binary a provider, whose memory and CPU time are then its own.
	childEnv = "NILSTORE_BENCH_PROVIDER"
	// firstPadding is the first of the deals that only the benchmark knows of.
	firstPadding = 1000
)

func TestMain(m *testing.M) {
	text := os.Getenv(childEnv)
	if text == "" {
		os.Exit(m.Run())
	}
	var config Config
	err := json.Unmarshal([]byte(text), &config)
	if err == nil {
		err = Run(context.Background(), ".", config, slog.New(slog.DiscardHandler))
	}
	fmt.Fprintln(os.Stderr, err)
	os.Exit(1)
}

// pad gives a node that many more deals of one empty shard, and a node that lists them as holdings.
func (n *node) pad(deals int) {
	store, err := pack.Open(filepath.Join(n.home, n.config.Store), pack.Options{})
	require.NoError(n.t, err)
	for first := 0; first < deals; first += 10_000 {
		var batch pack.Batch
		for i := first; i < first+10_000; i++ {
			batch.Put(disks.NewSlot(types.DealID(firstPadding+i), 0).Shard(0).Key(), nil)
		}
		require.NoError(n.t, store.Commit(&batch))
	}
	require.NoError(n.t, store.Close())
	p := n.open()
	eventually(n.t, "the store is indexed", func() bool { return !p.store.Journal().Indexing() })
	// The catalog keeps nothing of a deal that is no aggregate, once it has looked at it.
	stop := runLoop(n.t, p.catalog.Run)
	eventually(n.t, "the catalog is open", func() bool {
		response, _ := n.request(http.MethodGet, "/v1/files/"+testFile().cid.String()+"/places", nil, nil)
		return response.StatusCode == http.StatusOK
	})
	stop()
	for {
		changes, err := p.store.Journal().Changes(0, 100_000)
		if require.NoError(n.t, errors.Join(err, p.store.Journal().Done(changes))); len(changes) == 0 {
			break
		}
	}
	n.behindProxy(func(c *call, forward func() string) string {
		var request types.QueryHoldingsRequest
		if !c.queries("Holdings") || request.Unmarshal(c.data()) != nil || request.Filling {
			return forward()
		}
		first, page := request.FirstDealId, types.QueryHoldingsResponse{Height: 1 << 40, Pagination: &query.PageResponse{}}
		if key := request.Pagination.Key; len(key) > 0 {
			first = binary.BigEndian.Uint64(key)
		}
		for id := first; id < first+types.MaxPageSize; id++ {
			page.Holdings = append(page.Holdings, types.Holding{DealId: types.DealID(id)})
		}
		page.Pagination.NextKey = binary.BigEndian.AppendUint64(nil, first+types.MaxPageSize)
		data, _ := page.Marshal()
		return fmt.Sprintf(`{"jsonrpc":"2.0","id":%s,"result":{"response":{"height":"%d","value":%q}}}`, c.ID, n.height(), base64.StdEncoding.EncodeToString(data))
	})
}

func median(runs int, work func(run int)) float64 {
	times := make([]time.Duration, runs)
	for i := range times {
		began := time.Now()
		work(i)
		times[i] = time.Since(began)
	}
	slices.Sort(times)
	return times[runs/2].Seconds() * 1000
}

// child runs the node's provider as a process until it has served a shard and idled, and returns its usage.
func (n *node) child(id disks.Shard, idle time.Duration) (idleCPU time.Duration, peakMiB float64) {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(n.t, errors.Join(err, free.Close()))
	n.config.Listen = free.Addr().String()
	config, err := json.Marshal(n.config)
	require.NoError(n.t, err)
	self, err := os.Executable()
	require.NoError(n.t, err)
	cmd := exec.Command(self)
	cmd.Dir, cmd.Env, cmd.Stderr = n.home, append(os.Environ(), childEnv+"="+string(config)), n.t.Output()
	require.NoError(n.t, cmd.Start())
	defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }()
	eventually(n.t, "it serves", func() bool {
		response, err := http.Head("http://" + n.config.Listen + pathOf(id))
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})
	cpu := func() (sum time.Duration) {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", cmd.Process.Pid))
		for _, path := range threads {
			var running time.Duration
			text, _ := os.ReadFile(path)
			_, _ = fmt.Sscan(string(text), &running)
			sum += running
		}
		return sum
	}
	before := cpu()
	time.Sleep(idle)
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid))
	require.NoError(n.t, err)
	_, err = fmt.Sscanf(string(status[bytes.Index(status, []byte("VmHWM:")):]), "VmHWM: %f", &peakMiB)
	require.NoError(n.t, err)
	return cpu() - before, peakMiB / 1024
}

// BenchmarkMillionDeals compares a provider of 10,000 deals with one of a million. The idle time has one
// round of the reclaiming in it.
func BenchmarkMillionDeals(b *testing.B) {
	const uploads = 9
	figures := map[string][]float64{}
	note := func(name string, value float64) { figures[name] = append(figures[name], value) }
	for _, deals := range []int{10_000, 1_000_000} {
		net := newNetwork(b, 12, noProofs)
		node := firstNode(net)
		node.config.ChunkSize = pack.DefaultChunkSize
		node.pad(deals)
		p := node.open()
		var ids []disks.Shard
		for range uploads {
			deal := net.deal(net.createDeal(10, 2))
			slot := slices.IndexFunc(deal.Slots, func(s types.Slot) bool { return s.Provider == node.account.Address })
			ids = append(ids, disks.NewSlot(deal.Id, uint32(slot)).Shard(0))
			net.attestOthers(ids[len(ids)-1].Slot)
		}
		note("upload", median(uploads, func(run int) { node.upload(ids[run]) }))
		note("proof", median(21, func(int) {
			samples := make([]types.Sample, 16)
			for i := range samples {
				samples[i] = types.Sample{DealId: ids[i%uploads].Deal, Slot: ids[i%uploads].Index, Row: uint32(i % 8)}
				// The real shards are few, so each sample also looks up a random deal, as a real one would.
				require.NoError(b, p.store.Read(b.Context(), disks.NewSlot(types.DealID(firstPadding+rand.IntN(deals)), 0).Shard(0), nil, 0))
			}
			blobs, header := make([]*kzg.Blob, len(samples)), make([]byte, mdu.HeaderSize)
			for i, sample := range samples {
				blobs[i] = new(kzg.Blob)
				require.NoError(b, p.store.Read(b.Context(), ids[i%uploads], header, mdu.ShardSize))
				require.NoError(b, p.store.Read(b.Context(), ids[i%uploads], blobs[i][:], int(sample.Row)*kzg.BlobSize))
			}
			_, _, err := possession.Prove(msm.New(), blobs, kzg.Scalar{31: 3}, kzg.Scalar{31: 5})
			require.NoError(b, err)
		}))
		stop := runLoop(b, p.catalog.Run)
		note("places", median(21, func(int) {
			_, text := node.request(http.MethodGet, "/v1/files/"+testFile().cid.String()+"/places", nil, nil)
			require.JSONEq(b, `{"places":[],"incomplete":false}`, string(text))
		}))
		stop()
		node.stop()
		note("start", median(5, func(int) { node.child(ids[0], 0) }))
		idle, peak := node.child(ids[0], 20*time.Second)
		note("idle-cpu", idle.Seconds()*1000)
		b.ReportMetric(peak, fmt.Sprint("MiB-at-", deals))
		net.Stop()
	}
	for name, pair := range figures {
		b.ReportMetric(pair[0], "ms/"+name)
		b.ReportMetric(pair[1]/pair[0], "x-"+name)
	}
}
