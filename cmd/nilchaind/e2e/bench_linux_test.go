package e2e

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	goethkzg "github.com/crate-crypto/go-eth-kzg"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// usage is what one whole process took.
type usage struct {
	seconds, cpuSeconds, peakMiB float64
	stdout                       string
}

// measure runs a command on that many cores, or on all if cores is 0. The peak is read from /proc,
// as the kernel's own account of a child includes the memory of the process that started it.
func (c cli) measure(cores int, args ...string) (u usage) {
	c.t.Helper()
	var stdout, stderr strings.Builder
	if cores > 0 {
		c.within = append([]string{"taskset", "--cpu-list", fmt.Sprint("0-", cores-1)}, c.within...)
	}
	cmd := c.command(args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	start, ended := time.Now(), make(chan error)
	require.NoError(c.t, cmd.Start())
	go func() { ended <- cmd.Wait() }()
	for tick := time.Tick(25 * time.Millisecond); ; {
		select {
		case err := <-ended:
			require.NoError(c.t, err, stderr.String())
			u.seconds, u.stdout = time.Since(start).Seconds(), strings.TrimSpace(stdout.String())
			u.cpuSeconds = (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds()
			return u
		case <-tick:
			u.peakMiB = max(u.peakMiB, peakMiB(cmd.Process.Pid))
		}
	}
}

// peakMiB is the most memory that a running process has had.
func peakMiB(pid int) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, found := bytes.Cut(status, []byte("VmHWM:"))
	if !found {
		return 0
	}
	kib, _ := strconv.ParseFloat(string(bytes.Fields(rest)[0]), 64)
	return kib / 1024
}

func seconds(work func()) float64 {
	start := time.Now()
	work()
	return time.Since(start).Seconds()
}

// drain reads to the end, in large steps.
func drain(t testing.TB, r io.Reader) int64 {
	n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{r}, make([]byte, 1<<20))
	require.NoError(t, err)
	return n
}

func (c cli) timeGetToPipe(cid string) float64 {
	return seconds(func() {
		get := c.command("get", cid, "-")
		pipe, err := get.StdoutPipe()
		require.NoError(c.t, err)
		require.NoError(c.t, get.Start())
		drain(c.t, pipe)
		require.NoError(c.t, get.Wait())
	})
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func noiseFile(b *testing.B, size int64) string {
	b.Helper()
	f, err := os.Create(filepath.Join(b.TempDir(), "input"))
	require.NoError(b, err)
	_, err = io.CopyN(f, rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, size))), size)
	require.NoError(b, err)
	require.NoError(b, f.Sync())
	require.NoError(b, f.Close())
	return f.Name()
}

func (c cli) encode(cores int, path string) usage {
	out := filepath.Join(c.t.TempDir(), "mdus")
	defer os.RemoveAll(out)
	return c.measure(cores, "mdu", "encode", path, "--out", out)
}

