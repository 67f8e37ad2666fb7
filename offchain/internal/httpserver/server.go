// Package httpserver runs a worker's HTTP server: its ports, TLS, limits on connections, /healthz and /metrics.
package httpserver

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
)

const (
	headerTimeout  = 10 * time.Second
	idleTimeout    = 2 * time.Minute
	stopTimeout    = 3 * time.Second
	maxHeaderBytes = 16 << 10
	maxScrapes     = 4
)

// Service is what a worker gives its server.
type Service interface {
	// ServeHTTP answers all but /healthz and /metrics. A handler that streams for longer than
	// request-timeout moves its deadlines with http.ResponseController.
	http.Handler
	// Run does the background work until ctx ends. An earlier error stops the worker.
	Run(ctx context.Context) error
	// Health says at once what keeps the worker from doing its job, if anything. Anyone may read it.
	Health() error
}

// Claimant is a Service whose own paths can be /healthz and /metrics too.
type Claimant interface {
	// Claims reports whether a request for one of those is meant for the service.
	Claims(r *http.Request) bool
}

// Reporter is a Service whose /healthz has figures too.
type Reporter interface {
	Figures() map[string]int64
}

// Server is a worker's HTTP server, listening but not yet answering.
type Server struct {
	// Metrics is where the worker registers its own.
	Metrics *prometheus.Registry
	// Proxies may have any share of the connections. The worker sets it before Run.
	Proxies httpapi.Proxies

	config        worker.ServerConfig
	log           *slog.Logger
	main, metrics net.Listener
}

// Listen opens the server's ports. The caller defers Close.
func Listen(home string, config worker.ServerConfig, log *slog.Logger) (*Server, error) {
	s := &Server{Metrics: prometheus.NewRegistry(), config: config, log: log}
	s.Metrics.MustRegister(collectors.NewGoCollector())
	s.Metrics.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	var err error
	if s.main, err = listen(config.Listen, config.MaxConnections, &s.Proxies); err != nil {
		return nil, err
	}
	if config.TLSCert != "" {
		certPath, keyPath := worker.InHome(home, config.TLSCert), worker.InHome(home, config.TLSKey)
		cert := &certificate{certPath: certPath, keyPath: keyPath, log: log}
		err = cert.refresh()
		s.main = tls.NewListener(s.main, &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: cert.get})
	}
	if err == nil && config.MetricsListen != "" {
		s.metrics, err = listen(config.MetricsListen, config.MaxConnections, &s.Proxies)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// URL returns the address being served, with the port that the system chose for port 0.
func (s *Server) URL() string {
	if s.config.TLSCert != "" {
		return "https://" + s.main.Addr().String()
	}
	return "http://" + s.main.Addr().String()
}

// Close releases the ports.
func (s *Server) Close() {
	_ = s.main.Close()
	if s.metrics != nil {
		_ = s.metrics.Close()
	}
}

// Run serves and runs the service until ctx ends or either fails. Requests under way get a few
// seconds to finish. A stop through ctx is not an error.
func (s *Server) Run(ctx context.Context, service Service) error {
	metrics := promhttp.HandlerFor(s.Metrics, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes})
	group, running := errgroup.WithContext(ctx)
	serve := func(listener net.Listener, withMetrics bool, rest http.Handler) {
		group.Go(func() error {
			return s.serve(running, listener, func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("X-Content-Type-Options", "nosniff")
				own := r.URL.Path == "/healthz" || r.URL.Path == "/metrics" && withMetrics
				switch claimant, can := rest.(Claimant); {
				case !own || can && claimant.Claims(r):
					rest.ServeHTTP(w, r)
					linger(w, r)
				case r.URL.Path == "/healthz":
					writeHealth(w, service)
				default:
					metrics.ServeHTTP(w, r)
				}
			})
		})
	}
	serve(s.main, s.metrics == nil, service)
	if s.metrics != nil {
		serve(s.metrics, true, http.NotFoundHandler())
	}
	group.Go(func() error { return service.Run(running) })
	s.log.Info("serving", "url", s.URL())
	if err := group.Wait(); err != nil && (ctx.Err() == nil || !errors.Is(err, ctx.Err())) {
		return err
	}
	s.log.Info("stopped")
	return nil
}

func (s *Server) serve(ctx context.Context, listener net.Listener, handler http.HandlerFunc) error {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: min(headerTimeout, time.Duration(s.config.RequestTimeout)),
		ReadTimeout:       time.Duration(s.config.RequestTimeout),
		WriteTimeout:      time.Duration(s.config.RequestTimeout),
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeaderBytes,
		ErrorLog:          slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
	}
	defer server.Close()
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	if server.Shutdown(grace) != nil {
		s.log.Warn("cut off requests that were still under way")
	}
	return nil
}

func writeHealth(w http.ResponseWriter, service Service) {
	status, answer := http.StatusOK, map[string]any{"status": "ok"}
	if problem := service.Health(); problem != nil {
		status, answer["status"], answer["error"] = http.StatusServiceUnavailable, "unhealthy", problem.Error()
	}
	if reporter, can := service.(Reporter); can {
		for name, figure := range reporter.Figures() {
			answer[name] = figure
		}
	}
	httpapi.WriteJSON(w, status, answer)
}
