package client_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// doubles stand in for providers on other machines: they have their answers ready, and drop what they
// get. They and the node run in this process, and so take part of its cores.
type doubles struct {
	*network
	data    []byte
	headers []mdu.Header
}

// delays are how long each data provider takes over a shard's commitments.
type delays [mdu.DataSlots]time.Duration

func newDoubles(b *testing.B, mdus int, blockTime time.Duration) *doubles {
	d := &doubles{network: newNetwork(b, 12, chaintest.Config{BlockTime: blockTime}), data: content(b, mdus*mdu.UserBytes)}
	m := new(mdu.MDU)
	for part := range slices.Chunk(d.data, mdu.UserBytes) {
		require.NoError(b, m.Encode(msm.New(), part))
		d.headers = append(d.headers, m.Header)
	}
	return d
}

// timePut times Put until its last shard has gone.
func (d *doubles) timePut(b *testing.B, local bool, slow delays) time.Duration {
	ctx, finish := context.WithCancel(b.Context())
	var (
		taken   atomic.Int64
		working [mdu.DataSlots]sync.Mutex
	)
	d.during(b, func(c call) {
		var deal, index, slot int
		_, _ = fmt.Sscanf(c.URL.Path, "/v1/deals/%d/mdus/%d/slots/%d", &deal, &index, &slot)
		_, _ = io.CopyBuffer(struct{ io.Writer }{io.Discard}, c.Body, make([]byte, min(c.ContentLength+1, 256<<10)))
		if c.isOffer() {
			_ = http.NewResponseController(c.w).Flush()
			working[slot].Lock()
			defer working[slot].Unlock()
			select {
			case <-time.After(slow[slot]):
				_, _ = c.w.Write(transfer.EncodeCommitments(d.headers[index].Column(mdu.Slot(slot))))
			case <-c.Context().Done():
			}
		} else if c.isUpload() {
			if c.w.WriteHeader(http.StatusNoContent); taken.Add(1) == int64(len(d.headers)*mdu.Slots) {
				finish()
			}
		}
	})
	c := client.New(d.Client, client.Config{AllowPrivate: true, Timeout: patient, CommitLocally: local})
	defer c.Close()
	began := time.Now()
	_, err := c.Put(ctx, d.owner, bytes.NewReader(d.data), int64(len(d.data)), client.PutOptions{Term: time.Hour, IgnoreSpeed: true})
	took := time.Since(began)
	require.ErrorIs(b, err, context.Canceled)

	deals := d.dealsOf(b, d.data)
	pending := deals[slices.IndexFunc(deals, func(d client.Deal) bool { return d.Status == types.DealPending })]
	_, err = d.owner.Send(b.Context(), &types.MsgCancelDeal{Owner: pending.Owner, DealId: pending.Id})
	require.NoError(b, err)
	return took
}

// BenchmarkClientAlone has providers that answer at once.
func BenchmarkClientAlone(b *testing.B) {
	d := newDoubles(b, 48, 200*time.Millisecond)
	report := func(took time.Duration, name string) {
		b.ReportMetric(float64(len(d.data))/1e6/took.Seconds(), name+"-MB/s")
	}
	began := time.Now()
	cidOf(b, d.data)
	report(time.Since(began), "cid")
	d.timePut(b, false, delays{}) // The first run also pays for the memory.
	report(d.timePut(b, false, delays{}), "delegated")
	report(d.timePut(b, true, delays{}), "local")
	b.Setenv("NILCHAIN_PROVER", "portable")
	report(d.timePut(b, false, delays{}), "portable-delegated")
	report(d.timePut(b, true, delays{}), "portable-local")
}

// BenchmarkSlowProviders compares uploads to slow providers with those that commit locally, by the medians
// of five. Each is timed between two local ones, as a machine's speed drifts. Its blocks are short, so that the wait for the last does not hide a difference.
func BenchmarkSlowProviders(b *testing.B) {
	const mdus, rounds = 16, 5
	d := newDoubles(b, mdus, 100*time.Millisecond)
	// The first run also pays for the memory.
	own := d.timePut(b, true, delays{}) / mdus
	all := func(delay time.Duration) delays { return delays(slices.Repeat([]time.Duration{delay}, mdu.DataSlots)) }
	// A slow provider takes as long over one shard as the client takes over two whole MDUs, and a crawling one ten.
	cases := map[string]delays{"one-silent": {time.Hour}, "all-slow": all(2 * own), "all-crawling": all(10 * own), "all-silent": all(time.Hour)}
	ratios := map[string][]float64{}
	before := d.timePut(b, true, delays{})
	for range rounds {
		for name, slow := range cases {
			took, after := d.timePut(b, false, slow), d.timePut(b, true, delays{})
			ratios[name], before = append(ratios[name], 2*float64(took)/float64(before+after)), after
		}
	}
	for name, measured := range ratios {
		b.Logf("%s: %.2f", name, measured)
		b.ReportMetric(slices.Sorted(slices.Values(measured))[rounds/2], name+"-x-local")
	}
}
