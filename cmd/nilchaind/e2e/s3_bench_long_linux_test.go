//go:build long

package e2e

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/backend/meta"
	"github.com/versity/versitygw/backend/posix"
	"github.com/versity/versitygw/s3api"
	"github.com/versity/versitygw/s3api/middlewares"
	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// startS3 has a worker with the default seal-age, and a bucket "box".
func startS3(b *testing.B) (*network, s3User) {
	n := startDevnet(b, "--block-time", "500ms", "--param", "epoch_blocks=10000", "--param", "archive_depth=100000")
	n.kill(s3Worker)
	n.restart(s3Worker, "--seal-age", "30s")
	u := n.s3()
	u.put("/box", nil)
	u.ok("s3", "flush")
	return n, u
}

// putMany has 32 clients write the objects with those numbers. It tries again after a SlowDown, as clients do.
func (u s3User) putMany(from, to int, content func(i int) []byte) {
	var (
		clients errgroup.Group
		taken   atomic.Int64
	)
	for range 32 {
		clients.Go(func() error {
			for i := from + int(taken.Add(1)) - 1; i < to; {
				got, err := u.try("PUT", fmt.Sprintf("/box/%02d/%07d", i%100, i), content(i))
				if err == nil && got.status == http.StatusOK {
					i = from + int(taken.Add(1)) - 1
				} else if err != nil || got.status != http.StatusServiceUnavailable {
					return fmt.Errorf("%d %s: %w", got.status, got.body, err)
				}
			}
			return nil
		})
	}
	require.NoError(u.t, clients.Wait())
}

// posixPeer serves a folder with versitygw, which syncs nothing.
func posixPeer(b *testing.B) s3User {
	dir, address := b.TempDir(), fmt.Sprint("127.0.0.1:", freePorts(b))
	b.Chdir(dir) // The backend goes there too, and stays.
	backend, err := posix.New(dir, meta.XattrMeta{}, posix.PosixOpts{NewDirPerm: 0o700})
	require.NoError(b, err)
	root := auth.Account{Access: "root", Secret: "secret"}
	server, err := s3api.New(backend, middlewares.RootUserConfig{Access: root.Access, Secret: root.Secret}, s3Region, auth.NewIAMServiceSingle(root), nil, nil, nil, nil,
		s3api.WithQuiet(), s3api.WithKeepAlive(), s3api.WithConcurrencyLimiter(1000, 1000))
	require.NoError(b, err)
	go func() { _ = server.ServeMultiPort([]string{address}) }()
	b.Cleanup(func() { require.NoError(b, server.ShutDown()) })
	u := newCLI(b).s3User("http://"+address, root.Access, root.Secret)
	u.waitFor("the peer serves", func() bool { return u.tryPut("/box", nil) == nil })
	return u
}

// BenchmarkS3SmallPuts takes turns. What the worker has taken is sealed before the peer's next turn.
func BenchmarkS3SmallPuts(b *testing.B) {
	const count, rounds = 30_000, 3
	_, ours := startS3(b)
	_, content := ours.randomFile("object", 4<<10)
	var acknowledging, sealing, peers float64
	for round, peer := 0, posixPeer(b); round < rounds; round++ {
		fill := func(u s3User) float64 {
			return seconds(func() { u.putMany(round*count, (round+1)*count, func(int) []byte { return content }) })
		}
		acknowledging += fill(ours)
		sealing += seconds(func() { ours.ok("s3", "flush") })
		peers += fill(peer)
		shell(b, "", "sync")
	}
	b.ReportMetric(rounds*count/acknowledging, "PUTs/s")
	b.ReportMetric(rounds*count/(acknowledging+sealing), "sealed-PUTs/s")
	b.ReportMetric(peers/acknowledging, "x-posix")
}

