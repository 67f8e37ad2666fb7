package e2e

import (
	"crypto/rand"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/chain"
)

// BenchmarkAvailability submits payloads of 8 MiB to four validators with the devnet's block time:
// first one at a time, counting blocks from the newest as each begins to its finality, then several at once.
func BenchmarkAvailability(b *testing.B) {
	const size, singly, together, inFlight = 8 << 20, 9, 48, 12
	base, claim, err := reservePorts()
	require.NoError(b, err)
	defer claim.Close()
	home := filepath.Join(b.TempDir(), "home")
	run, err := cli{home: home}.launchDevnet(home+".log", []string{"--base-port", strconv.Itoa(base), "--validators", "4", "--providers", "0"})
	require.NoError(b, err)
	defer run.stop()
	node, err := chain.Dial(b.Context(), run.RPC)
	require.NoError(b, err)
	defer node.Close()
	da := availability.NewClient(node, availability.Options{AllowPrivate: true})
	defer da.Close()
	submitter, err := da.NewSubmitter(devnetKey(b, home))
	require.NoError(b, err)
	submit := func() (*availability.Receipt, error) {
		payload := make([]byte, size)
		_, _ = rand.Read(payload)
		return submitter.Submit(b.Context(), payload)
	}

	for b.Loop() {
		var blocks []int64
		for range singly {
			receipt, err := submit()
			require.NoError(b, err)
			blocks = append(blocks, receipt.FinalHeight-receipt.StartHeight)
		}
		slices.Sort(blocks)
		b.ReportMetric(float64(blocks[singly/2]), "blocks-median")
		b.ReportMetric(float64(blocks[singly-1]), "blocks-worst")

		var group errgroup.Group
		group.SetLimit(inFlight)
		began := time.Now()
		for range together {
			group.Go(func() error {
				_, err := submit()
				return err
			})
		}
		require.NoError(b, group.Wait())
		b.ReportMetric(together*size/1e6/time.Since(began).Seconds(), "MB/s")
	}
}
