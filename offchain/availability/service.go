package availability

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/offchain/internal/httpserver"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

// How many of each kind of work run at once. Each holds a piece or an encoding in memory.
const (
	maxFetches       = 8
	maxDistributions = 8
	maxChecks        = 2
	maxIncoming      = 16
	maxOutgoing      = 16

	retryPause = time.Second
)

// Run is a worker with its files in home. It returns nil once ctx has ended and it has stopped.
func Run(ctx context.Context, home string, config Config, log *slog.Logger) error {
	if err := config.Validate(); err != nil {
		return err
	}
	key, err := worker.LoadKey(home, Name)
	if errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf(`%s has no %s.key; set it up with "nilchaind da init"`, home, Name)
	} else if err != nil {
		return err
	}
	disk, err := pack.Open(worker.InHome(home, config.Store), pack.Options{ChunkSize: int64(config.ChunkSize)})
	if err != nil {
		return fmt.Errorf("open the store: %w", err)
	}
	err = serve(ctx, home, config, key, disk, log)
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		err = nil
	}
	return errors.Join(err, disk.Close())
}

func serve(ctx context.Context, home string, config Config, key worker.Key, disk *pack.Store, log *slog.Logger) error {
	client, signer, err := config.Connect(ctx, key, log)
	if err != nil {
		return err
	}
	defer client.Close()
	listener, err := httpserver.Listen(home, config.ServerConfig, log)
	if err != nil {
		return err
	}
	defer listener.Close()
	node := newLiveNode(client)
	w := newService(config, key, node, signer, transfer.Options{AllowPrivate: config.AllowPrivate}, disk, log)
	defer w.peers.close()
	w.monitor = w.newMonitor(home, node, signer)
	diskBytes := prometheus.GaugeOpts{Name: "nilstore_da_store_disk_bytes", Help: "Bytes that the store takes."}
	listener.Metrics.MustRegister(w.events, prometheus.NewGaugeFunc(diskBytes, func() float64 {
		stats, _ := disk.Stat() // fails only once closed
		return float64(stats.DiskBytes)
	}))
	log.Info("starting the availability worker", "validator", signer.Address(), "key", signer.KeyAddress(),
		"fisherman", config.Fisherman, "mirror", config.Mirror)
	return listener.Run(ctx, w)
}

// service is the running worker. It follows the chain, and sets its parts to work.
type service struct {
	*http.ServeMux
	*holder
	config    Config
	server    *server
	watcher   *watcher
	collector *collector
	monitor   *health.Monitor
	// fetches take turns by submitter.
	fetches *throttle.Turns
	sweptAt int64
}

// newService leaves the monitor to its caller.
func newService(
	config Config, key worker.Key, node node, signer signer, network transfer.Options, disk disk, log *slog.Logger,
) *service {
	report := newReporter(log)
	h := &holder{
		directory: newDirectory(node), reporter: report, signer: signer,
		peers:     newPeers(network, config.Mirrors, workerRequestLimit),
		store:     &store{disk: disk, chainID: node.ChainID()},
		voter:     &voter{reporter: report, signer: signer, woken: make(chan struct{}, 1), jobs: map[uint64]*job{}},
		tasks:     &tasks{log: log},
		encodings: encodings{limit: int(config.CacheSize)}, encoder: semaphore.NewWeighted(1),
		distributions: throttle.NewTurns(maxDistributions),
	}
	s := &server{
		holder: h, key: key, quota: newQuota(uint64(config.MaxUnpaid), uint64(config.MaxUnpaidPerSender)),
		uploads: throttle.NewGate(config.MaxUploads),
		pushes:  throttle.NewGate(maxIncoming), downloads: throttle.NewGate(maxOutgoing),
	}
	return &service{
		ServeMux: s.routes(), holder: h, config: config, server: s, fetches: throttle.NewTurns(maxFetches),
		watcher:   &watcher{h, config.Mirror, throttle.NewTurns(maxChecks), map[uint64]*check{}, 0},
		collector: &collector{h, map[Root]int64{}},
	}
}

// Health implements httpserver.Service.
func (w *service) Health() error { return w.monitor.Err(w.problem()) }

// Run implements httpserver.Service. No fault of the node, the peers or the disk ends it. With nothing
// to do, a block costs it one query.
func (w *service) Run(ctx context.Context) error {
	defer w.tasks.Wait()
	for range maxVotesInFlight {
		w.tasks.Go(func() { w.voter.run(ctx) })
	}
	w.tasks.Go(func() { w.scrub(ctx) })
	w.tasks.Go(func() { w.monitor.Run(ctx) })
	for next := int64(1); ctx.Err() == nil; {
		height, err := w.node.WaitHeight(ctx, next)
		if err == nil {
			err = w.onBlock(ctx)
		}
		if w.note(topicChain, err) == nil {
			next = height + 1
		} else if ctx.Err() == nil {
			w.log.Warn("cannot follow the chain", "err", err)
			retry.Pause(ctx, retryPause)
		}
	}
	return nil
}

func (w *service) onBlock(ctx context.Context) error {
	duties, err := w.node.Duties(ctx, &types.QueryDutiesRequest{Validator: w.signer.Address()})
	if err != nil {
		return err
	}
	w.server.lastCandidate.Store(duties.LastCandidate)
	for _, challenge := range duties.Challenges {
		w.tasks.spawn(ctx, task{"answer a challenge", challenge.Id}, func() error {
			return w.note(topicAnswer, w.answer(ctx, challenge))
		})
	}
	if len(duties.Challenges) == 0 {
		_ = w.note(topicAnswer, nil)
	}
	w.server.quota.update(duties.Height, duties.Open)
	w.encodings.trim()
	w.voter.forgetClosed(duties)
	for _, record := range duties.Open {
		c, err := w.resolve(ctx, record)
		if err != nil {
			return err
		}
		w.startDuties(ctx, c, duties.Height)
	}
	w.voter.wake()
	if duties.Height >= w.sweptAt+blocksPerSweep {
		w.sweptAt = duties.Height
		collect := func() error { return w.collector.collect(ctx, duties.Height) }
		w.tasks.spawn(ctx, task{"collect the store", 0}, collect)
	}
	if w.config.Fisherman || w.config.Mirror {
		return w.watcher.watch(ctx, duties)
	}
	return nil
}
