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
	"strings"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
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
	config  Config
	dir     string
	log     *slog.Logger
	vault   *vault.Vault
	network *network
	metrics *metrics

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
	s := &service{config: config, dir: worker.InHome(home, config.Store), log: log, network: newNetwork(config, key, log), metrics: newMetrics()}
	s.network.payer, err = payer.Open(payer.Config{
		Path: filepath.Join(home, "s3-spending.json"), DailyBudget: config.DailyBudget, Log: log,
		Term: time.Duration(config.Term), Slots: config.Slots, DealSize: uint64(config.SealSize), Connect: s.network.chain,
		Resumes: func(piece.CID) bool { return true },
		Paused:  func() bool { return errors.Is(s.vault.Status().Problem, vault.ErrFenced) },
	})
	if err != nil {
		return nil, err
	}
	if s.vault, err = vault.Open(s.dir, derive(key, "vault"), s.network, vault.Config{
		SealSize: int64(config.SealSize), SealAge: time.Duration(config.SealAge), Patience: patience, MinFree: int64(config.MinFree),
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
		FirstSecret: firstKeys(key).SecretKey, Domains: domains, AckNetwork: config.ack() == ackNetwork,
		MaxRequests: config.MaxRequests, StallTimeout: time.Duration(config.RequestTimeout), Answered: s.metrics.answered,
	}, log)
	return s, nil
}

// catchUp rebuilds a vault that is empty, or that another worker has overtaken while it had nothing unsealed.
func (s *service) catchUp(ctx context.Context, patient bool) error {
	if !s.vault.Empty() {
		asking, cancel := context.WithTimeout(ctx, startWait)
		superseded, err := s.vault.Superseded(asking)
		if cancel(); !superseded {
			return ignorePassing(err)
		}
	}
	for complained := ""; ; {
		s.log.Info("rebuilding the index from the network")
		err := s.vault.Rebuild(ctx)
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

// ignorePassing returns nil for a failure of the node or of providers.
func ignorePassing(err error) error {
	if errors.Is(err, chain.ErrUnreachable) || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, vault.ErrUnreadable) {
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
	jobs.Go(func() { s.network.payer.Run(ctx) })
	jobs.Go(func() {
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
	return s.network.payer.Problem()
}

// Figures implements httpserver.Reporter.
func (s *service) Figures() map[string]int64 {
	status := s.vault.Status()
	return map[string]int64{
		"unsealed_bytes": status.UnsealedBytes, "unsealed_changes": int64(status.UnsealedChanges), "unsealed_age_seconds": int64(status.UnsealedAge.Seconds()),
	}
}
