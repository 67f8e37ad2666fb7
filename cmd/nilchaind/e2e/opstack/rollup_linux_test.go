package opstack

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	altda "github.com/ethereum-optimism/optimism/op-alt-da"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

const (
	// usualSize is the batcher's default for a frame.
	usualSize   = 120_000
	largestSize = 64 << 20
)

// client is that of a batcher or a node with --altda.da-service.
func client(url string) *altda.DAClient {
	return altda.CLIConfig{Enabled: true, DAServerURL: url, VerifyOnRead: true, GenericDA: true}.NewDAClient()
}

type batch struct {
	data       []byte
	commitment altda.CommitmentData
	took       time.Duration
}

func newBatch(size int) *batch {
	b := &batch{data: make([]byte, size)}
	_, _ = rand.Read(b.data)
	return b
}

// post passes the commitment through the form that it has on the rollup's parent chain.
func (b *batch) post(ctx context.Context, url string) error {
	began := time.Now()
	commitment, err := client(url).SetInput(ctx, b.data)
	if err == nil {
		b.took = time.Since(began)
		b.commitment, err = altda.DecodeCommitmentData(commitment.TxData()[1:])
	}
	return err
}

func (b *batch) read(ctx context.Context, url string) error {
	got, err := client(url).GetInput(ctx, b.commitment)
	if err == nil && !bytes.Equal(got, b.data) {
		err = fmt.Errorf("got %d bytes that are not the batch's %d", len(got), len(b.data))
	}
	return err
}

func (b *batch) retainHeight() uint64 { return binary.BigEndian.Uint64(b.commitment.Encode()[15:]) }

func postAll(tb testing.TB, url string, count, size, atOnce int) (batches []*batch) {
	tb.Helper()
	var group errgroup.Group
	group.SetLimit(atOnce)
	for range count {
		b := newBatch(size)
		batches = append(batches, b)
		group.Go(func() error { return b.post(tb.Context(), url) })
	}
	require.NoError(tb, group.Wait())
	return batches
}

func readAll(t *testing.T, url string, batches []*batch) {
	t.Helper()
	for i, b := range batches {
		require.NoError(t, b.read(t.Context(), url), "batch %d", i)
	}
}

func TestRollupKeepsItsBatches(t *testing.T) {
	n, ctx := startDevnet(t, "--block-time=200ms", "--param=availability.retention_blocks=300", "--param=availability.grace_blocks=30",
		"--param=availability.backing_blocks=200"), t.Context()
	second, secondHome := n.startReader()

	t.Log("many batches at once, the smallest and the largest")
	batches := slices.Concat(postAll(t, n.AltDA, 64, usualSize, 32), postAll(t, n.AltDA, 1, 1, 1), postAll(t, n.AltDA, 1, largestSize, 1))
	readAll(t, second, batches)
	readAll(t, n.AltDA, batches)
	require.ErrorContains(t, newBatch(largestSize+1).post(ctx, n.AltDA), "413")
	require.ErrorContains(t, newBatch(1).post(ctx, second), "403")
	_, err := altda.NewDAClient(n.AltDA, true, true).SetInput(ctx, []byte("a batcher without --altda.da-service"))
	require.ErrorContains(t, err, "400")
	damaged := batches[0].commitment.Encode()
	damaged[40] ^= 1
	_, err = client(second).GetInput(ctx, altda.NewGenericCommitment(damaged[1:]))
	require.ErrorIs(t, err, altda.ErrNotFound)
	n.waitFor("the batches are in deals", n.allInDeals)

	t.Log("the server is killed before it has made a deal, and two of four validators' workers die")
	unsealed := postAll(t, n.AltDA, 4, usualSize, 4)
	require.False(t, n.allInDeals())
	n.kill("alt-da-0")
	n.waitFor("the fourth validator has attested too", n.allAttested)
	n.kill("da-0", "da-1")
	readAll(t, second, unsealed)

	t.Log("with all four dead a read fails, but the batch is not said to be missing")
	n.kill("da-2", "da-3")
	require.ErrorContains(t, unsealed[0].read(ctx, second), "503")

	t.Log("with two dead no commitment is given, and the batcher's retry gets one once they are back")
	n.restart("da-2", "da-3", "alt-da-0")
	retried := newBatch(usualSize)
	impatient, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	require.Error(t, retried.post(impatient, n.AltDA))
	n.restart("da-0", "da-1")
	n.waitFor("the retry is answered", func() bool { return retried.post(ctx, n.AltDA) == nil })

	t.Log("after retention, and with the first server gone, providers have every batch")
	n.waitFor("the batches are in deals", n.allInDeals)
	n.kill("alt-da-0")
	n.waitFor("retention has ended", func() bool { return n.height() > retried.retainHeight() })
	n.kill("da-0", "da-1", "da-2", "da-3")
	readAll(t, second, slices.Concat(batches, unsealed, []*batch{retried}))
	keys, err := filepath.Glob(filepath.Join(secondHome, "*.key"))
	require.NoError(t, err)
	require.Empty(t, keys)

	t.Log("nor is an outage of providers, or of the node, taken for a missing batch")
	for i := range 12 {
		n.kill(fmt.Sprint("provider-", i))
	}
	require.ErrorContains(t, batches[0].read(ctx, second), "503")
	n.kill("validator-0")
	require.ErrorContains(t, batches[0].read(ctx, second), "503")
}

// BenchmarkBatches has the devnet's block time. The server makes its deals meanwhile.
func BenchmarkBatches(b *testing.B) {
	n := startDevnet(b)
	for _, load := range []struct{ count, size, atOnce int }{{15, usualSize, 1}, {640, usualSize, 64}, {1, largestSize, 1}} {
		b.Run(fmt.Sprintf("%dB/%d-at-once", load.size, load.atOnce), func(b *testing.B) {
			n.waitFor("the earlier batches are in deals", n.allInDeals)
			for b.Loop() {
				began, first := time.Now(), n.height()
				batches := postAll(b, n.AltDA, load.count, load.size, load.atOnce)
				b.ReportMetric(float64(load.count)/time.Since(began).Seconds(), "batches/s")
				b.ReportMetric(time.Since(began).Seconds()/float64(n.height()-first), "s/block")
				slices.SortFunc(batches, func(x, y *batch) int { return int(x.took - y.took) })
				b.ReportMetric(batches[load.count/2].took.Seconds(), "s-median")
				b.ReportMetric(batches[load.count-1].took.Seconds(), "s-worst")
			}
		})
	}
}
