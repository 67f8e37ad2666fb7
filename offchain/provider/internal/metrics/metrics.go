// Package metrics lets each part of a provider declare its own metrics, under the provider's prefix.
package metrics

import (
	"math/big"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"cosmossdk.io/math"
)

// Registry makes metrics. Those of the zero value work, but are not exported.
type Registry struct{ with promauto.Factory }

// In returns a Registry whose metrics the registerer exports.
func In(registerer prometheus.Registerer) Registry {
	return Registry{promauto.With(prometheus.WrapRegistererWithPrefix("nilstore_provider_", registerer))}
}

// Counter makes a counter.
func (r Registry) Counter(name, help string) prometheus.Counter {
	return r.with.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
}

// Counters makes a counter for each value of the labels.
func (r Registry) Counters(name, help string, labels ...string) *prometheus.CounterVec {
	return r.with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
}

// Gauge makes a gauge.
func (r Registry) Gauge(name, help string) prometheus.Gauge {
	return r.with.NewGauge(prometheus.GaugeOpts{Name: name, Help: help})
}

// CounterFunc makes a counter that is read when it is scraped.
func (r Registry) CounterFunc(name, help string, read func() uint64) {
	r.with.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help}, func() float64 { return float64(read()) })
}

// GaugeFunc makes a gauge that is read when it is scraped.
func (r Registry) GaugeFunc(name, help string, read func() float64) {
	r.with.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, read)
}

// Amount returns an amount of unil as a metric's value.
func Amount(amount math.Int) float64 {
	if amount.IsNil() {
		return 0
	}
	f, _ := new(big.Float).SetInt(amount.BigInt()).Float64()
	return f
}
