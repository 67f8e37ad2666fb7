package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// BenchmarkGateway has curl and get each save the same file, in turns. Curl's time includes syncing
// the file, as get's does.
func BenchmarkGateway(b *testing.B) {
	const size, rounds, readers = 512 << 20, 3, 200
	n := startDevnet(b, "--block-time", "500ms", "--param", "epoch_blocks=1000", "--param", "archive_depth=100000")
	cid, out := n.measure(0, "put", noiseFile(b, size)).stdout, filepath.Join(b.TempDir(), "out")
	for b.Loop() {
		var direct, through []float64
		url, pid := n.ownGateway()
		for range rounds {
			direct = append(direct, n.measure(0, "get", cid, out).seconds)
			require.NoError(b, os.Remove(out))
			start := time.Now()
			require.NoError(b, exec.Command("curl", "--noproxy", "*", "-fsS", "-o", out, url+"/piece/"+cid).Run())
			require.NoError(b, exec.Command("sync", out).Run())
			through = append(through, time.Since(start).Seconds())
			require.Equal(b, cid, n.measure(0, "cid", out).stdout)
			require.NoError(b, os.Remove(out))
		}
		b.Logf("seconds: get %.2f, gateway %.2f", direct, through)
		b.ReportMetric(size/1e6/median(through), "MB/s")
		b.ReportMetric(100*median(direct)/median(through), "%-of-get")
		b.ReportMetric(peakMiB(pid), "one-reader-peak-MiB")

		for range readers {
			n.stalledRequest(url, "GET /piece/"+cid+" HTTP/1.1\r\nHost: gateway\r\n\r\n")
		}
		var all sync.WaitGroup
		for i := range readers {
			const each = 16 << 20
			first := i * (size - each) / readers
			all.Go(func() {
				got, err := n.tryFetch("GET", url+"/piece/"+cid, nil, "Range", fmt.Sprint("bytes=", first, "-", first+each-1))
				assert.NoError(b, err)
				assert.Equal(b, []int{http.StatusPartialContent, each}, []int{got.status, len(got.body)})
			})
		}
		all.Wait()
		b.ReportMetric(peakMiB(pid), "200-stalled-200-reading-peak-MiB")
	}
}
