package provider

import (
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/metrics"
)

// addMetrics makes the metrics of the parts that are in this package.
func (p *provider) addMetrics(m metrics.Registry, view *chainview.View) {
	p.server.requests = m.Counters("requests_total", "Requests by route and result.", "route", "result")
	p.server.committed = m.Counter("offers_committed_total", "Shards whose commitments were computed for a client.")
	p.surveyor.height = m.Gauge("height", "The node's height.")
	p.reclaimer.deleted = m.Counter("shards_deleted_total", "Shards deleted after their holdings ended.")
	p.reclaimer.failures = m.Counter("deletions_put_off_total",
		"Rounds of deletion that stopped, as on a doubtful answer from the node.")
	m.GaugeFunc("offers_waiting", "Shards that wait for their MDUs to be committed.",
		func() float64 { return float64(p.server.offers.Len()) })

	m.CounterFunc("proofs_accepted_total", "Proofs that the chain has accepted.",
		func() uint64 { return view.Record().ProofsAccepted })
	m.CounterFunc("proofs_missed_total", "Proofs that the chain has counted as missed.",
		func() uint64 { return view.Record().ProofsMissed })
	m.CounterFunc("sweeps_accepted_total", "Sweeps that the chain has accepted.",
		func() uint64 { return view.Record().SweepsAccepted })
	m.CounterFunc("sweeps_failed_total", "Sweeps that the chain has counted as failed.",
		func() uint64 { return view.Record().SweepsFailed })
	m.CounterFunc("read_earnings_unil_total", "What readers' vouchers have earned.",
		func() uint64 { return view.Record().ReadEarnings })
	m.GaugeFunc("earnings_unil", "Earned and not yet withdrawn.",
		func() float64 { return metrics.Amount(view.Record().Earnings) })
	m.GaugeFunc("capacity_bytes", "The capacity offered on chain.",
		func() float64 { return float64(view.Record().Capacity) })
	m.GaugeFunc("assigned_bytes", "The size of all holdings.", func() float64 { return float64(view.Record().Used) })
	m.GaugeFunc("suspect_slots", "Its slots that others may refill unless it proves again.", func() float64 {
		if r := view.Record(); r.Suspect() {
			return float64(r.Slots)
		}
		return 0
	})

	overDisks := func(name, help string, read func(disks.Report) int64) {
		m.GaugeFunc(name, help, func() (sum float64) {
			for _, report := range p.store.Reports() {
				sum += float64(read(report))
			}
			return sum
		})
	}
	overDisks("store_live_bytes", "Bytes that the stores must keep.", func(r disks.Report) int64 { return r.LiveBytes })
	overDisks("store_disk_bytes", "Bytes that the stores take.", func(r disks.Report) int64 { return r.DiskBytes })
	overDisks("disk_free_bytes", "Bytes free on the disks.", func(r disks.Report) int64 { return int64(r.FreeBytes) })
	m.GaugeFunc("disk_problems", "Disks that are missing, failing or being rebuilt.",
		func() float64 { return float64(len(p.store.Problems())) })
}
