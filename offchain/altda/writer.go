package altda

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/internal/sealer"
	"github.com/nilchain/nilchain/offchain/pack"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// lookInterval is the pause between tries to read the chain's rules.
const lookInterval = 2 * time.Second

// writer is the part of a server that pays: it makes payloads available, and then moves them into deals.
type writer struct {
	config     Config
	log        *slog.Logger
	node       *chain.Client
	validators *availability.Client
	providers  *client.Client
	signer     *chain.Signer
	submitter  *availability.Submitter
	payer      *payer.Payer
	backlog    *backlog
	queue      *sealer.Sealer

	// rules is nil until the node has answered.
	rules atomic.Pointer[rules]
	// damaged is set when the store has dropped a payload, and it is not known which candidate's.
	damaged atomic.Bool
	// surveyed is closed once the backlog counts the payloads that only the validators have.
	surveyed chan struct{}

	submissions
}

// rules are the chain's parameters.
type rules struct {
	datypes.Params
	retention time.Duration
}

// openWriter returns a writer whose submissions end with ctx.
func openWriter(ctx context.Context, home string, config Config, reader *Reader, log *slog.Logger) (*writer, error) {
	w := &writer{config: config, log: log, node: reader.node, validators: reader.validators}
	if err := w.useKey(home); err != nil {
		return nil, err
	}
	dir := worker.InHome(home, config.Store)
	queue, err := sealer.Open(dir, w.node.ChainID(), uint64(config.SealSize))
	if err != nil {
		return nil, fmt.Errorf("the store in %s: %w", dir, err)
	}
	w.providers = client.New(w.node, client.Config{AllowPrivate: config.AllowPrivate, CommitLocally: config.CommitLocally})
	w.payer, err = payer.Open(payer.Config{
		Path: filepath.Join(home, Name+"-spending.json"), DailyBudget: config.DailyBudget, Overdraw: true,
		Term: time.Duration(config.Term), Slots: config.Slots, DealSize: uint64(config.SealSize),
		Connect: payer.Link{Node: w.node, Client: w.providers, Signer: w.signer}.Connect,
		Resumes: queue.Resumes, Log: log,
	})
	if err != nil {
		return nil, errors.Join(err, queue.Close())
	}
	w.backlog = &backlog{payer: w.payer, expected: map[uint64]int{}}
	queue.ReportTo(w.backlog.setQueued)
	w.queue = &sealer.Sealer{Queue: queue, Log: log, Patience: w.patience, Deal: w.deal, Dropped: w.dropped}
	w.surveyed = make(chan struct{})
	w.begin(ctx)
	log.Info("starting the Alt-DA server", "pays_from", w.signer.Address(), "chain_id", w.node.ChainID())
	return w, nil
}

func (w *writer) useKey(home string) error {
	key, err := worker.EnsureKey(home, Name)
	if err != nil {
		return err
	}
	if w.signer, err = w.config.Signer(w.node, key); err != nil {
		return err
	}
	config, err := w.config.SignerConfig(key)
	if err == nil {
		w.submitter, err = w.validators.NewSubmitter(config)
	}
	return err
}

func (w *writer) close() error {
	w.end()
	w.providers.Close()
	return w.queue.Close()
}

func (w *writer) register(registry prometheus.Registerer) {
	w.payer.Register(registry)
	w.queue.Register(registry)
	registry.MustRegister(prometheus.NewGaugeFunc(
		prometheus.GaugeOpts{Name: "queue_age_seconds", Help: "How long the oldest payload in the queue has waited."},
		func() float64 { return w.queue.Age().Seconds() }))
}

// run returns when ctx has ended. No fault of the node, the network or the disk ends it sooner.
func (w *writer) run(ctx context.Context) {
	for _, err := w.readRules(ctx); err != nil; _, err = w.readRules(ctx) {
		if !retry.Pause(ctx, lookInterval) {
			return
		}
	}
	var loops sync.WaitGroup
	loops.Go(func() { w.queue.Run(ctx) })
	loops.Go(func() { w.recoveryLoop(ctx) })
	if w.awaitSurvey(ctx) == nil {
		w.payer.Run(ctx)
	}
	loops.Wait()
}

func (w *writer) readRules(ctx context.Context) (*rules, error) {
	own, err := datypes.NewQueryClient(w.node).Params(ctx, &datypes.QueryParamsRequest{})
	if err != nil {
		return nil, err
	}
	storage, err := w.node.Nilstore().Params(ctx, &types.QueryParamsRequest{})
	if err != nil {
		return nil, err
	}
	r := &rules{own.Params, time.Duration(own.Params.RetentionBlocks) * storage.Params.BlockTime}
	w.rules.Store(r)
	return r, nil
}

// patience leaves three quarters of the retention for making the deal.
func (w *writer) patience() time.Duration {
	return min(time.Duration(w.config.SealAge), w.rules.Load().retention/4)
}

// deal stores an aggregate, and has the chain record where each payload lies so that any reader finds it.
func (w *writer) deal(ctx context.Context, packed *aggregate.Aggregate, data io.ReaderAt, _ *pack.Batch) (types.DealID, error) {
	stored, err := w.payer.Put(ctx, payer.Acknowledged, data, client.PutOptions{
		Term: time.Duration(w.config.Term), Slots: w.config.Slots, Renew: true, IgnoreSpeed: true, CID: new(packed.CID()), Layout: packed.Layout(),
	})
	if err != nil {
		return 0, err
	}
	return stored.Deal.Id, w.providers.RecordAggregate(ctx, w.signer, stored.Deal.Id, packed)
}

func (w *writer) dropped(cids []piece.CID) {
	w.log.Warn("the disk has damaged payloads; fetching them from the validators", "cids", cids)
	w.damaged.Store(true)
}

func (w *writer) checks(home string) []health.Check {
	disk := health.Disk(worker.InHome(home, w.config.Store), sealer.ChunkSize)
	return append(health.Paying(w.node, w.signer, w.payer), disk)
}

// health fails unless the smallest payload could be paid for, with its deal.
func (w *writer) health() error {
	r := w.rules.Load()
	switch {
	case r == nil:
		return errors.New("it has not heard from its node yet")
	case w.queue.Failing():
		return errors.New("it cannot move its payloads into deals; its log says why")
	case w.payer.Left() < r.Fee(1):
		return errors.New("daily-budget is used up")
	}
	return cmp.Or(w.payer.CheckPay(r.Fee(1), r.Deposit, gasPerSubmission, loadOf(1)), w.payer.Problem())
}
