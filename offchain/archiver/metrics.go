package archiver

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/nilchain/nilchain/offchain/pack"
)

type metrics struct {
	height, lag, segments, unsecured, retain prometheus.Gauge
	sealed, votes, dealt, failures           prometheus.Counter
}

func newMetrics(registry prometheus.Registerer, disk *pack.Store) *metrics {
	with := promauto.With(prometheus.WrapRegistererWithPrefix("nilstore_archiver_", registry))
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	gauge := func(name, help string) prometheus.Gauge {
		return with.NewGauge(prometheus.GaugeOpts{Name: name, Help: help})
	}
	diskBytes := prometheus.GaugeOpts{Name: "store_disk_bytes", Help: "Bytes that the copies take."}
	with.NewGaugeFunc(diskBytes, func() float64 {
		stats, _ := disk.Stat() // fails only once closed
		return float64(stats.DiskBytes)
	})
	return &metrics{
		height:    gauge("height", "The node's height."),
		lag:       gauge("lag_blocks", "Blocks that are deep enough to archive and that it has not read."),
		segments:  gauge("segments", "Segments that the chain has stored."),
		unsecured: gauge("segments_unsecured", "Stored segments that do not let nodes prune yet."),
		retain:    gauge("retain_height", "The height below which nodes may prune."),
		sealed:    counter("segments_sealed_total", "Segments that it has computed."),
		votes:     counter("votes_total", "Headers that it has submitted."),
		dealt:     counter("pieces_dealt_total", "Pieces that providers have taken from it."),
		failures:  counter("failures_total", "Steps that failed and will be tried again."),
	}
}

func (m *metrics) observe(o chainState) {
	m.height.Set(float64(o.height))
	m.segments.Set(float64(o.History.Segments))
	m.unsecured.Set(float64(o.History.Segments - o.History.Secured))
	m.retain.Set(float64(o.History.RetainHeight))
}
