package gateway

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/internal/repairgauges"
)

type metrics struct {
	requests       *prometheus.CounterVec
	active         *prometheus.GaugeVec
	served, stored prometheus.Counter
	repairs        *repairgauges.Gauges
}

func newMetrics(registry prometheus.Registerer, paying *payer.Payer) *metrics {
	own := prometheus.WrapRegistererWithPrefix("nilstore_gateway_", registry)
	paying.Register(own)
	with := promauto.With(own)
	requests := prometheus.CounterOpts{
		Name: "requests_total", Help: "Requests by route and result: ok, cut_short or an HTTP status.",
	}
	active := prometheus.GaugeOpts{Name: "requests_active", Help: "Requests being worked on."}
	return &metrics{
		requests: with.NewCounterVec(requests, []string{"route", "result"}),
		active:   with.NewGaugeVec(active, []string{"route"}),
		served:   with.NewCounter(prometheus.CounterOpts{Name: "served_bytes_total", Help: "Bytes of files sent."}),
		stored:   with.NewCounter(prometheus.CounterOpts{Name: "stored_bytes_total", Help: "Bytes of uploads stored."}),
		repairs:  repairgauges.New(registry),
	}
}