// BenchmarkS3Large reads from a new process each time, and compares that with get to a pipe. The worker keeps no copy of
// what is sealed.
func BenchmarkS3Large(b *testing.B) {
	const size, rounds = 1 << 30, 3
	n, u := startS3(b)
	path := noiseFile(b, size)
	put := n.measure(0, "put", path)
	in := seconds(func() {
		file, err := os.Open(path)
		require.NoError(b, err)
		response, err := u.stream("PUT", "/box/large", file, size)
		require.NoError(b, err)
		require.NoError(b, response.Body.Close())
		u.ok("s3", "flush")
	})
	peak := peakMiB(n.process(s3Worker).PID)
	var direct, through []float64
	for range rounds {
		direct = append(direct, n.timeGetToPipe(put.stdout))
		n.kill(s3Worker)
		n.restart(s3Worker)
		through = append(through, seconds(func() {
			response, err := u.stream("GET", "/box/large", nil, 0)
			require.NoError(b, err)
			defer response.Body.Close()
			require.EqualValues(b, size, drain(b, response.Body))
		}))
	}
	b.ReportMetric(size/1e6/in, "in-MB/s")
	b.ReportMetric(100*put.seconds/in, "%-of-put")
	b.ReportMetric(size/1e6/median(through), "out-MB/s")
	b.ReportMetric(100*median(direct)/median(through), "%-of-get")
	b.ReportMetric(peak, "peak-MiB")
}

func BenchmarkS3Listing(b *testing.B) {
	const few, many = 10_000, 1_000_000
	n, u := startS3(b)
	page := func() float64 {
		u.ok("s3", "flush")
		var times []float64
		for i := range 90 {
			times = append(times, seconds(func() {
				require.Contains(b, string(u.do("GET", fmt.Sprintf("/box?list-type=2&start-after=%02d", i), nil).body), "<KeyCount>1000<")
			}))
		}
		return median(times)
	}
	tiny := func(i int) []byte { return fmt.Append(nil, i) }
	u.putMany(0, few, tiny)
	small := page()
	u.putMany(few, many, tiny)
	large := page()
	b.ReportMetric(1000*small, "ms/page")
	b.ReportMetric(large/small, "x-at-a-million")
	b.ReportMetric(peakMiB(n.process(s3Worker).PID), "peak-MiB")
	n.kill(s3Worker)
	n.loseS3Disk()
	b.ReportMetric(seconds(func() { n.restart(s3Worker) }), "s/rebuild")
	u.do("GET", "/box/99/0999999", nil).requireBody(http.StatusOK, tiny(many-1))
	b.ReportMetric(peakMiB(n.process(s3Worker).PID), "rebuild-peak-MiB")
}

// BenchmarkS3Overwrites writes 1 GiB of objects from 1 KiB to 16 MiB. It then overwrites three times as much,
// picking objects at random, so that volumes die in part and not whole.
func BenchmarkS3Overwrites(b *testing.B) {
	n, u := startS3(b)
	_, noise := u.randomFile("noise", 16<<20)
	random := rand.New(rand.NewPCG(1, 1))
	var sizes []int
	live := 0
	for ; live < 1<<30; live += sizes[len(sizes)-1] {
		sizes = append(sizes, 1<<10<<random.IntN(15))
	}
	u.putMany(0, len(sizes), func(i int) []byte { return noise[:sizes[i]] })
	for range 3 {
		u.ok("s3", "flush")
		for written := 0; written < live; {
			i := random.IntN(len(sizes))
			u.putMany(i, i+1, func(int) []byte { return noise[:sizes[i]] })
			written += sizes[i]
		}
	}
	u.ok("s3", "flush")
	paid := func() (bytes uint64) {
		for _, deal := range append(n.s3Deals(types.DealActive), n.s3Deals(types.DealPending)...) {
			bytes += deal.Mdus * mdu.UserBytes
		}
		return bytes
	}
	// Compaction has ended when nothing changes for half a minute.
	for before := uint64(0); paid() != before; n.waitBlocks(60) {
		before = paid()
	}
	b.ReportMetric(float64(paid())/float64(live), "paid/live")
	b.ReportMetric(float64(len(sizes)), "objects")
}
