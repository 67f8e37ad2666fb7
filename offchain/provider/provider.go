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
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/offchain/internal/httpserver"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/provider/internal/catalog"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/offers"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// maxAttestations bounds the attestations that are waiting for a block.
	maxAttestations = 32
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
	p := &provider{config: config, log: log, chain: client, signer: signer}
	if err := p.open(home, server.Metrics); err != nil {
		return err
	}
	log.Info("starting the provider", "address", p.address, "key", signer.KeyAddress(), "chain_id", client.ChainID(), "node", client.Node())
	return errors.Join(server.Run(ctx, p), p.disks.Close())
}

// provider is the running worker.
type provider struct {
	config Config
	log    *slog.Logger
	chain  *chain.Client
	signer *chain.Signer

	*http.ServeMux
	address     string
	seed        seed
	committer   kzg.Committer
	transfer    *transfer.Client
	disks       *disks.Set
	writer      shardWriter
	offers      *offers.Store
	deals       *deals
	tasks       *tasks
	catalog     *catalog.Catalog
	metrics     *metrics
	health      troubles
	monitor     *health.Monitor
	line        line
	purse       purse
	accusations chan *types.MsgVoidDeal
	// params are the chain's, and onChain is its entry for this provider, both as last read. Neither is nil.
	params  atomic.Pointer[types.Params]
	onChain atomic.Pointer[types.Provider]

	uploads, downloads *throttle.Gate
	// committing admits one offered shard at a time, whose blobs are spread over the cores.
	committing *semaphore.Weighted
	batcher    *batcher
	// cores admits the checks of uploaded and repaired shards, so that a proof queues behind few.
	cores   *semaphore.Weighted
	repairs *semaphore.Weighted
	// These take turns by owner.
	retries, attestations                           *throttle.Turns
	scrubSoon, collectSoon, refreshSoon, refillSoon wakeUp
}

// open completes a provider that has its settings, log and chain. The caller closes its disks.
func (p *provider) open(home string, registry prometheus.Registerer) (err error) {
	p.address = p.signer.Address()
	p.params.Store(new(types.DefaultParams()))
	p.onChain.Store(new(types.Provider))
	p.health.set(topicChain, "it has not heard from its node yet")

	p.committer = msm.New()
	p.transfer = transfer.NewClient(transfer.Options{AllowPrivate: p.config.AllowPrivate})
	p.deals, p.tasks = newDeals(p.chain), newTasks(p)
	p.uploads, p.downloads = throttle.NewGate(p.config.MaxUploads), throttle.NewGate(p.config.MaxDownloads)
	p.cores, p.attestations = semaphore.NewWeighted(int64(runtime.GOMAXPROCS(0))), throttle.NewTurns(maxAttestations)
	p.committing, p.batcher = semaphore.NewWeighted(1), newBatcher(p.committer, p.cores)
	p.repairs = semaphore.NewWeighted(int64(p.config.MaxRepairs))
	p.retries = throttle.NewTurns(max(p.config.MaxRepairs/2, 1))
	p.scrubSoon, p.collectSoon, p.refreshSoon, p.refillSoon = newWakeUp(), newWakeUp(), newWakeUp(), newWakeUp()
	p.accusations = make(chan *types.MsgVoidDeal, maxAccusations)
	if p.offers, err = offers.Open(filepath.Join(home, offersDir), int(p.config.MaxOffered/mdu.ShardSize)); err != nil {
		return err
	}
	p.metrics = newMetrics(p, registry)
	// The disks may report damage at once, and its task must wait until they are open.
	p.tasks.locked(func() {
		p.disks, err = p.openDisks(home)
		p.writer = p.disks
	})
	if err != nil {
		return err
	}
	if p.seed, err = loadSeed(home); err != nil {
		return errors.Join(err, p.disks.Close())
	}
	p.ServeMux = p.routes()
	p.catalog = catalog.New(catalog.Config{
		Dir: filepath.Join(home, catalogDir), Chain: p.chain, Transfer: p.transfer, Committer: p.committer, Log: p.log, Disks: p.disks,
	})
	p.catalog.Register(p.ServeMux)
	p.monitor = p.newMonitor()
	return nil
}

// Run implements httpserver.Service. No fault of the node, the peers or the disk ends it.
func (p *provider) Run(ctx context.Context) error {
	defer p.transfer.Close()
	defer p.tasks.stop()
	var loops sync.WaitGroup
	for _, loop := range []func(context.Context){
		p.survey, p.prove, p.scrub, p.rebuildLost, p.collect, p.watchFees, p.answerDemands, p.accuse, p.catalog.Run,
		p.monitor.Run,
	} {
		loops.Go(func() { loop(ctx) })
	}
	loops.Wait()
	return nil
}

// Health implements httpserver.Service.
func (p *provider) Health() error { return p.monitor.Err(p.health.err(p.disks.Problems())) }
