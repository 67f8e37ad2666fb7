package e2e

import (
	"testing"
)

// BenchmarkDelegation stores 1 GiB in three ways, with the client and a whole devnet on the same cores.
func BenchmarkDelegation(b *testing.B) {
	const size = 1 << 30
	encode := newCLI(b).encode(0, noiseFile(b, size))
	n := startDevnet(b, "--block-time", "500ms", "--param", "epoch_blocks=10000", "--param", "archive_depth=100000")
	providers := func() float64 { return n.providersMetric("process_cpu_seconds_total") }
	var (
		stored usage
		files  int64
	)
	put := func(name, prover string, flags ...string) (totalCPU float64) {
		files++
		path, before := noiseFile(b, size+files), providers()
		stored = n.withProver(prover).measure(0, append([]string{"put", path}, flags...)...)
		others := providers() - before
		b.Logf("%s: %.1f s, %.1f MB/s, %.1f CPU-s in the client and %.1f in the providers, %.0f MiB", name, stored.seconds, size/1e6/stored.seconds, stored.cpuSeconds, others, stored.peakMiB)
		return stored.cpuSeconds + others
	}
	localCPU := put("local", "auto", "--commit-locally")
	local := stored
	for _, prover := range []string{"auto", "portable"} {
		b.ReportMetric(put("delegated, "+prover, prover)/localCPU, prover+"-x-local-cpu")
		b.ReportMetric(stored.seconds/local.seconds, prover+"-x-local-wall")
		b.ReportMetric(stored.cpuSeconds/encode.cpuSeconds, prover+"-x-encode-cpu")
		b.ReportMetric(stored.peakMiB, prover+"-peak-MiB")
	}

	var gets, cids []float64
	path := noiseFile(b, size+files)
	for range 7 {
		cids = append(cids, n.measure(0, "cid", path).seconds)
		gets = append(gets, n.timeGetToPipe(stored.stdout))
	}
	b.ReportMetric(size/1e6/median(gets), "piped-get-MB/s")
	b.ReportMetric(median(gets)/median(cids), "piped-get-x-cid")
}