// peerCommitment is the time that go-eth-kzg takes for one commitment on one core.
func peerCommitment(b *testing.B) float64 {
	b.Helper()
	const samples = 40
	peer, err := goethkzg.NewContext4096Secure()
	require.NoError(b, err)
	var blob goethkzg.Blob
	_, _ = rand.NewChaCha8([32]byte{}).Read(blob[:])
	for i := 0; i < len(blob); i += 32 {
		blob[i] &= 0x3f
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	start := time.Now()
	for range samples {
		_, err := peer.BlobToKZGCommitment(&blob, 1)
		require.NoError(b, err)
	}
	return time.Since(start).Seconds() / samples
}

// plainTree is the time that crypto/sha256 takes for the nodes of a piece tree over that many
// bytes, from a sample. It leaves out reading and packing.
func plainTree(size float64) float64 {
	const samples = 1 << 22
	level := make([]byte, 1<<20)
	start := time.Now()
	for i := range samples {
		at := i * 64 % len(level)
		node := sha256.Sum256(level[at : at+64])
		node[31] &= 0x3f
		copy(level[at/2:], node[:])
	}
	return time.Since(start).Seconds() / samples * size * 128 / 127 / 32
}

func BenchmarkEncode(b *testing.B) {
	const size = 256 << 20
	c, large, tiny := newCLI(b), noiseFile(b, size), noiseFile(b, 1<<10)
	for b.Loop() {
		commitment := peerCommitment(b)
		one, two := c.encode(1, large), c.encode(2, large)
		blobs := float64((size + mdu.BlobUserBytes - 1) / mdu.BlobUserBytes)
		b.ReportMetric(size/1e6/one.seconds, "MB/s-one-core")
		b.ReportMetric(blobs*commitment/one.seconds, "x-go-eth-kzg")
		b.ReportMetric(one.seconds/two.seconds, "x-two-cores")
		b.ReportMetric(c.encode(1, tiny).seconds/commitment, "commitments/1KiB")
	}
}

func BenchmarkCID(b *testing.B) {
	const size = 1 << 30
	c, path := newCLI(b), noiseFile(b, size)
	for b.Loop() {
		seconds := c.measure(1, "cid", path).seconds
		b.ReportMetric(size/1e6/seconds, "MB/s")
		b.ReportMetric(plainTree(size)/seconds, "x-sha256-tree")
	}
}

// BenchmarkPutGet runs the client and a whole devnet on the same cores.
func BenchmarkPutGet(b *testing.B) {
	const size = 1 << 30
	large, small := noiseFile(b, size), noiseFile(b, 100<<20)
	for b.Loop() {
		offline := newCLI(b)
		encode, cid := offline.encode(0, large), offline.measure(0, "cid", large)
		// Long epochs keep repair out of the reads that follow the kills.
		n := startDevnet(b, "--block-time", "500ms", "--param", "epoch_blocks=120")
		get := func(cid string) usage {
			out := filepath.Join(b.TempDir(), "out")
			defer os.Remove(out)
			u := n.measure(0, "get", cid, out)
			require.Equal(b, cid, n.measure(0, "cid", out).stdout)
			return u
		}
		putSmall, put := n.measure(0, "put", small), n.measure(0, "put", large)
		require.Equal(b, cid.stdout, put.stdout)
		var deal types.Deal
		n.waitFor("all slots are attested", func() bool {
			response, err := n.chain.Nilstore().Deals(b.Context(), &types.QueryDealsRequest{Cid: put.stdout})
			require.NoError(b, err)
			deal = response.Deals[0]
			return deal.Attested() == mdu.Slots
		})
		getSmall, healthy := get(putSmall.stdout), get(put.stdout)
		for _, slot := range deal.Slots[:4] {
			n.kill(slot.Provider)
		}
		degraded := get(put.stdout)
		n.stop()

		for unit, value := range map[string]float64{
			"encode-MB/s": size / 1e6 / encode.seconds, "put-MB/s": size / 1e6 / put.seconds, "cid-MB/s": size / 1e6 / cid.seconds,
			"get-MB/s": size / 1e6 / healthy.seconds, "degraded-get-MB/s": size / 1e6 / degraded.seconds,
			"put-%-of-encode": 100 * encode.seconds / put.seconds,
			"get-x-cid":       healthy.seconds / cid.seconds, "degraded-get-x-cid": degraded.seconds / cid.seconds,
			"put-100MiB-peak-MiB": putSmall.peakMiB, "put-1GiB-peak-MiB": put.peakMiB,
			"get-100MiB-peak-MiB": getSmall.peakMiB, "get-1GiB-peak-MiB": healthy.peakMiB,
		} {
			b.ReportMetric(value, unit)
		}
	}
}

// BenchmarkPrivate stores and fetches 512 MiB twice in the clear and twice encrypted, in turns.
func BenchmarkPrivate(b *testing.B) {
	const size = 512 << 20
	n := startDevnet(b, "--block-time", "500ms", "--param", "epoch_blocks=10000")
	var put, get, peak [2]float64
	for round := range 2 {
		path := noiseFile(b, size+int64(round))
		for i, flags := range [][2][]string{{}, {{"--encrypt"}, {"--decrypt"}}} {
			stored := n.measure(0, append([]string{"put", path}, flags[0]...)...)
			put[i], peak[i] = put[i]+stored.seconds, max(peak[i], stored.peakMiB)
			for range 3 {
				out := filepath.Join(b.TempDir(), "out")
				get[i] += n.measure(0, append([]string{"get", stored.stdout, out}, flags[1]...)...).seconds
				require.NoError(b, os.Remove(out))
			}
		}
	}
	b.ReportMetric(put[1]/put[0], "x-put")
	b.ReportMetric(get[1]/get[0], "x-get")
	b.ReportMetric(6*size/1e6/get[0], "get-MB/s")
	b.ReportMetric(peak[1]-peak[0], "more-MiB")
}
