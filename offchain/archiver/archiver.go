// Package archiver is the worker that a validator runs beside its node. It cuts the chain's blocks
// into history segments, votes for their headers, and deals their pieces to providers.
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
	"github.com/nilchain/nilchain/offchain/chain"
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
	a := &archiver{Handler: http.NotFoundHandler(), config: config, log: log, copies: copies{disk}, committer: msm.New()}
	if err = a.serve(ctx, home, key); ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		err = nil
	}
	return errors.Join(err, disk.Close())
}

// archiver is the running worker.
type archiver struct {
	http.Handler
	config    Config
	log       *slog.Logger
	copies    copies
	committer kzg.Committer

	chain    *chain.Client
	signer   *chain.Signer
	blocks   history.BlockFunc
	transfer *transfer.Client
	metrics  *metrics
	monitor  *health.Monitor
	// uncut is the first segment that the voter has neither sealed nor passed over.
	uncut atomic.Uint64

	mu sync.Mutex
	// problem is why the last attempt at the next segment failed, in words that anyone may read.
	problem error
}

func (a *archiver) serve(ctx context.Context, home string, key worker.Key) (err error) {
	if a.chain, a.signer, err = a.config.Connect(ctx, key, a.log); err != nil {
		return err
	}
	defer a.chain.Close()
	if a.blocks, err = history.LiveBlocks(a.config.Node); err != nil {
		return err
	}
	server, err := httpserver.Listen(home, a.config.ServerConfig, a.log)
	if err != nil {
		return err
	}
	defer server.Close()
	a.transfer = transfer.NewClient(transfer.Options{AllowPrivate: a.config.AllowPrivate})
	defer a.transfer.Close()
	a.metrics, a.problem = newMetrics(server.Metrics, a.copies), errors.New("it has not heard from its node yet")
	a.monitor = health.NewMonitor(a.log,
		health.NewNode(a.chain).Check(),
		health.Key(a.chain, a.signer, voteGas, types.ArchiverMessages()),
		health.Disk(worker.InHome(home, a.config.Store), uint64(a.config.ChunkSize)),
	)
	a.log.Info("starting the archiver", "validator", a.signer.Address(), "key", a.signer.KeyAddress(), "chain_id", a.chain.ChainID(), "node", a.chain.Node())
	return server.Run(ctx, a)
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
			_, err = a.chain.WaitHeight(ctx, height)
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

// chainState is what the chain says of archiving.
type chainState struct {
	*types.QueryHistoryResponse
	params types.Params
	height int64
}

func (a *archiver) look(ctx context.Context) (o chainState, err error) {
	if o.height, err = a.chain.Height(ctx); err != nil {
		return o, err
	}
	params, err := a.chain.Nilstore().Params(ctx, &types.QueryParamsRequest{})
	if err != nil {
		return o, err
	}
	o.params = params.Params
	o.QueryHistoryResponse, err = a.chain.Nilstore().History(ctx, &types.QueryHistoryRequest{})
	return o, err
}
