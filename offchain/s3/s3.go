// Package s3 is a worker that serves the S3 API from its owner's own deals. It encrypts and packs the
// objects and the index, and its key alone brings them back.
package s3

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/internal/httpserver"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/s3/internal/api"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	// patience is how long a write waits for sealing to make room. Clients retry after a refusal.
	patience = 20 * time.Second
	// retryInterval is the pause between tries to rebuild.
	retryInterval = 2 * time.Second
	// expiryInterval is how often lifecycles are applied. Their dates are midnights.
	expiryInterval = time.Hour
	// startWait is how long a worker with an index waits for its node before it serves without one.
	startWait = 2 * time.Second
	// headWait is how long it then waits for providers to show it a head that it does not know.
	headWait = 30 * time.Second
)

// Run is an S3 worker with its files in home, where it makes a key if there is none. If it has no index,
// it rebuilds that from the network first. It returns nil once ctx has ended and it has stopped.
func Run(ctx context.Context, home string, config Config, log *slog.Logger) error {
	if _, err := worker.EnsureKey(home, Name); err != nil {
		return err
	}
	s, err := open(ctx, home, config, true, log)
	if err != nil && ctx.Err() != nil {
		return nil
	} else if err != nil {
		return err
	}
	defer s.close()
	server, err := httpserver.Listen(home, config.ServerConfig, log)
	if err != nil {
		return err
	}
	defer server.Close()
	server.Proxies = s.proxies
	s.register(server.Metrics)
	stop, err := s.serveAdmin()
	if err != nil {
		return err
	}
	defer stop()
	log.Info("starting the S3 worker", "pays_from", s.network.owner, "ack", config.ack())
	return server.Run(ctx, s)
}

// service is the running worker.
type service struct {
	*api.Server
	config   Config
	proxies  httpapi.Proxies
	dir      string
	log      *slog.Logger
	vault    *vault.Vault
	network  *network
	requests *prometheus.CounterVec

	// using is held for reading by each request, since those can outlast the server.
	using sync.RWMutex
}

// open returns a service whose vault is ready. If patient, it keeps trying to rebuild one that is not.
func open(ctx context.Context, home string, config Config, patient bool, log *slog.Logger) (_ *service, err error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	key, err := worker.LoadKey(home, Name)
	if err != nil {
		return nil, err
	}
	s := &service{config: config, dir: worker.InHome(home, config.Store), log: log}
	s.requests = prometheus.NewCounterVec(
		prometheus.CounterOpts{Name: "requests_total", Help: "Requests by operation and HTTP status."},
		[]string{"operation", "status"})
	if s.proxies, err = httpapi.ParseProxies(config.TrustedProxies); err != nil {
		return nil, err
	}
	s.network, err = newNetwork(config, key, payer.Config{
		Path: filepath.Join(home, "s3-spending.json"), Log: log,
		// The payer is left only an order that has reached the chain after the vault let its volume go.
		Resumes: func(cid piece.CID) bool { return s.vault.Tracks(cid.String()) },
		Paused:  func() bool { return errors.Is(s.vault.Status().Problem, vault.ErrFenced) },
	})
	if err != nil {
		return nil, err
	}
	if s.vault, err = vault.Open(s.dir, derive(key, "vault"), s.network, vault.Config{
		SealSize: int64(config.SealSize), SealAge: time.Duration(config.SealAge),
		Patience: patience, MinFree: int64(config.MinFree),
		MaxUnsealed: int64(config.MaxUnsealed), MaxUnsealedAge: time.Duration(config.MaxUnsealedAge),
	}, log); err != nil {
		return nil, err
	}
	if err := s.catchUp(ctx, patient); err != nil {
		s.close()
		return nil, err
	}
	domains := make([]string, len(config.Domains))
	for i, domain := range config.Domains {
		domains[i] = strings.ToLower(strings.Trim(domain, "."))
	}
	s.Server = api.New(s.vault, api.Config{
		FirstSecret: firstKeys(key).SecretKey, Domains: domains, Proxies: s.proxies, MaxRequests: config.MaxRequests,
		AckNetwork: config.ack() == ackNetwork, StallTimeout: time.Duration(config.RequestTimeout),
		Answered: func(operation string, status int) {
			s.requests.WithLabelValues(operation, strconv.Itoa(status)).Inc()
		},
	}, log)
	return s, nil
}

