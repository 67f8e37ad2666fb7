package availability

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

// What Health can report on.
const (
	topicChain  = "chain"
	topicVotes  = "votes"
	topicAnswer = "answer"
	topicDisk   = "disk"
)

// reporter is how the worker's parts tell the operator what they have done, and what has failed.
type reporter struct {
	log    *slog.Logger
	events *prometheus.CounterVec

	mu      sync.Mutex
	failing map[string]bool
}

func newReporter(log *slog.Logger) *reporter {
	opts := prometheus.CounterOpts{Name: "nilstore_da_events_total", Help: "What the worker has done."}
	events := prometheus.NewCounterVec(opts, []string{"event"})
	// It has not heard from its node yet.
	return &reporter{log: log, events: events, failing: map[string]bool{topicChain: true}}
}

// note records the outcome of the latest work on a topic, and returns it.
func (r *reporter) note(topic string, err error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failing[topic] = true
	if err == nil {
		delete(r.failing, topic)
	}
	return err
}

// problem names only the topics. The log has the causes, which may name local paths.
func (r *reporter) problem() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.failing) == 0 {
		return nil
	}
	return fmt.Errorf("its latest work has failed on: %v", slices.Sorted(maps.Keys(r.failing)))
}

// answerGas is about what it takes to answer a challenge, the dearest of a worker's duties.
const answerGas = 3_000_000

// newMonitor checks what the worker will need for the next payload.
func (w *service) newMonitor(home string, node liveNode, signer *chain.Signer) *health.Monitor {
	checks := []health.Check{
		health.NewNode(node.Client).Check(),
		health.Key(node.Client, signer, answerGas, types.WorkerMessages()),
		health.Disk(worker.InHome(home, w.config.Store), uint64(w.config.ChunkSize)),
	}
	onlyWatches := w.config.Operator == "" && (w.config.Fisherman || w.config.Mirror)
	if !onlyWatches {
		endpoint := health.NewEndpoint(w.ServeMux, w.config.AllowPrivate)
		run := func(ctx context.Context) error { return w.checkRegistration(ctx, node, endpoint) }
		checks = append(checks, health.Check{Subject: "its registration", Interval: health.Seldom, Run: run})
	}
	return health.NewMonitor(w.log, checks...)
}

func (w *service) checkRegistration(ctx context.Context, node liveNode, endpoint *health.Endpoint) error {
	got, err := node.Worker(ctx, &types.QueryWorkerRequest{Validator: w.signer.Address()})
	switch {
	case err != nil && !chain.IsNotFound(err):
		return err
	case err != nil || !bytes.Equal(got.Worker.Key, w.server.key.PubKey().Bytes()):
		return health.Problem("its key is not registered for its validator; run `nilchaind da init`")
	case w.config.SkipEndpointCheck:
		return nil
	}
	return endpoint.Reach(ctx, got.Worker.Endpoint)
}
