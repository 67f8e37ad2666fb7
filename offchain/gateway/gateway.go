// Package gateway is a worker that puts NilStore behind plain HTTP. It serves verified files and
// folders, stores uploads at its own cost, and has a status page. Its users trust it as they would
// any web server; those who would rather not can check a download with "nilchaind cid".
package gateway

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"path/filepath"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/internal/worker/refusal"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/internal/httpserver"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/reads"
)

const (
	// patience is how long a request waits for a place before it is told to try again.
	patience = 15 * time.Second
	// searchWait is shorter, as a request that waits to search holds a place for a download.
	searchWait = 2 * time.Second
	// maxQueries bounds the overviews that are being worked on, and likewise the searches and lists.
	maxQueries = 16

	// resumeTime is how long the pending deal of an upload that has failed waits for the file to be sent again.
	resumeTime = 10 * time.Minute
	// usualUpload is the size whose price renewals leave in the key. That of the largest upload could starve them.
	usualUpload = 256 << 20
	// leastFree is the room for uploads below which the gateway's disk counts as full.
	leastFree = 16 << 20
)

// Run is a gateway with its files in home, where it makes a key if there is none. It returns nil
// once ctx has ended and it has stopped.
func Run(ctx context.Context, home string, config Config, log *slog.Logger) error {
	if err := config.Validate(); err != nil {
		return err
	}
	key, err := worker.EnsureKey(home, Name)
	if err != nil {
		return err
	}
	node, signer, err := config.Connect(ctx, key, log)
	if err != nil && ctx.Err() != nil {
		return nil
	} else if err != nil {
		return err
	}
	defer node.Close()
	server, err := httpserver.Listen(home, config.ServerConfig, log)
	if err != nil {
		return err
	}
	defer server.Close()
	if server.Proxies, err = httpapi.ParseProxies(config.TrustedProxies.Items()); err != nil {
		return err
	}
	g, err := newGateway(ctx, home, config, key, node, signer, server.Metrics, log)
	if err != nil {
		return err
	}
	defer g.client.Close()
	g.Handler = behind(server.Proxies, g.routes())
	log.Info("starting the gateway",
		"uploads", config.Token != "", "pays_from", signer.Address(), "chain_id", node.ChainID())
	return server.Run(ctx, g)
}

// gateway is the running worker.
type gateway struct {
	http.Handler
	// life ends when the gateway stops.
	life    context.Context
	home    string
	config  Config
	log     *slog.Logger
	node    *chain.Client
	signer  *chain.Signer
	client  *client.Client
	metrics *metrics
	monitor *health.Monitor

	library  *library
	names    *lru.Cache[client.Ref, resolved]
	streamer *streamer
	payer    *payer.Payer
	explorer *explorer
	refusals *refusal.List
}

func newGateway(life context.Context, home string, config Config, key worker.Key, node *chain.Client,
	signer *chain.Signer, registry prometheus.Registerer, log *slog.Logger,
) (*gateway, error) {
	reading := &payer.Reading{Use: payer.Compaction}
	g := &gateway{
		life: life, home: home, config: config, log: log, node: node, signer: signer,
		client: client.New(node, client.Config{
			AllowPrivate: config.AllowPrivate, KeepBytes: keptBytes, SearchWait: searchWait,
			CommitLocally: config.CommitLocally, Wallet: reading.Wallet(key, reads.Connected(node)),
		}),
		streamer: newStreamer(int64(config.ReadAhead)), refusals: refusal.Open(config.RefusalsIn(home)),
	}
	var err error
	g.payer, err = payer.Open(payer.Config{
		Path: filepath.Join(home, Name+"-spending.json"), DailyBudget: config.DailyBudget, CountDeposits: true,
		Term: time.Duration(config.Term), Slots: config.Slots, DealSize: uint64(min(config.MaxUploadSize, usualUpload)),
		Connect: payer.Link{Node: node, Client: g.client, Signer: signer}.Connect, Linger: resumeTime, Log: log,
	})
	if err != nil {
		return nil, err
	}
	reading.Payer = g.payer
	g.names, _ = lru.New[client.Ref, resolved](keptNames) // fails only for a size below 1
	g.library = newLibrary(g.client, g.refusals, int64(config.CacheSize))
	g.metrics = newMetrics(registry, g.payer)
	watch := health.NewNode(node)
	g.monitor = g.newMonitor(watch)
	g.explorer = &explorer{
		life: life, node: node, watch: watch, client: g.client, library: g.library, survey: newSurvey(node.Nilstore()),
	}
	if config.Token != "" {
		g.explorer.maxUploadSize = uint64(config.MaxUploadSize)
	}
	return g, nil
}

// newMonitor checks what downloads need and, if uploads are on, what they do.
func (g *gateway) newMonitor(node *health.Node) *health.Monitor {
	gauges := func(ctx context.Context) error { return g.metrics.repairs.Update(ctx, g.node.Nilstore()) }
	checks := []health.Check{node.Check(), {Subject: "the chain's state", Interval: health.Often, Run: gauges}}
	if g.config.Token != "" {
		checks = append(checks, health.Disk(g.home, leastFree))
		checks = append(checks, health.Paying(g.node, g.signer, g.payer)...)
	}
	return health.NewMonitor(g.log, checks...)
}

// Run implements httpserver.Service.
func (g *gateway) Run(ctx context.Context) error {
	var loops sync.WaitGroup
	loops.Go(func() { g.payer.Run(ctx) })
	loops.Go(func() { g.monitor.Run(ctx) })
	loops.Go(func() { g.explorer.survey.run(ctx) })
	loops.Wait()
	return nil
}

// Health implements httpserver.Service.
func (g *gateway) Health() error {
	list := g.refusals.Current().Problem
	if g.config.Token == "" {
		return g.monitor.Err(list)
	}
	return g.monitor.Err(list, cmp.Or(g.payer.Check(payer.NewData, payer.Load{Bytes: 1, Deals: 1}), g.payer.Problem()))
}