// catchUp rebuilds a vault that is empty, or that another worker has overtaken while it had nothing unsealed.
func (s *service) catchUp(ctx context.Context, patient bool) error {
	if !s.vault.Empty() {
		superseded, err := s.superseded(ctx)
		if !superseded {
			return ignorePassing(err)
		}
	}
	for complained := ""; ; {
		s.log.Info("rebuilding the index from the network")
		err := s.vault.Rebuild(ctx)
		if errors.Is(err, vault.ErrOlderHead) && !s.vault.Empty() {
			return nil
		}
		if err == nil || !patient || ignorePassing(err) != nil {
			return err
		}
		if err.Error() != complained {
			complained = err.Error()
			s.log.Warn("cannot rebuild the index yet", "err", err)
		}
		if !retry.Pause(ctx, retryInterval) {
			return context.Cause(ctx)
		}
	}
}

func (s *service) superseded(ctx context.Context) (bool, error) {
	asking, cancel := context.WithTimeout(ctx, startWait)
	defer cancel()
	if _, err := s.network.Head(asking); err != nil {
		return false, err
	}
	reading, cancel := context.WithTimeout(ctx, headWait)
	defer cancel()
	return s.vault.Superseded(reading)
}

// ignorePassing returns nil for a failure of the node or of providers.
func ignorePassing(err error) error {
	passing := []error{
		chain.ErrUnreachable, context.DeadlineExceeded, payer.ErrBehind, vault.ErrUnreadable, vault.ErrOlderHead,
	}
	if slices.ContainsFunc(passing, func(kind error) bool { return errors.Is(err, kind) }) {
		return nil
	}
	return err
}

func (s *service) close() {
	s.using.Lock()
	if err := s.vault.Close(); err != nil {
		s.log.Warn("cannot close the index", "err", err)
	}
	s.network.close()
}

// ServeHTTP implements httpserver.Service.
func (s *service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if s.using.TryRLock() {
		defer s.using.RUnlock()
		s.Server.ServeHTTP(w, r)
	} else {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
}

// Run implements httpserver.Service.
func (s *service) Run(ctx context.Context) error {
	var jobs sync.WaitGroup
	jobs.Go(func() { s.vault.Run(ctx) })
	jobs.Go(func() { s.network.Run(ctx) })
	jobs.Go(func() {
		if err := s.ReviewPolicies(ctx); err != nil && ctx.Err() == nil {
			s.log.Warn("cannot review the buckets' policies", "err", err)
		}
		for running := true; running; running = retry.Pause(ctx, expiryInterval) {
			if err := s.Expire(ctx, time.Now()); err != nil && ctx.Err() == nil {
				s.log.Warn("cannot apply the lifecycles", "err", err)
			}
		}
	})
	jobs.Wait()
	return nil
}

// Health implements httpserver.Service.
func (s *service) Health() error {
	switch status := s.vault.Status(); {
	case status.Refusal != nil:
		return fmt.Errorf("it refuses writes: %w", status.Refusal)
	case status.Problem != nil:
		return fmt.Errorf("it cannot seal: %w", status.Problem)
	case status.LostVolumes > 0:
		return fmt.Errorf("%d of its deals have ended, and the objects in them are lost", status.LostVolumes)
	}
	if err := s.vault.CheckFunds(); err != nil {
		return fmt.Errorf("it could not pay to seal a write: %w", err)
	}
	return s.network.Problem()
}

// Figures implements httpserver.Reporter.
func (s *service) Figures() map[string]int64 {
	status := s.vault.Status()
	return map[string]int64{
		"unsealed_bytes": status.UnsealedBytes, "unsealed_changes": int64(status.UnsealedChanges),
		"unsealed_age_seconds": int64(status.UnsealedAge.Seconds()),
	}
}

func (s *service) register(registry prometheus.Registerer) {
	registry = prometheus.WrapRegistererWithPrefix("nilstore_s3_", registry)
	registry.MustRegister(s.requests)
	gauge := func(name, help string, value func(vault.Status) float64) {
		read := func() float64 { return value(s.vault.Status()) }
		registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, read))
	}
	gauge("unsealed_bytes", "Acknowledged bytes that are only on this disk.",
		func(status vault.Status) float64 { return float64(status.UnsealedBytes) })
	gauge("unsealed_changes", "Acknowledged changes that are only on this disk.",
		func(status vault.Status) float64 { return float64(status.UnsealedChanges) })
	gauge("unsealed_age_seconds", "The age of the oldest of those.",
		func(status vault.Status) float64 { return status.UnsealedAge.Seconds() })
	s.network.Register(registry)
}
