package s3

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct{ requests *prometheus.CounterVec }

func newMetrics() *metrics {
	return &metrics{prometheus.NewCounterVec(prometheus.CounterOpts{Name: "requests_total", Help: "Requests by operation and HTTP status."}, []string{"operation", "status"})}
}

func (m *metrics) answered(operation string, status int) {
	m.requests.WithLabelValues(operation, strconv.Itoa(status)).Inc()
}

func (s *service) register(registry prometheus.Registerer) {
	registry = prometheus.WrapRegistererWithPrefix("nilstore_s3_", registry)
	registry.MustRegister(s.metrics.requests)
	gauge := func(name, help string, value func() float64) {
		promauto.With(registry).NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, value)
	}
	gauge("unsealed_bytes", "Acknowledged bytes that are only on this disk.", func() float64 { return float64(s.vault.Status().UnsealedBytes) })
	gauge("unsealed_changes", "Acknowledged changes that are only on this disk.", func() float64 { return float64(s.vault.Status().UnsealedChanges) })
	gauge("unsealed_age_seconds", "The age of the oldest of those.", func() float64 { return s.vault.Status().UnsealedAge.Seconds() })
	s.network.Register(registry)
}
