package provider

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"cosmossdk.io/math"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/offchain/internal/httpserver"
	"github.com/nilchain/nilchain/offchain/internal/repairgauges"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/provider/internal/catalog"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/fees"
	"github.com/nilchain/nilchain/offchain/provider/internal/metrics"
	"github.com/nilchain/nilchain/offchain/provider/internal/offers"
	"github.com/nilchain/nilchain/offchain/provider/internal/proving"
	"github.com/nilchain/nilchain/offchain/provider/internal/repair"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/offchain/provider/internal/wake"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// catalogDir, in the home, has the catalog of aggregates.
	catalogDir = "catalog"
	// offersDir has the shards that wait for their headers.
	offersDir = "offers"
)

// Run is a provider with its files in home. It returns nil once ctx has ended and it has stopped.
func Run(ctx context.Context, home string, config Config, log *slog.Logger) error {
	if err := config.Validate(); err != nil {
		return err
	}
	key, err := worker.LoadKey(home, Name)
	if errors.Is(err, os.ErrNotExist) {
		return notAHome(home)
	} else if err != nil {
		return err
	}
	err = serve(ctx, home, config, key, log)
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		err = nil
	}
	return err
}

func serve(ctx context.Context, home string, config Config, key worker.Key, log *slog.Logger) error {
	client, signer, err := config.Connect(ctx, key, log)
	if err != nil {
		return err
	}
	defer client.Close()
	server, err := httpserver.Listen(home, config.ServerConfig, log)
	if err != nil {
		return err
	}
	defer server.Close()
	p, err := open(home, config, liveNode{client, signer}, signer, server.Metrics, log)
	if err != nil {
		return err
	}
	log.Info("starting the provider", "address", signer.Address(), "key", signer.KeyAddress(),
		"chain_id", client.ChainID(), "node", client.Node())
	return errors.Join(server.Run(ctx, p), p.store.Close())
}

// connection is what the parts need of a node.
type connection interface {
	chainview.Node
	ChainID() string
	Status(ctx context.Context) (chain.Status, error)
	Balance(ctx context.Context, address string) (math.Int, error)
	// demands lists the provider's open demands.
	demands(ctx context.Context) ([]types.Demand, error)
	// checks are of the health of the node and the worker's key.
	checks() []health.Check
}

type liveNode struct {
	*chain.Client
	signer *chain.Signer
}

func (n liveNode) demands(ctx context.Context) ([]types.Demand, error) {
	read := func(ctx context.Context, page *query.PageRequest) ([]types.Demand, *query.PageResponse, error) {
		request := &types.QueryDemandsRequest{Address: n.signer.Address(), Pagination: page}
		response, err := n.Nilstore().Demands(ctx, request)
		return response.GetDemands(), response.GetPagination(), err
	}
	return chain.All(ctx, n.Client, read)
}

func (n liveNode) checks() []health.Check {
	key := health.Key(n.Client, n.signer, fees.ProofGas, types.ProviderWorkerMessages())
	return []health.Check{health.NewNode(n.Client).Check(), key}
}

// provider is the running worker, which does nothing but through its parts.
type provider struct {
	*http.ServeMux
	troubles *troubles
	store    *store
	transfer *transfer.Client
	server   *server
	surveyor *surveyor
	sweeper  *sweeper
	budget   *fees.Budget
	repairer *repair.Repairer
	scrubber *repair.Scrubber
	prover   *proving.Prover
	answerer *proving.Answerer
	accuser  *accuser
	catalog  *catalog.Catalog
	monitor  *health.Monitor
}

