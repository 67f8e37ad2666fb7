package msm

import (
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

// A peer is a library that the committer is measured against.
type peer struct {
	name   string
	commit func(*testing.B, *kzg.Blob) kzg.Commitment
}

var peers = []peer{{"go-eth-kzg", func(b *testing.B, blob *kzg.Blob) kzg.Commitment { return expected(b, blob)[0] }}}

// useCores limits all Go code, go-eth-kzg's goroutines too, until b ends.
func useCores(b *testing.B, n int) {
	before := runtime.GOMAXPROCS(n)
	b.Cleanup(func() { runtime.GOMAXPROCS(before) })
}

// race runs the contenders in turns, so that a drifting machine treats them
// alike, and returns the median time of each in milliseconds.
func race(b *testing.B, contenders ...func()) []float64 {
	for _, f := range contenders {
		f() // loads setups and builds tables
	}
	times := make([][]float64, len(contenders))
	for b.Loop() {
		for i, f := range contenders {
			start := time.Now()
			f()
			times[i] = append(times[i], time.Since(start).Seconds()*1e3)
		}
	}
	b.ReportMetric(0, "ns/op") // it would be the sum over all contenders
	medians := make([]float64, len(times))
	for i, t := range times {
		slices.Sort(t)
		medians[i] = t[len(t)/2]
	}
	return medians
}

// BenchmarkCommit reports, on one core, how many times faster than each peer and
// than the fastest a random blob is committed to.
func BenchmarkCommit(b *testing.B) {
	blobs := randomBlobs(64)
	eachPath(b, func(b *testing.B, p path) {
		for _, shape := range []struct {
			name      string
			committer func() kzg.Committer
			blobs     int
		}{{"64-blobs", p.precomputed, 64}, {"1-blob", p.precomputed, 1}, {"1-blob-no-table", p.plain, 1}} {
			b.Run(shape.name, func(b *testing.B) {
				useCores(b, 1)
				var ours kzg.Commitment
				contenders := []func(){func() { ours = commit(b, shape.committer(), blobs[:shape.blobs]...)[0] }}
				for _, peer := range peers {
					contenders = append(contenders, func() { require.Equal(b, ours, peer.commit(b, blobs[0])) })
				}
				ms := race(b, contenders...)
				perBlob := ms[0] / float64(shape.blobs)
				b.ReportMetric(perBlob, "ms/blob")
				for i, peer := range peers {
					b.ReportMetric(ms[1+i]/perBlob, "x-"+peer.name)
				}
				b.ReportMetric(slices.Min(ms[1:])/perBlob, "x-fastest-peer")
			})
		}
	})
}

// BenchmarkTwoCores reports how many times faster two cores are than one.
func BenchmarkTwoCores(b *testing.B) {
	if runtime.NumCPU() < 2 {
		b.Skip("needs two cores")
	}
	blobs := randomBlobs(64)
	eachPath(b, func(b *testing.B, p path) {
		for _, n := range []int{64, 1} {
			b.Run(fmt.Sprintf("blobs=%d", n), func(b *testing.B) {
				useCores(b, 2)
				on := func(cores int) func() {
					return func() {
						runtime.GOMAXPROCS(cores)
						for run := range slices.Chunk(blobs, n) {
							commit(b, p.precomputed(), run...)
						}
					}
				}
				ms := race(b, on(1), on(2))
				b.ReportMetric(ms[1]/float64(len(blobs)), "ms/blob")
				b.ReportMetric(ms[0]/ms[1], "x-one-core")
			})
		}
	})
}

// BenchmarkRepetitive reports how many times faster than a random blob a
// repetitive one is committed to.
func BenchmarkRepetitive(b *testing.B) {
	random := randomBlob(1)
	cases := []struct {
		name string
		blob *kzg.Blob
	}{
		{"0xff", repeatedBlob("\xff")},
		{"one-chunk", repeatedBlob(string(random[:kzg.ChunkSize]))},
		{"log-line", repeatedBlob("127.0.0.1 - - \"GET /index.html HTTP/1.1\" 200 2326\n")},
		{"one-bucket", constantBlob(everyDigit(precomputedLayout.window, 1))},
	}
	eachPath(b, func(b *testing.B, p path) {
		for _, c := range cases {
			b.Run(c.name, func(b *testing.B) {
				useCores(b, 1)
				ms := race(b, func() { commit(b, p.precomputed(), c.blob) }, func() { commit(b, p.precomputed(), random) })
				b.ReportMetric(ms[0], "ms/blob")
				b.ReportMetric(ms[1]/ms[0], "x-random")
			})
		}
	})
}

// BenchmarkStart reports what a new process pays on one core, once the setup is
// loaded: for a tiny file, for a first full blob, and for the table, along with
// the number of blobs that repay it.
func BenchmarkStart(b *testing.B) {
	tiny, dense := sparseBlob(0, 33), randomBlob(1)
	eachPath(b, func(b *testing.B, p path) {
		useCores(b, 1)
		ms := race(b,
			func() { commit(b, p.newEngine(), tiny) },
			func() { commit(b, p.newEngine(), dense) },
			func() { p.newFixed(precomputedLayout, kzg.LagrangeBasis) },
			func() { commit(b, p.plain(), dense) },
			func() { commit(b, p.precomputed(), dense) },
		)
		b.ReportMetric(ms[0], "ms/tiny-file")
		b.ReportMetric(ms[1], "ms/first-blob")
		b.ReportMetric(ms[2], "ms/table")
		b.ReportMetric(ms[2]/(ms[3]-ms[4]), "blobs-to-repay")
	})
}

// BenchmarkWindow reports each window's time for a blob, on one core.
func BenchmarkWindow(b *testing.B) {
	blobs := randomBlobs(4)
	eachPath(b, func(b *testing.B, p path) {
		for _, name := range []string{"no-table", "table"} {
			b.Run(name, func(b *testing.B) {
				useCores(b, 1)
				layouts := slices.DeleteFunc(candidateLayouts(), func(l layout) bool { return l.precomputed != (name == "table") })
				var contenders []func()
				for _, l := range layouts {
					c := p.newFixed(l, kzg.LagrangeBasis)
					contenders = append(contenders, func() { commit(b, c, blobs...) })
				}
				for i, ms := range race(b, contenders...) {
					b.ReportMetric(ms/float64(len(blobs)), fmt.Sprintf("ms/%02d-bit", layouts[i].window))
				}
			})
		}
	})
}
