package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/reads"
)

// BenchmarkPaidGet reads one file to a pipe in turns with and without the home's reading key.
func BenchmarkPaidGet(b *testing.B) {
	const size, rounds = 1 << 30, 21
	n := startDevnet(b, "--block-time", "500ms", "--param", "epoch_blocks=3600", "--param", "archive_depth=1000000")
	var stored struct {
		DealID uint64 `json:"deal_id"`
		CID    string
	}
	n.json(&stored, "put", noiseFile(b, size))
	n.ok("tx", "nilstore", "fund-reads", "100000000unil", "--yes")
	key, aside := filepath.Join(n.home, reads.KeyFile), filepath.Join(b.TempDir(), reads.KeyFile)
	served := func(kind string) (bytes float64) {
		for _, slot := range n.slotsOf(stored.DealID) {
			bytes += n.metric(n.providerRecord(slot.Provider).Endpoint, `nilstore_provider_served_bytes_total{kind="`+kind+`"}`)
		}
		return bytes
	}
	n.timeGetToPipe(stored.CID)
	for b.Loop() {
		var paid, free []float64
		before := served("paid")
		for range rounds {
			paid = append(paid, n.timeGetToPipe(stored.CID))
			require.NoError(b, os.Rename(key, aside))
			free = append(free, n.timeGetToPipe(stored.CID))
			require.NoError(b, os.Rename(aside, key))
		}
		require.InEpsilon(b, rounds*size, served("paid")-before, 0.1)
		b.ReportMetric(size/1e6/median(paid), "paid-MB/s")
		b.ReportMetric(100*median(free)/median(paid), "%-of-free")
	}
}
