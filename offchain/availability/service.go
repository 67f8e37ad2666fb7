package availability

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/offchain/internal/httpserver"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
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
	node, signer, err := config.Connect(ctx, key, log)
	if err != nil {
		return err
	}
	defer node.Close()
	server, err := httpserver.Listen(home, config.ServerConfig, log)
	if err != nil {
		return err
	}
	defer server.Close()
	w := &service{
		config: config, log: log, key: key, signer: signer, directory: newDirectory(node),
		peers:     newPeers(config.AllowPrivate, config.Mirrors, workerRequestLimit),
		store:     &store{Store: disk, chainID: node.ChainID()},
		encodings: encodings{limit: int(config.CacheSize)},
		quota:     quota{total: uint64(config.MaxUnpaid), perSender: uint64(config.MaxUnpaidPerSender), unpaid: map[string]*reservation{}},
		events:    prometheus.NewCounterVec(prometheus.CounterOpts{Name: "nilstore_da_events_total", Help: "What the worker has done."}, []string{"event"}),

		uploads: throttle.NewGate(config.MaxUploads), pushes: throttle.NewGate(maxIncoming), downloads: throttle.NewGate(maxOutgoing),
		encoder: semaphore.NewWeighted(1), fetches: throttle.NewTurns(maxFetches),
		distributions: throttle.NewTurns(maxDistributions), checks: throttle.NewTurns(maxChecks),

		voteSoon: make(chan struct{}, 1), neededUntil: map[Root]int64{}, unchecked: map[uint64]*check{},
		jobs: map[uint64]*job{}, running: map[task]bool{}, problems: map[string]error{topicChain: errors.New("it has not heard from its node yet")},
	}
	defer w.peers.close()
	w.ServeMux = w.routes()
	w.monitor = w.newMonitor(home)
	server.Metrics.MustRegister(w.events, prometheus.NewGaugeFunc(
		prometheus.GaugeOpts{Name: "nilstore_da_store_disk_bytes", Help: "Bytes that the store takes."}, func() float64 {
			stats, _ := disk.Stat() // fails only once closed
			return float64(stats.DiskBytes)
		}))
	log.Info("starting the availability worker", "validator", signer.Address(), "key", signer.KeyAddress(), "fisherman", config.Fisherman, "mirror", config.Mirror)
	return server.Run(ctx, w)
}

// service is the running worker.
type service struct {
	*http.ServeMux
	*directory
	config    Config
	log       *slog.Logger
	key       worker.Key
	signer    *chain.Signer
	peers     *peers
	store     *store
	encodings encodings
	quota     quota
	events    *prometheus.CounterVec
	monitor   *health.Monitor

	uploads, pushes, downloads *throttle.Gate
	encoder                    *semaphore.Weighted
	// These take turns by submitter.
	fetches, distributions, checks *throttle.Turns

	tasks         sync.WaitGroup
	voteSoon      chan struct{}
	lastCandidate atomic.Uint64
	// neededUntil belongs to the collecting task, and the other three to the loop over blocks.
	neededUntil map[Root]int64
	unchecked   map[uint64]*check
	listed      uint64
	sweptAt     int64

	mu       sync.Mutex
	jobs     map[uint64]*job
	running  map[task]bool
	problems map[string]error
}

// What Health can report on.
const (
	topicChain  = "chain"
	topicVotes  = "votes"
	topicAnswer = "answer"
	topicDisk   = "disk"
)

// note records the outcome of the latest work on a topic, and returns it.
func (w *service) note(topic string, err error) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.problems[topic] = err; err == nil {
		delete(w.problems, topic)
	}
	return err
}

// Health implements httpserver.Service. The log has the causes, which may name local paths.
func (w *service) Health() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.problems) == 0 {
		return w.monitor.Err()
	}
	return w.monitor.Err(fmt.Errorf("its latest work has failed on: %v", slices.Sorted(maps.Keys(w.problems))))
}

// Run implements httpserver.Service. No fault of the node, the peers or the disk ends it. With nothing
// to do, a block costs it one query.
func (w *service) Run(ctx context.Context) error {
	defer w.tasks.Wait()
	for range maxVotesInFlight {
		w.tasks.Go(func() { w.vote(ctx) })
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
	duties, err := w.query.Duties(ctx, &types.QueryDutiesRequest{Validator: w.signer.Address()})
	if err != nil {
		return err
	}
	w.lastCandidate.Store(duties.LastCandidate)
	for _, challenge := range duties.Challenges {
		w.spawn(ctx, task{"answer a challenge", challenge.Id}, func() error {
			return w.note(topicAnswer, w.answer(ctx, challenge))
		})
	}
	if len(duties.Challenges) == 0 {
		_ = w.note(topicAnswer, nil)
	}
	w.quota.update(duties.Height, duties.Open)
	w.encodings.trim()
	w.forgetClosed(duties)
	for _, record := range duties.Open {
		c, err := w.resolve(ctx, record)
		if err != nil {
			return err
		}
		w.startDuties(ctx, c, duties.Height)
	}
	w.voteNow()
	if duties.Height >= w.sweptAt+blocksPerSweep {
		w.sweptAt = duties.Height
		w.spawn(ctx, task{"collect the store", 0}, func() error { return w.collect(ctx, duties.Height) })
	}
	if w.config.Fisherman || w.config.Mirror {
		return w.watch(ctx, duties)
	}
	return nil
}

// task names a piece of background work: what it does, and for which candidate or challenge.
type task struct {
	what string
	id   uint64
}

// spawn starts work, unless the same task is still under way.
func (w *service) spawn(ctx context.Context, t task, work func() error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.running[t] {
		return
	}
	w.running[t] = true
	w.tasks.Go(func() {
		if err := work(); err != nil && ctx.Err() == nil {
			w.log.Warn("cannot "+t.what, "id", t.id, "err", err)
		}
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.running, t)
	})
}

// spawnInTurn is spawn for work that waits for its submitter's turn.
func (w *service) spawnInTurn(ctx context.Context, t task, turns *throttle.Turns, submitter string, work func() error) {
	w.spawn(ctx, t, func() error { return inTurn(ctx, turns, submitter, work) })
}

func inTurn(ctx context.Context, turns *throttle.Turns, submitter string, work func() error) error {
	if err := turns.Enter(ctx, submitter); err != nil {
		return err
	}
	defer turns.Leave()
	return work()
}
