package availability

import (
	"bytes"
	"context"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

// answerGas is about what it takes to answer a challenge, the dearest of a worker's duties.
const answerGas = 3_000_000

// newMonitor checks what the worker will need for the next payload. It comes after the routes.
func (w *service) newMonitor(home string) *health.Monitor {
	checks := []health.Check{
		health.NewNode(w.node).Check(),
		health.Key(w.node, w.signer, answerGas, types.WorkerMessages()),
		health.Disk(worker.InHome(home, w.config.Store), uint64(w.config.ChunkSize)),
	}
	onlyWatches := w.config.Operator == "" && (w.config.Fisherman || w.config.Mirror)
	if !onlyWatches {
		endpoint := health.NewEndpoint(w.ServeMux, w.config.AllowPrivate)
		run := func(ctx context.Context) error { return w.checkRegistration(ctx, endpoint) }
		checks = append(checks, health.Check{Subject: "its registration", Interval: health.Seldom, Run: run})
	}
	return health.NewMonitor(w.log, checks...)
}

func (w *service) checkRegistration(ctx context.Context, endpoint *health.Endpoint) error {
	got, err := w.query.Worker(ctx, &types.QueryWorkerRequest{Validator: w.signer.Address()})
	switch {
	case err != nil && !chain.IsNotFound(err):
		return err
	case err != nil || !bytes.Equal(got.Worker.Key, w.key.PubKey().Bytes()):
		return health.Problem("its key is not registered for its validator; run `nilchaind da init`")
	case w.config.SkipEndpointCheck:
		return nil
	}
	return endpoint.Reach(ctx, got.Worker.Endpoint)
}
