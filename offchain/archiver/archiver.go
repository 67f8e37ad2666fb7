// Package archiver is the worker that a validator runs beside its node. It cuts the chain's blocks
// into history segments, votes for their headers, and deals their pieces to providers.
//
// Two loops share the work, and each takes a step whenever the chain has the height that it asked for.
// The voter cuts, seals and votes. The dealer sends providers the pieces that they lack. They reach the
// world only through node, network, disk and package time.
//
// The chain says where the next segment starts and what is left to deal, so an archiver needs no
// state of its own: its store only saves it from cutting a segment twice.
package archiver

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/history"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/offchain/internal/httpserver"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A loop that fails waits firstBackOff, and twice as long each time that it fails again.
const (
	firstBackOff = 250 * time.Millisecond
	maxBackOff   = 8 * time.Second
)

// voteGas is more than a vote takes, unless it is the one that stores a segment.
const voteGas = 1_000_000

// Run is an archiver with its files in home. It returns nil once ctx has ended and it has stopped.
func Run(ctx context.Context, home string, config Config, log *slog.Logger) error {
	if err := config.Validate(); err != nil {
		return err
	}
	key, err := worker.LoadKey(home, Name)
	if errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("there is no archiver in %s; make one with 'nilchaind archiver init'", home)
	} else if err != nil {
		return err
	}
	disk, err := pack.Open(worker.InHome(home, config.Store), pack.Options{ChunkSize: int64(config.ChunkSize)})
	if err != nil {
		return err
	}
	err = serve(ctx, home, config, key, disk, log)
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		err = nil
	}
	return errors.Join(err, disk.Close())
}

// archiver is the running worker.
type archiver struct {
	http.Handler
	// validator is the address for which it votes. A rolling archiver deletes the copies that providers hold.
	validator string
	rolling   bool

	node      node
	network   network
	copies    copies
	committer kzg.Committer
	log       *slog.Logger
	metrics   *metrics
	monitor   *health.Monitor
	// uncut is the first segment that the voter has neither sealed nor passed over.
	uncut atomic.Uint64

	mu sync.Mutex
	// problem is why the last attempt at the next segment failed, in words that anyone may read.
	problem error
}

func serve(ctx context.Context, home string, config Config, key worker.Key, disk *pack.Store, log *slog.Logger) error {
	client, signer, err := config.Connect(ctx, key, log)
	if err != nil {
		return err
	}
	defer client.Close()
	blocks, err := history.LiveBlocks(config.Node)
	if err != nil {
		return err
	}
	server, err := httpserver.Listen(home, config.ServerConfig, log)
	if err != nil {
		return err
	}
	defer server.Close()
	providers := transfer.NewClient(transfer.Options{AllowPrivate: config.AllowPrivate})
	defer providers.Close()
	log.Info("starting the archiver",
		"validator", signer.Address(), "key", signer.KeyAddress(), "chain_id", client.ChainID(), "node", client.Node())
	return server.Run(ctx, &archiver{
		Handler: http.NotFoundHandler(), validator: signer.Address(), rolling: config.rolling(),
		node: liveNode{client, client.Nilstore(), signer, blocks}, network: providers, copies: copies{disk},
		committer: msm.New(), log: log, metrics: newMetrics(server.Metrics, disk),
		problem: errors.New("it has not heard from its node yet"),
		monitor: health.NewMonitor(log,
			health.NewNode(client).Check(),
			health.Key(client, signer, voteGas, types.ArchiverMessages()),
			health.Disk(worker.InHome(home, config.Store), uint64(config.ChunkSize)),
		),
	})
}

// Run implements httpserver.Service. No fault of the node, the providers or the disk ends it.
func (a *archiver) Run(ctx context.Context) error {
	var loops sync.WaitGroup
	loops.Go(func() { a.repeat(ctx, "cannot archive the next segment", (&voter{archiver: a}).step) })
	loops.Go(func() { a.repeat(ctx, "cannot deal pieces", newDealer(a).step) })
	loops.Go(func() { a.monitor.Run(ctx) })
	loops.Wait()
	return nil
}

// repeat runs step until ctx ends, each time once the chain has the height that it last returned.
func (a *archiver) repeat(ctx context.Context, failure string, step func(context.Context) (int64, error)) {
	backOff := retry.BackOff{First: firstBackOff, Longest: maxBackOff}
	for ctx.Err() == nil {
		height, err := step(ctx)
		if err == nil {
			_, err = a.node.WaitHeight(ctx, height)
		}
		if err == nil || ctx.Err() != nil {
			backOff.Reset()
			continue
		}
		a.metrics.failures.Inc()
		pause := backOff.Next()
		a.log.Warn(failure, "retry_in", pause, "err", err)
		retry.Pause(ctx, pause)
	}
}

// Health implements httpserver.Service.
func (a *archiver) Health() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.monitor.Err(a.problem)
}

func (a *archiver) setProblem(problem error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.problem = problem
}
