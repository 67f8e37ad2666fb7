// Package aggregator is a worker that takes small files from many clients and
// pays for deals that they share, and the client of such a worker. Each file gets
// a receipt that anyone can check against the chain, so nobody has to trust it.
package aggregator

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/internal/worker/refusal"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/offchain/internal/httpserver"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/internal/sealer"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
)

// Run is an aggregator with its files in home, where it makes a key and a token if
// they are missing. It returns nil once ctx has ended and it has stopped.
func Run(ctx context.Context, home string, config Config, log *slog.Logger) error {
	if err := config.Validate(); err != nil {
		return err
	}
	key, err := worker.EnsureKey(home, Name)
	if err != nil {
		return err
	}
	token, err := EnsureToken(home)
	if err != nil {
		return err
	}
	a := &aggregator{config: config, log: log, token: token, refusals: refusal.Open(config.RefusalsIn(home))}
	if a.chain, a.signer, err = config.Connect(ctx, key, log); ctx.Err() != nil && err != nil {
		return nil
	} else if err != nil {
		return err
	}
	defer a.chain.Close()
	queue, err := sealer.Open(worker.InHome(home, config.Store), a.chain.ChainID(), uint64(config.SealSize))
	if err != nil {
		return err
	}
	err = a.serve(ctx, home, queue)
	return errors.Join(err, queue.Close())
}

// aggregator is the running worker.
type aggregator struct {
	*http.ServeMux
	config   Config
	log      *slog.Logger
	token    string
	refusals *refusal.List

	chain   *chain.Client
	signer  *chain.Signer
	client  *client.Client
	payer   *payer.Payer
	queue   *sealer.Sealer
	uploads *throttle.Gate
	rates   *throttle.Rates
	monitor *health.Monitor

	accepted prometheus.Counter
}

func (a *aggregator) serve(ctx context.Context, home string, queue *sealer.Queue) error {
	server, err := httpserver.Listen(home, a.config.ServerConfig, a.log)
	if err != nil {
		return err
	}
	defer server.Close()
	a.client = client.New(a.chain,
		client.Config{AllowPrivate: a.config.AllowPrivate, CommitLocally: a.config.CommitLocally})
	defer a.client.Close()
	if err := a.payFor(queue, home, payer.Link{Node: a.chain, Client: a.client, Signer: a.signer}.Connect); err != nil {
		return err
	}
	a.monitor = health.NewMonitor(a.log, append(health.Paying(a.chain, a.signer, a.payer),
		health.NewNode(a.chain).Check(), health.Disk(worker.InHome(home, a.config.Store), sealer.ChunkSize))...)
	a.uploads, a.rates = throttle.NewGate(a.config.MaxUploads), throttle.NewRates(a.config.FilesPerMinute)
	a.ServeMux = a.routes()
	metrics := prometheus.WrapRegistererWithPrefix("nilstore_aggregator_", server.Metrics)
	a.accepted = promauto.With(metrics).NewCounter(
		prometheus.CounterOpts{Name: "files_total", Help: "Files that were synced and acknowledged."})
	a.queue.Register(metrics)
	a.payer.Register(metrics)
	a.log.Info("starting the aggregator",
		"pays_from", a.signer.Address(), "token_file", tokenPath(home), "chain_id", a.chain.ChainID())
	return server.Run(ctx, a)
}

// Run implements httpserver.Service. No fault of the node, the providers or the disk ends it.
func (a *aggregator) Run(ctx context.Context) error {
	var loops sync.WaitGroup
	loops.Go(func() { a.queue.Run(ctx) })
	loops.Go(func() { a.payer.Run(ctx) })
	loops.Go(func() { a.pruneLoop(ctx) })
	loops.Go(func() { a.monitor.Run(ctx) })
	loops.Wait()
	return nil
}

// Health implements httpserver.Service.
func (a *aggregator) Health() error {
	money := cmp.Or(a.payer.Check(payer.NewData, sealer.LoadOf(1)), a.checkPrice(1), a.payer.Problem())
	return a.monitor.Err(a.sealingProblem(), money, a.refusals.Current().Problem)
}

// sealingProblem says why waiting files may have to wait long.
func (a *aggregator) sealingProblem() error {
	if a.queue.Failing() {
		return errors.New("it cannot store its files; its log says why")
	}
	return nil
}