// open wires a provider's parts. The caller closes its store.
func open(
	home string, config Config, node connection, signer fees.Signer, registerer prometheus.Registerer, log *slog.Logger,
) (*provider, error) {
	offered, err := offers.Open(filepath.Join(home, offersDir), int(config.MaxOffered/mdu.ShardSize))
	if err != nil {
		return nil, err
	}
	address, registry, committer := signer.Address(), metrics.In(registerer), msm.New()
	view := chainview.New(node, address)
	verifier := shard.NewVerifier(committer, semaphore.NewWeighted(int64(runtime.GOMAXPROCS(0))))
	p := &provider{
		troubles: newTroubles(), store: &store{log: log, sweepSoon: wake.New()},
		transfer: transfer.NewClient(transfer.Options{AllowPrivate: config.AllowPrivate}),
	}
	p.budget = fees.New(fees.Config{
		Reserve: time.Duration(config.FeeReserve), Refill: config.RefillFromEarnings, Chain: view, Signer: signer,
		Balance: node.Balance, Report: p.troubles.reporter(topicFees), Metrics: registry, Log: log,
	})
	network := &repair.HTTPNetwork{
		Provider: address, Chain: view, Client: p.transfer, Committer: committer, Verifier: verifier,
	}
	p.repairer = repair.New(repair.Config{
		Provider: address, Delay: time.Duration(config.RepairDelay), MaxRepairs: config.MaxRepairs,
		Chain: view, Sender: p.budget, Disks: p.store, Network: network, Metrics: registry, Log: log,
	})
	if err := p.store.open(home, config, node.ChainID(), p.repairer); err != nil {
		return nil, err
	}
	seed, err := proving.LoadSeed(home)
	if err != nil {
		p.repairer.Stop()
		return nil, errors.Join(err, p.store.Close())
	}
	p.scrubber = repair.NewScrubber(
		p.repairer, p.store.Notes(), uint64(config.ScrubRate), time.Duration(config.ScrubInterval))
	p.sweeper = &sweeper{address: address, node: node, view: view, store: p.store, offers: offered, log: log}
	p.surveyor = &surveyor{
		node: node, view: view, repairer: p.repairer, budget: p.budget, troubles: p.troubles, log: log,
		refreshSoon: wake.New(), sweepSoon: p.store.sweepSoon, repairs: repairgauges.New(registerer),
	}
	duty := proving.Config{
		Provider: address, Chain: view, Sender: p.budget, Disks: p.store, Healer: p.repairer, Committer: committer,
		Report: p.troubles.reporter(topicProof), Metrics: registry, Log: log,
	}
	p.prover = proving.NewProver(duty, seed, p.surveyor.refreshSoon.Send)
	duty.Report = p.troubles.reporter(topicDemand)
	p.answerer = proving.NewAnswerer(duty, node.demands)
	p.accuser = &accuser{mismatches: verifier.Mismatches(), budget: p.budget, log: log}
	p.server = &server{
		address: address, node: node, view: view, store: p.store, offers: offered, repairer: p.repairer, log: log,
		verifier: verifier, committer: committer, committing: semaphore.NewWeighted(1),
		uploads: throttle.NewGate(config.MaxUploads), downloads: throttle.NewGate(config.MaxDownloads),
	}
	p.addMetrics(registry, view)
	p.ServeMux = p.server.routes()
	p.catalog = catalog.New(catalog.Config{
		Dir: filepath.Join(home, catalogDir), Chain: node, Transfer: p.transfer, Committer: committer, Log: log,
		Disks: p.store.Set,
	})
	p.catalog.Register(p.ServeMux)
	p.monitor = health.NewMonitor(log, append(node.checks(), p.registrationCheck(config, view))...)
	return p, nil
}

// Run implements httpserver.Service. No fault of the node, the peers or the disk ends it.
func (p *provider) Run(ctx context.Context) error {
	defer p.transfer.Close()
	defer p.repairer.Stop()
	var loops sync.WaitGroup
	for _, loop := range []func(context.Context){
		p.surveyor.run, p.prover.Run, p.answerer.Run, p.scrubber.Run, p.repairer.RebuildLost, p.sweeper.run,
		p.budget.Run, p.accuser.run, p.catalog.Run, p.monitor.Run,
	} {
		loops.Go(func() { loop(ctx) })
	}
	loops.Wait()
	return nil
}

// Health implements httpserver.Service.
func (p *provider) Health() error { return p.monitor.Err(p.troubles.err(p.store.problems())) }
