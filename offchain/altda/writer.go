package altda

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/client"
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

// network is what a writer needs of the chain, the validators and the providers, beyond a Reader. Queries may be
// answered from an old block, unless their context is from the payer's Current.
type network interface {
	payer.Chain
	Rules(context.Context) (*rules, error)
	// Submit returns once a payload is available. Unless the error matches availability.ErrUnpaid, it may have paid.
	Submit(ctx context.Context, payload []byte) (*availability.Receipt, error)
	// Candidates lists the key's own from an id on, in order. The next that anyone submits has at least the id next.
	Candidates(ctx context.Context, from uint64) (own []datypes.Candidate, next uint64, _ error)
	// Record has the chain note where each payload lies in a deal, so that any reader finds it.
	Record(context.Context, types.DealID, *aggregate.Aggregate) error
	// Keeps reports whether a payload is in a deal of this key's that renews for its own sake. One that only a name
	// or a folder keeps would end with that.
	Keeps(context.Context, piece.CID) (bool, error)
}

// writer is the part of a server that pays: it makes payloads available, and then moves them into deals.
type writer struct {
	config  Config
	log     *slog.Logger
	reader  *Reader
	network network
	payer   *payer.Payer
	backlog *backlog
	queue   *sealer.Sealer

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
func openWriter(ctx context.Context, home string, c Config, r *Reader, n network, log *slog.Logger) (*writer, error) {
	queue, err := sealer.Open(worker.InHome(home, c.Store), r.node.ChainID(), uint64(c.SealSize))
	if err != nil {
		return nil, err
	}
	w := &writer{config: c, log: log, reader: r, network: n, surveyed: make(chan struct{})}
	w.payer, err = payer.Open(payer.Config{
		Path: filepath.Join(home, Name+"-spending.json"), DailyBudget: c.DailyBudget, Overdraw: true,
		Term: time.Duration(c.Term), Slots: c.Slots, DealSize: uint64(c.SealSize),
		Connect: func(context.Context) (payer.Chain, error) { return n, nil }, Resumes: queue.Resumes, Log: log,
	})
	if err != nil {
		return nil, errors.Join(err, queue.Close())
	}
	w.backlog = &backlog{payer: w.payer, expected: map[uint64]int{}}
	queue.ReportTo(w.backlog.setQueued)
	w.queue = &sealer.Sealer{Queue: queue, Log: log, Patience: w.patience, Deal: w.deal, Dropped: w.dropped}
	w.life, w.cancel = context.WithCancel(ctx)
	w.byCID = map[piece.CID]*submission{}
	log.Info("starting the Alt-DA server", "pays_from", n.Owner(), "chain_id", r.node.ChainID())
	return w, nil
}

func (w *writer) close() error {
	w.end()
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
	r, err := w.network.Rules(ctx)
	if err == nil {
		w.rules.Store(r)
	}
	return r, err
}

// patience leaves three quarters of the retention for making the deal.
func (w *writer) patience() time.Duration {
	return min(time.Duration(w.config.SealAge), w.rules.Load().retention/4)
}

func (w *writer) deal(ctx context.Context, packed sealer.Packed, _ *pack.Batch) (types.DealID, error) {
	stored, err := w.payer.Put(ctx, payer.Acknowledged, packed.Data, client.PutOptions{
		Term: time.Duration(w.config.Term), Slots: w.config.Slots, Renew: true, IgnoreSpeed: true,
		CID: new(packed.CID()), Layout: packed.Layout(),
	})
	if err != nil {
		return 0, err
	}
	return stored.Deal.Id, w.network.Record(ctx, stored.Deal.Id, packed.Aggregate)
}

func (w *writer) dropped(cids []piece.CID) {
	w.log.Warn("the disk has damaged payloads; fetching them from the validators", "cids", cids)
	w.damaged.Store(true)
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
